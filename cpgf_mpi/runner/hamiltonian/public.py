"""`Hamiltonian`: one sample, on which users can run an algorithm of their own."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pydantic import Field

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import AnyCase, MomentCount, Refusal, Tolerance, Whole, checked
from cpgf_mpi.diagnostics.model_warnings import model_warnings
from cpgf_mpi.geometry.landscape import guesses_on
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN, Operator, velocity
from cpgf_mpi.hamiltonian.starts import RANDOM_PROBES
from cpgf_mpi.job.sample import SampleKeys
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.parallel.team import Communicator, Team
from cpgf_mpi.run_settings import Device, RunSettings
from cpgf_mpi.runner.hamiltonian.distributed import check_guesses, count_shape
from cpgf_mpi.runner.hamiltonian.functions import coefficients_of
from cpgf_mpi.runner.hamiltonian.order import OrbitalOrder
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
                self._own_keys.system.of_realisation(number)  # refuses a snapshot that is not there
            self._keys, self._realisation = world.broadcast((self._own_keys, number))
            machine = machine_for(world, self._keys.run)
            self._team = team = held.enter_context(world.split(0))
            check_guesses(team, guesses_on(self._keys.geometry))
            count_shape(team, self._keys.geometry)
            for warning in model_warnings(self._keys.system) if team.is_root else ():
                log.warning(warning)
            workspace = Workspace(self._keys.ensemble, self._realisation, machine, team)
            held.callback(workspace.close)
            self._size = workspace.orbital_count()
            self._order = OrbitalOrder(workspace.realisation, workspace.strip, team)
            self._workspace, self._held = workspace, held.pop_all()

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
        return self._keys.system.of_realisation(self._realisation).volume

    @property
    def centre(self) -> float:
        """The energy in eV at the centre of an interval that holds the spectrum, within `bound`."""
        return self._keys.ensemble.scale.centre

    @property
    def bound(self) -> float:
        """The half-width of an interval that holds the spectrum, in eV."""
        return self._keys.ensemble.scale.bound

    def matrices(self) -> "Matrices":
        """H, ħv and the positions of a small sample on every rank, as in `Job.matrices`."""
        return self._keys.matrices(self._realisation)

    # ---- Vectors

    def vector(self, values: ArrayLike | Callable[..., Any]) -> StateVector:
        """A vector from an array in the order of `matrices`, or from a function of x, y and z.

        Each rank calls the function on its own orbitals alone, so it suits any size.
        """
        with self._working_on() as workspace:
            dtype = self._keys.run.dtype
            with self._team.sharing_failures():
                if callable(values):
                    own = self._order.evaluated(values, dtype)
                else:
                    own = self._array(values)
                if not (np.abs(own) <= np.finfo(dtype).max).all():
                    raise InputError("a vector's entries must all be finite, and fit its precision")
            is_listed, is_complex = self._team.largest(not callable(values), np.iscomplexobj(own))
            with self._team.sharing_failures():
                if is_listed and callable(values):
                    raise InputError(
                        "a vector needs an array on every rank, or a function on every"
                    )
            strip = self._order.strip_of(own) if is_listed else own
            return StateVector(self, workspace.from_host(strip, bool(is_complex)))

    def _array(self, given: Any) -> NDArray[Any]:
        try:
            values = np.asarray(given)
        except ValueError:
            values = np.asarray(None)
        if values.dtype.kind not in "biufc":
            raise InputError("a vector needs an array of numbers, or a function of x, y and z")
        if values.shape != (self._size,):
            raise InputError(
                f"the vector has the shape {values.shape}; give one of ({self._size},), with an "
                "entry for each orbital that is present"
            )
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
            draw = self._keys.system.draw_of(self._realisation)
            key = generator.stream("vector", self._keys.run.seed, draw, number)
            start = RANDOM_PROBES[distribution](key)
            return StateVector(self, workspace.seeded(start, is_complex=distribution == "phases"))

    # ---- Operators

    def __matmul__(self, vector: StateVector) -> StateVector:
        """H v, in eV."""
        return self._product(lambda: HAMILTONIAN, vector)

    def velocity(self, direction: str, vector: StateVector) -> StateVector:
        """ħv = i[H, x] along "x", "y" or "z", applied to a vector. It is in eV nm."""

        def commutator() -> Operator:
            self._keys.geometry.require_positions("the velocity")
            return velocity("xyz".index(checked(_Direction, "direction", direction)))

        return -1j * self._product(commutator, vector)

    def operator(self, name: str, vector: StateVector) -> StateVector:
        """One of the `operators`, a spin such as "spin_z", or a projector, applied to a vector."""
        ensemble = self._keys.ensemble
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

    def _checked(self, tolerance: float | None) -> float:
        precision = self._keys.run.precision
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
