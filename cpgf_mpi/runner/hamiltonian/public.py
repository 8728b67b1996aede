"""`Hamiltonian`: one sample, on which users can run an algorithm of their own."""

import contextlib
import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import AnyCase, Energy, MomentCount, Refusal, Tolerance, Whole, checked
from cpgf_mpi.diagnostics.model_warnings import model_warnings
from cpgf_mpi.geometry.landscape import guesses_on
from cpgf_mpi.hamiltonian.doubling import Room
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN, Operator, velocity
from cpgf_mpi.hamiltonian.starts import RANDOM_PROBES
from cpgf_mpi.job.sample import SampleKeys
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.parallel.team import Communicator, Team
from cpgf_mpi.run_settings import Device, RunSettings
from cpgf_mpi.runner.hamiltonian.distributed import check_guesses, count_shape
from cpgf_mpi.runner.hamiltonian.functions import coefficients_of
from cpgf_mpi.runner.hamiltonian.local import LocalOrbitals, check_adjustment, colours_in_rows
from cpgf_mpi.runner.hamiltonian.vector import StateVector
from cpgf_mpi.runner.hamiltonian.workspace import Workspace
from cpgf_mpi.runner.layout.machine import machine_for

if TYPE_CHECKING:
    from cpgf_mpi.hamiltonian.matrices import Matrices

log = logging.getLogger("cpgf_mpi")

_TOLERANCES = {"single": (1e-5, 1e-6), "double": (1e-10, 1e-13)}
"""The default tolerance for each precision, and the least that its rounding allows."""
_Number = Annotated[Whole, Field(ge=0)]
_Direction = Annotated[Literal["x", "y", "z"], AnyCase]
_Distribution = Annotated[Literal["signs", "uniform", "phases"], AnyCase]


