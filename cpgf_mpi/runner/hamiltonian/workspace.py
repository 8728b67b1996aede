"""The engine behind a public `Hamiltonian`, and the arithmetic on its vectors.

An engine has a fixed set of working vectors. So a user's vectors are arrays beside it, which each
operation copies in and out. The engine starts as lean as H allows, and is made anew whenever a
complex number or an operator needs more. All that is here is collective, and checks no input.
"""

import math
import weakref
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import doubled
from cpgf_mpi.base.errors import DivergenceError, InputError
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.engines.base import Engine, Setup, Storage, StripArray, Vector
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.hamiltonian.doubling import OwnValues
from cpgf_mpi.hamiltonian.operators import CellOperator, Need, Operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import OneSlot, Start
from cpgf_mpi.parallel.halos import with_halos
from cpgf_mpi.parallel.strips import most_strips
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.hamiltonian.distributed import DistributedHamiltonian, has_diverged
from cpgf_mpi.runner.hamiltonian.order import OrbitalOrder
from cpgf_mpi.runner.layout.layout import with_depth
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.stages.base import Apply, Combine, Overlap, Seed, Stage
from cpgf_mpi.stages.recursions import Filter, Moments
from cpgf_mpi.stages.series import GivenSeries

_SOURCE, _REAL, _IMAGINARY = Vector("source"), Vector("real"), Vector("imaginary")
_STORAGE = Storage(
    (_SOURCE.name, _SOURCE.partner.name, _REAL.name, _IMAGINARY.name), exchanged=2, busiest=4
)
_NEARLY_REAL = 1e-15


class Amplitudes:
    """One rank's strip of a vector. Its `array` is dropped when the workspace closes."""

    def __init__(self, array: StripArray, is_complex: bool, has_complex_dtype: bool) -> None:
        self.array = array
        self.is_complex = is_complex
        """Whether a complex number went into it."""
        self.has_complex_dtype = has_complex_dtype


