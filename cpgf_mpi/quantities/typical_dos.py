"""The typical density of states: the geometric mean of exact local values."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Count
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.estimates import truncation
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Estimates, Form, Formula
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.estimates.query import Points, Query
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.row_format import Slot
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import OnGrid
from cpgf_mpi.quantities.density import density_heading
from cpgf_mpi.quantities.drawn_orbitals import DrawnOrbitals, OrbitalMean
from cpgf_mpi.quantities.local_dos import MAX_LOCAL_ORBITALS, LocalDos, most_local_moments

_MEAN = Axis("mean", role=Role.CONDITION, words="{} mean")
_MEANS = "geometric", "arithmetic"
_HEADING = density_heading("typical density of states", r"\nu")


class TypicalDosSettings(OnGrid):
    """The geometric mean of the local density of states, in states per eV and orbital:

        ν_typ(E) = exp <ln ρ_i(E)>,    ρ_i = g_s <i|A|i> / π.

    The mean runs over the realisations, and over some orbitals i where they are present. Where
    states are localised it falls to zero with η, and the arithmetic mean, which is given beside it,
    does not.

    Args:
        orbitals: The number of orbitals that are drawn in each realisation. Each costs one
            recursion.
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.

    Example:
        TypicalDosSettings(energies=[0.0, 4.0], broadenings=0.01, orbitals=32)
    """

    table = "typical_dos"

    orbitals: Annotated[Count, Field(le=MAX_LOCAL_ORBITALS)] = 32

    def estimator_for(self, ensemble: Ensemble) -> LocalDos | DrawnOrbitals:
        """The estimator. It takes all orbitals if there are no more than are asked for."""
        scale, eta, geometry = ensemble.scale, self.least_broadening, ensemble.geometry
        # Between localised levels ρ is down by η/W, and the tolerance must hold there too.
        strict = self.unchecked(tolerance=self.tolerance * min(eta / scale.bound, 1))
        orbitals = min(self.orbitals, ensemble.system.orbital_count)
        count = strict.moments_for(scale, eta, most_local_moments(orbitals))
        if orbitals == ensemble.system.orbital_count:
            return LocalDos.of(ensemble, count, _all_slots(geometry))
        kinds = geometry.row_shape[0]
        takes_turns = geometry.has_equal_cells and 2 * kinds <= orbitals
        return DrawnOrbitals(scale, False, count, orbitals, kinds if takes_turns else 1)

    def formulas(
        self, ensemble: Ensemble, estimator: LocalDos | DrawnOrbitals, query: Query
    ) -> list[Formula]:
        """No formulas, since a logarithm must be taken before the mean of the records is."""
        return []

    def expected_warnings(
        self, ensemble: Ensemble, estimator: LocalDos | DrawnOrbitals
    ) -> list[Notice]:
        points = Query().points(self.pairs, estimator.moments)
        return self.warnings_at(points, _form(_MEANS[0]), ensemble, estimator.scale, None)

    def curves(
        self,
        ensemble: Ensemble,
        estimator: LocalDos | DrawnOrbitals,
        samples: Samples,
        query: Query,
    ) -> list[Curve]:
        points = query.points(self.pairs, estimator.moments)
        local = _LocalValues(ensemble, estimator, samples)
        curves = []
        for mean in _MEANS:
            form = _form(mean)
            found = local.estimates(points, is_geometric=mean == _MEANS[0])
            relative = form.noticeable_truncation(found)
            warnings = self.warnings_at(points, form, ensemble, estimator.scale, relative)
            if local.has_impossible_values:
                warnings.append(
                    Notice(
                        "impossible-value",
                        "typical_dos: some local values came out below their lower bound, and were "
                        'raised to it; raise typical_dos.moments, or use run.precision = "double"',
                        self.table,
                    )
                )
            if local.has_fixed_places:
                warnings.append(
                    Notice(
                        "fixed-places",
                        "typical_dos: this result took the same few places in every realisation, "
                        "which need not stand for a sample that varies from place to place; run it "
                        "afresh",
                        self.table,
                    )
                )
            curves.append(form.curve(points, found, local.bars, warnings))
        return curves


def _form(mean: str) -> Form:
    return Form(_HEADING, {_MEAN: mean}, sensitivity=Sensitivity(is_local=True))


class _LocalValues:
    """The moments of every present orbital of every sample."""

    def __init__(
        self, ensemble: Ensemble, estimator: LocalDos | DrawnOrbitals, samples: Samples
    ) -> None:
        self._scale, self._degeneracy = estimator.scale, ensemble.geometry.spin_degeneracy
        system = ensemble.system
        labels = sorted(samples.subtotals)
        records = np.array([samples.subtotals[label].total for label in labels])
        records = records.reshape(len(labels), -1, estimator.moments)
        sample, place = np.nonzero(records[..., 0] > 0.5)
        if not len(sample):
            raise InputError("all the orbitals of typical_dos are vacant; raise its orbitals")
        self._moments = records[sample, place]
        self.has_impossible_values = False

        site_counts = np.sum(list(samples.sites.values()), axis=0)[: system.geometry.row_shape[0]]
        if isinstance(estimator, LocalDos):
            kind = np.array([component for _, component, _ in estimator.slots])[place]
        else:
            kind = np.array([label.vector % estimator.kinds for label in labels])[sample]
            site_counts = site_counts if estimator.kinds > 1 else np.ones(1, np.int64)
        are_all = records.shape[1] == system.orbital_count
        is_fixed = isinstance(estimator, LocalDos) and not are_all
        self.has_fixed_places = is_fixed and not _is_uniform(system)
        _, realisation = np.unique([label[:2] for label in labels], axis=0, return_inverse=True)
        self._average = OrbitalMean(kind, realisation.ravel()[sample], site_counts, are_all)

        self.bars = ErrorBars.of(ensemble, estimator, samples, np.inf)
        if (count := self._average.group_count) > 1:
            source = self._average.source
            self.bars = replace(self.bars, source=source, note=f"error bars from {count} {source}")

    def estimates(self, points: Points, is_geometric: bool) -> Estimates:
        found = Estimates.empty(1, len(points))
        for chosen, eta, count in points.alike():
            energies = points.energy[chosen]
            left_out = truncation.shortfalls(self._scale, eta, count)
            value, error = self._mean(energies, eta, count, is_geometric)
            was_impossible = self.has_impossible_values
            cut_short = [self._mean(energies, eta, count - n, is_geometric)[0] for n in left_out]
            self.has_impossible_values = was_impossible
            rates = self._scale.decay_rates(energies, eta)
            tail = truncation.tail(value, np.array(cut_short), left_out, rates)
            found.put(chosen, Estimates(value[None], error[None], tail[None]))
        return found

    def _mean(
        self, energies: Floats, eta: float, count: int, is_geometric: bool
    ) -> tuple[Floats, Floats]:
        """The geometric or arithmetic mean of the local values, with its standard error."""
        scale = self._scale
        local = scale.density(self._moments[:, : max(count, 1)], energies, eta, None)
        furthest = np.abs(energies - scale.centre) + scale.bound
        least = eta / np.pi / (furthest**2 + eta**2)
        self.has_impossible_values |= bool((local < least).any())
        local = self._degeneracy * np.maximum(local, least)

        mean, error = self._average.of(np.log(local) if is_geometric else local)
        return (np.exp(mean), np.exp(mean) * error) if is_geometric else (mean, error)


def _all_slots(geometry: Geometry) -> tuple[Slot, ...]:
    return tuple(
        (rows.start + row, component, column)
        for rows in geometry.row_chunks()
        for row, component, column in np.argwhere(geometry.exists(rows)).tolist()
    )


def _is_uniform(system: System) -> bool:
    """Whether all cells are alike in the mean over realisations."""
    has_landscape = any(term.reason_against_slabs() for term in system.disorder)
    return system.geometry.has_equal_cells and all(system.wrapping) and not has_landscape