class Hamiltonian:
    """The Hamiltonian of one sample, in strips over the ranks, on CPUs or cards.

    It is the sample that a job with the same keys has. Its vectors are `StateVector`s. With a
    `comm` every call is collective, and bad input raises the same `InputError` on all ranks. Use it
    in a `with` block, or `close` it.

    Args:
        model: The model, as in a `Job`. `disorder` and `operators` are as in a `Job` too.
        seed: The seed, as in a job's `run` table. `device` and `threads` are as in that table too.
        realisation: The number of the disorder's realisation.
        room: The most by which `adjust` may move a level, in eV.
        precision: The precision of the vectors, "double" or "single". Sums are always double.
        comm: An MPI communicator. Without one, this process works alone.

    Example:
        with Hamiltonian(model={"sites": [400, 400]}, disorder={"concentration": "1%"}) as h:
            r = h.random_vector()
            print(r.dot(h.apply(lambda e: np.exp(-e**2), r)) / h.size)
    """

    def __init__(
        self,
        *,
        model: Any,
        disorder: Any = (),
        operators: Any = None,
        seed: int = 0,
        realisation: int = 0,
        room: float = 0.0,
        precision: Literal["single", "double"] = "double",
        device: Device = "cpu",
        threads: int | None = None,
        comm: Communicator | None = None,
    ) -> None:
        world = Team(comm)
        self._workspace: Workspace | None = None
        with world.all_or_none(), contextlib.ExitStack() as held:
            with world.sharing_failures():
                run = RunSettings(seed=seed, precision=precision, device=device, threads=threads)
                # Each rank makes its own keys, which gives it the functions that cannot be sent.
                self._own_keys = SampleKeys(
                    model=model,
                    disorder=disorder,
                    operators=operators or {},
                    run=run,
                )
                number = checked(_Number, "realisation", realisation)
                room = checked(Annotated[Energy, Field(ge=0)], "room", room)
                self._own_keys.system.of_realisation(number)  # refuses a snapshot that is not there
            keys, number, room = world.broadcast((self._own_keys, number, room))
            machine = machine_for(world, keys.run)
            team = held.enter_context(world.split(0))
            check_guesses(team, guesses_on(keys.geometry))
            count_shape(team, keys.geometry)
            for warning in model_warnings(keys.system) if team.is_root else ():
                log.warning(warning)
            ensemble, system = keys.ensemble, keys.system
            if room:
                allowed = Room(room, has_complex_pairing=system.has_holes and system.is_complex)
                ensemble = replace(ensemble, system=system.extended(system.doubling, allowed))
            workspace = Workspace(ensemble, number, machine, team)
            held.callback(workspace.close)
            self._take(workspace)
            self._held = held.pop_all()

    @classmethod
    def _on(cls, workspace: Workspace) -> Self:
        """The Hamiltonian of a job's sample, whose workspace the caller closes."""
        hamiltonian = cls.__new__(cls)
        hamiltonian._take(workspace)
        return hamiltonian

    def _take(self, workspace: Workspace) -> None:
        self._ensemble, self._realisation = workspace.ensemble, workspace.realisation
        self._team, self._order = workspace.team, workspace.order
        self._scale = workspace.scale
        self._size = workspace.orbital_count()
        self._workspace = workspace

    def close(self) -> None:
        """Give back the memory of the Hamiltonian and of its vectors."""
        self._workspace = None
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Hamiltonian of {self._size} orbitals{'' if self._workspace else ', closed'}>"

    # ---- The sample

    @property
    def size(self) -> int:
        """The number of orbitals that are present: without vacancies, and with adatoms."""
        return self._size

    @property
    def volume(self) -> float:
        """Ω, the length, area or volume that divides a conductivity, in powers of nm."""
        return self._ensemble.system.volume

    @property
    def centre(self) -> float:
        """The energy in eV at the centre of an interval that holds the spectrum, within `bound`."""
        return self._scale.centre

    @property
    def bound(self) -> float:
        """The half-width of an interval that holds the spectrum, in eV."""
        return self._scale.bound

    def matrices(self) -> "Matrices":
        """H, ħv and the positions of a small sample on every rank, as in `Job.matrices`."""
        from cpgf_mpi.hamiltonian.matrices import matrices_of  # scipy is slow to import

        if self._workspace and self._ensemble.system.room:
            return matrices_of(self._workspace.whole_realisation())
        return matrices_of(self._realisation)

    # ---- Vectors

    def vector(self, values: ArrayLike | Callable[..., Any]) -> StateVector:
        """A vector from an array in the order of `matrices`, or from a function of x, y and z.

        Each rank calls the function on its own orbitals alone, so it suits any size.
        """
        with self._working_on() as workspace:
            with self._team.sharing_failures():
                if callable(values):
                    own = self._finite(self._order.evaluated(values, self._ensemble.run.dtype))
                else:
                    own = self._array(values, self._size, "that is present")
            is_listed, is_complex = self._team.largest(not callable(values), np.iscomplexobj(own))
            with self._team.sharing_failures():
                if is_listed and callable(values):
                    raise InputError(
                        "a vector needs an array on every rank, or a function on every"
                    )
            strip = self._order.strip_of(own) if is_listed else own
            return StateVector(self, workspace.from_host(strip, bool(is_complex)))

    def _array(self, given: Any, size: int, which: str) -> NDArray[Any]:
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.asarray(None)
        if values.dtype.kind not in "biufc":
            raise InputError("a vector needs an array of numbers, or a function of x, y and z")
        if values.shape != (size,):
            raise InputError(
                f"the vector has the shape {values.shape}; give one of ({size},), with an "
                f"entry for each orbital {which}"
            )
        return self._finite(values)

    def _finite(self, values: NDArray[Any]) -> NDArray[Any]:
        if not np.abs(values).max(initial=0) <= np.finfo(self._ensemble.run.dtype).max:
            raise InputError("a vector's entries must all be finite, and fit its precision")
        return values

    def random_vector(self, number: int = 0, distribution: str = "signs") -> StateVector:
        """A random vector r, for which the mean of ⟨r|O|r⟩ is Tr O.

        Args:
            number: The number of the vector; each gives another. A vector depends on the seed and
                the realisation too, but not on the ranks.
            distribution: The entries: "signs", "uniform" or "phases", as in a job's `run`.
        """
        with self._working_on() as workspace:
            with self._team.sharing_failures():
                given = (
                    checked(_Number, "number", number),
                    checked(_Distribution, "distribution", distribution),
                )
            number, distribution = self._team.broadcast(given)
            draw = self._realisation.number
            key = generator.stream("vector", self._ensemble.run.seed, draw, number)
            start = RANDOM_PROBES[distribution](key)
            return StateVector(self, workspace.seeded(start, is_complex=distribution == "phases"))

    # ---- Each rank's own orbitals

    @functools.cached_property
    def local_orbitals(self) -> LocalOrbitals:
        """The orbitals of this rank, in the order of every local array."""
        return LocalOrbitals.of(self._ensemble.system, self._order.strip, self._order.present)

    def local_vector(self, values: ArrayLike) -> StateVector:
        """A vector from each rank's array for its `local_orbitals`: the reverse of its `local`."""
        with self._working_on() as workspace:
            with self._team.sharing_failures():
                own = self._local_array(values)
            (is_complex,) = self._team.largest(np.iscomplexobj(own))
            strip = self._order.in_rows(own)
            return StateVector(self, workspace.from_host(strip, bool(is_complex)))

    def _local_array(self, values: ArrayLike) -> NDArray[Any]:
        return self._array(values, self._order.count, "of this rank's local_orbitals")

    def sum(self, values: ArrayLike) -> NDArray[Any]:
        """The sum of the ranks' numbers or small arrays, the same on every rank."""
        parts = self._team.gather(np.asarray(values))
        return np.asarray(self._team.broadcast(np.sum(parts, axis=0)))

    def colours(self, spacing: int) -> Indices:
        """A number for each local orbital. Those of one number are about `spacing` cells apart.

        A hole has the number of its electron.
        """
        spacing = checked(Annotated[Whole, Field(ge=1)], "spacing", spacing)
        colours = colours_in_rows(self._ensemble.system, self._order.strip, spacing)
        return colours[self._order.present]

    def adjust(self, energies: ArrayLike, pairing: ArrayLike | None = None) -> None:
        """Add to the sample's own H, in place of what was added before. Vectors stay as they are.

        Args:
            energies: An energy in eV for each local orbital. A hole takes minus its electron's.
            pairing: With holes, ⟨electron|H|hole⟩ in eV for each local orbital that is an electron.
                The hole is its own, or with declared spins that of the other spin.
        """
        with self._working_on() as workspace:
            with self._team.sharing_failures():
                shifts = self._local_array(energies)
                pairs = None if pairing is None else self._local_array(pairing)
                check_adjustment(self._ensemble.system, self.local_orbitals, shifts, pairs)
            workspace.adjust(shifts, pairs)

    # ---- Operators

    def __matmul__(self, vector: StateVector) -> StateVector:
        """H v, in eV."""
        return self._product(lambda: HAMILTONIAN, vector)

    def velocity(self, direction: str, vector: StateVector) -> StateVector:
        """ħv = i[H, x] along "x", "y" or "z", applied to a vector. It is in eV nm."""

        def commutator() -> Operator:
            self._ensemble.geometry.require_positions("the velocity")
            return velocity("xyz".index(checked(_Direction, "direction", direction)))

        return -1j * self._product(commutator, vector)

    def operator(self, name: str, vector: StateVector) -> StateVector:
        """One of the `operators`, a spin such as "spin_z", or a projector, applied to a vector."""
        ensemble = self._ensemble
        return self._product(
            lambda: ensemble.operator("operator", checked(Name, "operator", name)), vector
        )

    def _product(self, find: Callable[[], Operator], vector: StateVector) -> StateVector:
        with self._working_on(vector) as workspace:
            with self._team.sharing_failures():
                try:
                    operator = find()
                except Refusal as refusal:
                    raise InputError(str(refusal)) from None
            product = workspace.product(self._team.broadcast(operator), vector._amplitudes)
        return StateVector(self, product, vector._factor)

    # ---- Functions of H

    def apply(
        self, function: Callable[[Any], Any], vector: StateVector, tolerance: float | None = None
    ) -> StateVector:
        """f(H) v, for a real or complex function of an array of energies in eV.

        The error is below `tolerance` · max |f| · |v|, where f is taken from `centre - bound` to
        `centre + bound`. By default the tolerance is 1e-10, or 1e-5 in single precision.
        """
        with self._working_on(vector) as workspace:
            with self._team.sharing_failures():
                coefficients = coefficients_of(function, workspace.scale, self._checked(tolerance))
            found = workspace.series(self._team.broadcast(coefficients), vector._amplitudes)
        return StateVector(self, found, vector._factor)

    def series(self, coefficients: ArrayLike, vector: StateVector) -> StateVector:
        """Σ c_n T_n(h) v for real or complex c_n, where h = (H - `centre`) / `bound`."""
        with self._working_on(vector) as workspace:
            with self._team.sharing_failures():
                terms = np.asarray(coefficients)
                if (
                    terms.ndim != 1
                    or terms.dtype.kind not in "iufc"
                    or not np.isfinite(terms).all()
                ):
                    raise InputError("a series needs a list of finite numbers")
            terms = np.pad(terms, (0, max(2 - len(terms), 0)))
            found = workspace.series(self._team.broadcast(terms), vector._amplitudes)
        return StateVector(self, found, vector._factor)

    def _checked(self, tolerance: float | None) -> float:
        precision = self._ensemble.run.precision
        default, least = _TOLERANCES[precision]
        wanted: float = default if tolerance is None else checked(Tolerance, "tolerance", tolerance)
        if wanted < least:
            remedy = ', or take precision="double"' if precision == "single" else ""
            raise InputError(
                f"tolerance = {wanted:g} cannot be reached in {precision} precision; ask for at "
                f"least {least:g}{remedy}"
            )
        return wanted

    def moments(self, vector: StateVector, count: int) -> Floats:
        """⟨v|T_n(h)|v⟩ for n below `count`, on every rank, where h = (H - `centre`) / `bound`."""
        with self._working_on(vector) as workspace:
            with self._team.sharing_failures():
                count = checked(MomentCount, "count", count)
            moments = workspace.moments(vector._amplitudes, self._team.broadcast(count))
        return abs(vector._factor) ** 2 * moments

    # ---- What every call does first

    @contextlib.contextmanager
    def _working_on(self, *vectors: object) -> Iterator[Workspace]:
        """Give the workspace for an operation, and refuse vectors that are not this Hamiltonian's.

        If one rank fails unexpectedly, all of them end.
        """
        if self._workspace is None:
            raise InputError(
                "this Hamiltonian is closed, and its vectors are gone; use them inside its `with` "
                "block, or gather them there"
            )
        with self._team.all_or_none():
            with self._team.sharing_failures():
                for vector in vectors:
                    self._check_own(vector)
            yield self._workspace

    def _check_own(self, vector: object) -> None:
        if not isinstance(vector, StateVector):
            raise InputError(
                f"this needs a vector of the Hamiltonian, not a {type(vector).__name__}; make one "
                "with its .vector(values)"
            )
        if vector._owner is not self:
            raise InputError(
                "the vector belongs to another Hamiltonian; gather it there, and pass the values "
                "to this one's .vector"
            )
