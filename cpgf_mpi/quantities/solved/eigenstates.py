"""The levels nearest to an energy, and their states."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, Refusal, Tolerance, Whole, checks
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.labels import Axis, Heading, Role
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.quantities.solved.base import (
    OneRealisation,
    SolvedQuantity,
    curve_of,
    map_of,
    records_of,
)
from cpgf_mpi.stages.solved import Head, NearestStates

_LEVEL = Axis("level")
_PARTICIPATION = Axis("participation", tex="P", follows="level", is_printed=True)
_RESIDUAL = Axis("residual", "eV", follows="level", is_printed=True)
_REALISATION = Axis("realisation", role=Role.CONDITION, words="realisation {}")
_LEAST_TOLERANCE = 1e-13


class LevelQuery(OneRealisation):
    """The number of one level, from 0 up; by default the sum over all."""

    level: Annotated[Whole, Field(ge=0)] | None = None


def eigenstate_map(stored: Stored, query: LevelQuery) -> list[Curve]:
    """|ψ|² on each orbital, of one `level` or summed over all. Holes are left out.

    Args:
        level: The number of a level, as `eigenstates` lists it.
        realisation: The realisation, by default the first.
    """
    estimator: NearestStates = stored.estimator
    record = query.record_in(stored.samples)
    maps = estimator.parts(record).maps
    if query.level is None:
        title, sums, energy = f"|ψ|² of all {len(maps)} states", maps.sum(axis=0), estimator.near
    elif query.level < len(maps):
        sums, energy = maps[query.level], float(record[len(Head) + query.level])
        title = f"|ψ|² of the state at {energy:.6g} eV"
    else:
        raise InputError(
            f"level = {query.level} was not computed; take one from 0 to {len(maps) - 1}"
        )
    heading, note = (
        Heading(title, "per orbital", r"|\psi|^2"),
        "the residuals are in the eigenstates' table",
    )
    return [map_of(heading, stored.ensemble.system, estimator, record, sums, None, note, energy)]


class EigenstatesSettings(SolvedQuantity):
    """The `count` levels nearest to an energy, in eV, in double precision.

    Each has its residual |Hψ - Eψ|, which bounds its error, and its participation ratio
    1 / (N Σ|ψ|⁴). A result's `eigenstate_map` gives |ψ|².

    Args:
        near: The energy, in eV.
        count: The number of levels. A level that is degenerate counts that many times.
        tolerance: The residual to reach, as a share of the spectral bound.

    Example:
        EigenstatesSettings(near=0.0, count=20)
    """

    table = "eigenstates"
    derived = (Derived(eigenstate_map, LevelQuery),)

    near: Energy
    count: Annotated[Whole, Field(ge=1, le=2000)]
    tolerance: Tolerance = 1e-10

    @checks
    def _check(self) -> Self:
        if self.moments:
            raise Refusal("moments", self.moments, "follows from the levels' spacing; remove it")
        if self.tolerance < _LEAST_TOLERANCE:
            raise Refusal(
                "tolerance",
                self.tolerance,
                f"is lost in rounding; take at least {_LEAST_TOLERANCE:g}",
            )
        return self

    def estimator_for(self, ensemble: Ensemble) -> NearestStates:
        system = ensemble.system
        orbitals = ensemble.geometry.orbitals_inside * (2 if system.doubling else 1)
        if self.count > orbitals:
            raise Refusal(
                "eigenstates.count",
                self.count,
                f"is more than the sample's {orbitals:.0f} states; lower it",
            )
        space = NearestStates.space_for(self.count)
        return NearestStates(
            **self._estimator_fields(ensemble, self.count),
            likely_moments=min(math.ceil(7 * orbitals / space) + 2, 1 << 22),
            likely_series=4 * space,
            near=self.near,
            count=self.count,
            is_complex=system.has_complex_h,
        )

    def curves(
        self, ensemble: Ensemble, estimator: NearestStates, samples: Samples, query: Any
    ) -> list[Curve]:
        heading, curves = Heading("level", "eV", "E_n"), []
        warnings = self.unconverged_warnings(estimator, samples, "repeat the run")
        for number, record in enumerate(records_of(samples)):
            columns = estimator.parts(record).numbers[len(Head) :].reshape(3, -1)
            levels, residuals, ratios = columns[:, ~np.isnan(columns[0])]
            labels = {_LEVEL: np.arange(len(levels)), _PARTICIPATION: ratios, _RESIDUAL: residuals}
            curve = curve_of(
                heading,
                levels,
                residuals,
                "each error is the level's residual",
                labels,
                record,
                levels,
            )
            curve = curve.warned(*warnings)
            curves.append(curve.labelled({_REALISATION: number}) if len(samples) > 1 else curve)
        return curves
