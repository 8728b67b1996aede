"""What a quantity needs to know of its job."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.schema import FrozenDict
from cpgf_mpi.estimates.samples import ENOUGH_SAMPLES
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.named_operators import OperatorSettings, named_operator
from cpgf_mpi.hamiltonian.operators import CellOperator
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.run_settings import RunSettings
from cpgf_mpi.stages.estimator import Estimator, VectorBudget


@dataclass(frozen=True)
class Sampling:
    realisations: int
    vectors: int
    """The number of samples on each realisation."""

    @property
    def count(self) -> int:
        return self.realisations * self.vectors


@dataclass(frozen=True)
class Ensemble:
    """A system, and the way in which it is sampled."""

    system: System
    run: RunSettings
    operators: Mapping[str, OperatorSettings] = field(default_factory=FrozenDict)
    """The operators that the job defines, by name."""

    def serving(self, estimator: Estimator) -> "Ensemble":
        """This ensemble, with the kind of vectors and the twist that an estimator needs."""
        system = self.system.twisted(estimator.seam_twist)
        need = estimator.need
        if system.has_position_elements:
            stages = estimator.stages(VectorBudget(vectors=0, signs=False))
            parts = system.position_parts(one for stage in stages for one in stage.operators)
            need = replace(need, operators=need.operators + parts)
        if need != system.need:
            system = replace(system, need=need)
        run = self.run
        if estimator.needs_double_precision:
            run = run.model_copy(update={"precision": "double"})
        is_same = system is self.system and run is self.run
        return self if is_same else replace(self, system=system, run=run)

    def operator(self, key: str, name: str) -> CellOperator:
        """The operator of this `name`, which the job gives under `key`."""
        return named_operator(self.system, self.operators, key, name)

    @property
    def geometry(self) -> Geometry:
        return self.system.geometry

    @functools.cached_property
    def scale(self) -> Scale:
        given = self.run.spectral_bound
        if isinstance(given, tuple):
            return Scale.between(*given)
        safe = self.system.scale()
        return Scale(safe.centre, given or safe.bound)

    @property
    def one_sublattice(self) -> bool:
        """Whether traces may start on sublattice A alone."""
        is_symmetric = self.system.splits_in_sublattices and self.scale.centre == 0
        return is_symmetric and self.run.sublattices != "both"

    @property
    def is_exact(self) -> bool:
        """Whether traces run over all basis vectors."""
        return self.run.trace == "exact"

    @property
    def stands_for_infinite_lattice(self) -> bool:
        """Whether a clean lattice is averaged over enough random twists for an error bar."""
        is_clean = not self.system.disorder and not self.geometry.region
        twists = self.run.realisations or self.run.random_vectors or 1
        return self.system.twist.is_random and is_clean and twists >= ENOUGH_SAMPLES

    @property
    def realisations(self) -> int:
        """The realisations to start with: the job's own number, or else one for each snapshot."""
        return self.run.realisations or len(self.system.frames) or 1

    def sampling(self, estimator: Estimator, realisations: int | None = None) -> Sampling:
        """The numbers of samples to take: at first, or once a target has raised `realisations`."""
        run = self.run
        first = self.realisations
        realisations = realisations or first
        wanted = estimator.vectors_wanted(self.system)
        if not estimator.is_trace or estimator.splits_its_trace:
            return Sampling(realisations, wanted)
        if self.is_exact:
            return Sampling(realisations, 1)
        vectors = run.random_vectors or math.ceil(wanted / first)
        is_free = not (run.realisations or run.target_error or self.system.frames)
        is_free &= not self.system.room  # a realisation costs a whole mean field
        if is_free and self.system.is_random and not estimator.is_map:
            return Sampling(vectors, 1)
        return Sampling(realisations, vectors)

    def independent_samples(self, estimator: Estimator) -> int:
        """The number of independent samples that an estimator takes.

        Vectors on one realisation share its disorder, so they count only if there is none.
        """
        sampling = self.sampling(estimator)
        return sampling.realisations if self.system.is_random else sampling.count

    def distribution(self, estimator: Estimator) -> str:
        """The distribution of the random vectors' elements: "signs" or "phases".

        With a complex H, phases have up to half the variance of signs.
        """
        quieter = "phases" if self.system.has_complex_h and not estimator.prefers_signs else "signs"
        return self.run.distribution or quieter
