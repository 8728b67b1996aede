"""The Green function between orbitals. It needs no random vector."""

import itertools
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal, Tolerance, checks
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, LabelledSites
from cpgf_mpi.estimates.labels import Axis, Heading, Role, column_of
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.geometry.places import Place
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.hamiltonian.starts import OneSlot
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.fixed import AtFixedPoints, OwnPoints, check_map_size
from cpgf_mpi.quantities.local_dos import MAX_LOCAL_ORBITALS
from cpgf_mpi.stages.base import Seed, Stage
from cpgf_mpi.stages.bins import Orbitals, Region, box_of
from cpgf_mpi.stages.estimator import Estimator, Point, Sums, VectorBudget
from cpgf_mpi.stages.green import Resolvent

_TARGET = Axis("target", role=Role.CONDITION, words="at {}")
_SOURCE = Axis("source", role=Role.CONDITION, words="from {}")
_SENSITIVITY = Sensitivity(is_local=True)


@dataclass(frozen=True)
class Green(Estimator):
    """A record is ⟨i|G|j⟩ by (real or imaginary part, point, pair), the pairs source by source."""

    points: tuple[Point, ...]
    sources: tuple[Slot, ...]
    targets: tuple[Orbitals, ...]
    """The orbitals i of each source j."""

    kind = "green"
    is_trace = False

    @property
    def needs_double_precision(self) -> bool:
        return True

    @property
    def record_shape(self) -> tuple[int, ...]:
        return 2, len(self.points), sum(one.count for one in self.targets)

    @property
    def pooled(self) -> bool:
        return True

    def _slots(self, system: System) -> list[Slot]:
        return [*self.sources, *(slot for one in self.targets for slot in one.slots(system))]

    def places(self, system: System) -> Orbitals:
        """The sources and then all targets. A hole or another copy stands for its original."""
        count = system.plain.row_shape[0]
        return Orbitals.at(
            system, [(row, part % count, at) for row, part, at in self._slots(system)]
        )

    def sites(self, system: System) -> tuple[list[str], Floats]:
        """The name and the position of each of the `places`."""
        names, positions = self.places(system).sites(system)
        for at, (_, component, _) in enumerate(self._slots(system)):
            if system.doubling and component >= system.plain.row_shape[0]:
                names[at] = system.doubling.name_of_copy(names[at])
        return names, positions

    def stages(self, budget: VectorBudget) -> list[Stage]:
        r = Vector("r")
        stages: list[Stage] = []
        for at, (source, targets) in enumerate(zip(self.sources, self.targets, strict=True)):
            resolvent = Resolvent(
                f"norms {at}", r, f"from {at}", self.scale, self.points, targets.numbers
            )
            stages += [Seed(r, OneSlot(source)), resolvent]
        return stages

    def record(self, sums: Sums) -> Floats:
        return np.concatenate([sums[f"from {at}"] for at in range(len(self.sources))], axis=-1)

    def describe(self) -> str:
        moments = max(point.moments for point in self.points)
        return f"Green function of {len(self.sources)} source(s) from {moments} moments"


class GreenSettings(AtFixedPoints):
    """The retarded Green function in 1/eV, for one spin:

        G_ij(E) = <i|(E + iη - H)⁻¹|j>.

    Each source j costs one recursion in double precision, for all energies and all i.

    Args:
        pairs: A list of `[i, j]`, each a place as in `LocalDosSettings`. A place that ends in
            "hole" is a superconductor's hole, and in "down" the other spin of a mean field.
        source: Instead of `pairs`, one place j, for a map of G_ij.
        region: The i of that map, as [x_min, x_max, y_min, y_max] in nm; by default all.
        energies: E in eV. `broadenings` and `moments` are as for `DosSettings`.
        tolerance: The truncation error to aim for, as a share of 1/η.

    Example:
        GreenSettings(pairs=[[[0, 0], [3, 1]]], energies=[0.1], broadenings=0.05)
    """

    table = "green"
    error_factor = 2
    takes_holes = takes_two_spins = True

    tolerance: Tolerance = 1e-8
    pairs_: (
        Annotated[
            tuple[tuple[Place, Place], ...], Field(min_length=1, max_length=MAX_LOCAL_ORBITALS)
        ]
        | None
    ) = Field(None, alias="pairs")
    source: Place | None = None
    region: Region | None = None

    @checks
    def _check_places(self) -> Self:
        if (self.pairs_ is None) == (self.source is None):
            raise Refusal("pairs", None, "or source must be given, and only one of them")
        if self.region and not self.source:
            raise Refusal("region", self.region, "is for a map from a source; remove it")
        return self

    def estimator_for(self, ensemble: Ensemble) -> Green:
        system, points = ensemble.system, self.points_for(ensemble)
        targets: dict[Slot, Orbitals] = {}
        if self.source:
            box = box_of(ensemble.geometry, self.table, self.region)
            if not (region := Orbitals.within(system, box, MAX_LOCAL_ORBITALS)):
                why = f"must hold at most {MAX_LOCAL_ORBITALS} orbitals; give a smaller one"
                raise Refusal("green.region", self.region, why)
            targets = dict.fromkeys(_slots_at(system, "green.source", self.source), region)
        else:
            listed: dict[Slot, dict[Slot, None]] = {}
            for pair in self.pairs_ or ():
                for i, j in itertools.product(
                    *(_slots_at(system, "green.pairs", one) for one in pair)
                ):
                    listed.setdefault(j, {})[i] = None
            targets = {j: Orbitals.at(system, list(own)) for j, own in listed.items()}
        check_map_size(self.table, len(points), sum(one.count for one in targets.values()))
        return Green(ensemble.scale, False, points, tuple(targets), tuple(targets.values()))

    def expected_warnings(self, ensemble: Ensemble, estimator: Green) -> list[Notice]:
        return self.warnings_for(ensemble, estimator, Form(self._heading, sensitivity=_SENSITIVITY))

    @property
    def _heading(self) -> Heading:
        return Heading("Green function", "1/eV", "G_{ij}", covers_region=bool(self.source))

    def curves(
        self, ensemble: Ensemble, estimator: Green, samples: Samples, query: OwnPoints
    ) -> list[Curve]:
        names, positions = estimator.sites(ensemble.system)
        count, sizes = len(estimator.sources), [one.count for one in estimator.targets]
        labels, sites = {_SOURCE: column_of(np.repeat(names[:count], sizes).tolist())}, None
        if self.source:
            sites = LabelledSites(names[count:], positions[count:])
        else:
            labels = {_TARGET: column_of(names[count:]), **labels}
        floor = 1 / estimator.scale.bound
        form = Form(
            self._heading,
            labels=labels,
            sites=sites,
            is_complex=True,
            floor=floor,
            sensitivity=_SENSITIVITY,
        )

        def values(records: Floats) -> Floats:
            return records.mT.reshape(len(records), -1, len(estimator.points))

        return [self.fixed_curve(form, values, ensemble, estimator, samples, query)]


def _slots_at(system: System, key: str, place: Place) -> list[Slot]:
    offset = 0
    if system.doubling and place[-1:] == (system.doubling.name_of_copy("").strip(),):
        place, offset = place[:-1], system.plain.row_shape[0]
    slots = system.geometry.slots_at(key, (place,))
    return [(row, component + offset, column) for row, component, column in slots]