class Workspace:
    def __init__(
        self,
        ensemble: Ensemble,
        realisation: int,
        machine: Machine,
        team: Team,
        own_values: OwnValues | None = None,
    ) -> None:
        self.team = team
        self.realisation = Realisation.of(
            ensemble.system, ensemble.run.seed, realisation, own_values
        )
        self.scale = ensemble.scale
        self.ensemble = replace(ensemble, system=self.realisation.system)
        self._machine = machine
        self._operators: tuple[Operator, ...] = ()
        self._is_complex = ensemble.system.is_complex
        self._alive: weakref.WeakSet[Amplitudes] = weakref.WeakSet()
        self._adjustment: list[NDArray[Any]] = []
        """The strip's own energies and any pairing, in row format."""
        self._hamiltonian = self._opened(self._setup(self._operators, self._is_complex))
        self.order = OrbitalOrder(self.realisation, self.strip, team)

    @property
    def strip(self) -> range:
        return self._engine.strip

    @property
    def _engine(self) -> Engine:
        return self._hamiltonian.engine

    def close(self) -> None:
        for amplitudes in self._alive:
            amplitudes.array = None
        self._hamiltonian.close()
        del self._hamiltonian

    # ---- The engine

    def _setup(self, operators: tuple[Operator, ...], is_complex: bool) -> Setup:
        """The setup of such an engine. Raises `InputError` on every rank if it cannot be held."""
        system, run, backend = self.ensemble.system, self.ensemble.run, self._machine.backend
        own = tuple(one for one in operators if one.is_own) + system.position_parts(operators)
        if need := Need(own, complex_vectors=is_complex and not system.is_complex):
            system = replace(system, need=need)
        rows, ranks = system.geometry.rows, self.team.size
        if ranks > (most := most_strips(rows, backend.halo_rows(system, 1))):
            raise InputError(
                f"{ranks} ranks are more than the sample's {rows} rows can feed; use at most {most}"
            )
        setup = Setup(system, self.scale, run.dtype, depth=1, operators=operators)
        setup = with_depth(setup, backend, _STORAGE, rows // ranks, run.halo_steps)
        host, card = backend.footprint(setup, math.ceil(rows / ranks), _STORAGE)
        machine = self._machine
        limits = [(host, machine.rank_bytes, machine.limit)]
        if machine.card:
            limits.append((card, machine.card.rank_bytes, machine.card.limit))
        for needed, free, limit in limits:
            if needed > free:
                raise InputError(
                    f"not enough memory: the Hamiltonian needs {in_bytes(needed)} on each of "
                    f"{ranks} rank(s) before any vector of yours, and {limit} leaves "
                    f'{in_bytes(free)}; use more ranks, or precision="single"'
                )
        return setup

    def _opened(self, setup: Setup) -> DistributedHamiltonian:
        hamiltonian = DistributedHamiltonian(self._machine.backend, setup, _STORAGE, self.team)
        self._load(hamiltonian.engine)
        return hamiltonian

    def _load(self, engine: Engine) -> None:
        realisation = replace(self.realisation, system=engine.setup.system)
        if self._adjustment:
            halo = engine.halo if self.team.size > 1 else 0
            energies, *pairing = (with_halos(self.team, one, halo) for one in self._adjustment)
            own = OwnValues(energies, pairing[0] if pairing else None, engine.strip.start - halo)
            realisation = replace(realisation, own_values=own)
        with self.team.sharing_failures():
            engine.load(realisation, OneSlot((0, 0, 0)))

    def adjust(self, energies: NDArray[Any], pairing: NDArray[Any] | None) -> None:
        """Take on own values, each an array for the local orbitals."""
        system = self.ensemble.system
        given = [energies.real]
        if pairing is not None:
            given.append(pairing.astype(complex) if system.is_complex else pairing.real)
        count = system.plain.row_shape[0] if system.has_holes else None
        self._adjustment = [self.order.in_rows(one * 1.0)[:, :count] for one in given]
        self._load(self._engine)

    def whole_realisation(self) -> Realisation:
        """The realisation of a small sample, with the own values of all strips."""
        if not self._adjustment:
            return self.realisation
        strips = (self.team.broadcast(self.team.gather(one)) for one in self._adjustment)
        energies, *pairing = map(np.concatenate, strips)
        return replace(
            self.realisation, own_values=OwnValues(energies, pairing[0] if pairing else None)
        )

    def _require(self, is_complex: bool, operator: Operator | None = None) -> None:
        """Remake the engine if it cannot yet hold complex numbers or apply `operator`, as asked."""
        operators = self._operators
        if operator and operator not in operators and self._needs_room(operator):
            operators += (operator,)
        is_complex |= self._is_complex
        if (operators, is_complex) != (self._operators, self._is_complex):
            setup = self._setup(operators, is_complex)
            self._hamiltonian.close()
            del self._hamiltonian  # before the next one takes its memory
            self._hamiltonian = self._opened(setup)
            self._operators, self._is_complex = operators, is_complex

    def _needs_room(self, operator: Operator) -> bool:
        system = self.ensemble.system
        has_more_terms = bool(system.displacing_terms) or system.has_position_elements
        return operator.is_own or system.has_holes or (operator.follows_strain and has_more_terms)

    def _put(self, vector: Vector, amplitudes: Amplitudes) -> None:
        array = amplitudes.array
        if self._is_complex and not amplitudes.has_complex_dtype:
            array = self._engine.to_device(self._engine.to_host(array))
        self._engine.restore(vector.name, array)

    def _taken(self, vector: Vector, is_complex: bool) -> Amplitudes:
        return self._kept(self._engine.copy_of(vector.name), is_complex)

    def _kept(self, array: StripArray, is_complex: bool) -> Amplitudes:
        is_complex |= self.ensemble.system.is_complex
        amplitudes = Amplitudes(array, is_complex, self._is_complex)
        self._alive.add(amplitudes)
        return amplitudes

    def _run(self, *stages: Stage) -> dict[str, Floats]:
        """The sums of some stages, on every rank."""
        hamiltonian = self._hamiltonian
        shapes = {name: (1, *shape) for stage in stages for name, shape in stage.sums.items()}
        hamiltonian.start_sums(shapes)
        for stage in stages:
            hamiltonian.run(stage)
        if not shapes:
            return {}
        hamiltonian.reduce()
        sums = self.team.broadcast({name: own[0] for name, own in hamiltonian.tally.sums.items()})
        if any(has_diverged(sums[stage.norms][:, 0]) for stage in stages if stage.norms):
            raise DivergenceError(
                "the Chebyshev recursion diverged: the vector is too large for its precision, or "
                "a term of the Hamiltonian is stronger than the range that it states"
            )
        return sums

    # ---- Vectors in and out

    def from_host(self, values: NDArray[Any], is_complex: bool) -> Amplitudes:
        """A vector from the strip's rows in row format. All ranks give the same `is_complex`."""
        self._require(is_complex)
        return self._kept(self._engine.to_device(values), is_complex)

    def to_host(self, amplitudes: Amplitudes) -> NDArray[Any]:
        values = self._engine.to_host(amplitudes.array)
        return values if amplitudes.is_complex else values.real

    def seeded(self, start: Start, is_complex: bool) -> Amplitudes:
        self._require(is_complex)
        self._run(Seed(_SOURCE, start))
        return self._taken(_SOURCE, is_complex)

    def orbital_count(self) -> int:
        count = np.array([self._engine.site_counts().sum()], float)
        self.team.sum_on_root(count)
        return self.team.broadcast(int(count[0]))

    # ---- Arithmetic

    def plus(self, first: Amplitudes, factor: complex, second: Amplitudes) -> Amplitudes:
        """first + factor · second"""
        is_complex = abs(factor.imag) > _NEARLY_REAL * abs(factor)
        self._require(is_complex)
        self._put(_REAL, first)
        self._put(_SOURCE, second)
        term = (factor if is_complex else factor.real), _SOURCE.name
        self._run(Combine(_REAL.name, (term,), adds=True))
        return self._taken(_REAL, is_complex or first.is_complex or second.is_complex)

    def dot(self, left: Amplitudes, right: Amplitudes) -> complex:
        """<left|right>"""
        self._put(_REAL, left)
        self._put(_SOURCE, right)
        stages: list[Stage] = [Overlap("real", _REAL, _SOURCE)]
        if left.is_complex or right.is_complex:  # Im <l|r> = Re <l|-i r>
            turned = Combine(_IMAGINARY.name, ((-1j, _SOURCE.name),))
            stages += [turned, Overlap("imaginary", _REAL, _IMAGINARY)]
        return complex(*(float(part[0]) for part in self._run(*stages).values()))

    def product(self, operator: Operator, amplitudes: Amplitudes) -> Amplitudes:
        is_complex = isinstance(operator, CellOperator) and operator.is_complex
        self._require(is_complex, operator)
        self._put(_SOURCE, amplitudes)
        self._run(Apply(operator, _SOURCE, _REAL))
        return self._taken(_REAL, is_complex or amplitudes.is_complex)

    def series(self, coefficients: NDArray[Any], amplitudes: Amplitudes) -> Amplitudes:
        """Σ c_n T_n(h) applied to a vector."""
        is_complex = bool(coefficients.imag.any())
        self._require(is_complex)
        self._put(_SOURCE, amplitudes)
        outputs = [(_REAL.name, GivenSeries.of(self.scale, coefficients.real))]
        finishing: list[Stage] = []
        if is_complex:
            outputs.append((_IMAGINARY.name, GivenSeries.of(self.scale, coefficients.imag)))
            finishing.append(Combine(_REAL.name, ((1j, _IMAGINARY.name),), adds=True))
        self._run(Filter("norms", _SOURCE, tuple(outputs)), *finishing)
        return self._taken(_REAL, is_complex or amplitudes.is_complex)

    def moments(self, amplitudes: Amplitudes, count: int) -> Floats:
        """<v|T_n(h)|v> for n below `count`."""
        self._put(_SOURCE, amplitudes)
        return doubled(self._run(Moments("moments", _SOURCE, count))["moments"], count)
