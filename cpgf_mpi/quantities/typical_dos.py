"""The typical density of states: the geometric mean of exact local values."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.errors import InputError
from cpgf_mpi.estimates import truncation
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.finite_size import Sensitivity
from cpgf_mpi.estimates.formula import Estimates, Form, Formula
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.estimates.query import Points, Query
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.model.grid import Grid, Slot
from cpgf_mpi.quantities.base import OnGrid
from cpgf_mpi.quantities.density import density_heading
from cpgf_mpi.quantities.local_dos import MAX_LOCAL_ORBITALS, LocalDos, most_local_moments
from cpgf_mpi.quantities.orbital_means import OrbitalMean
from cpgf_mpi.schema import Count, Refusal, spelt

_MEAN = Axis("mean", role=Role.CONDITION, words="{} mean")
_MEANS = "geometric", "arithmetic"
_HEADING = density_heading("typical density of states", r"\nu")
_STRIDES = np.array([0.8191725134, 0.6710436067, 0.5497004779])
"""Powers of one algebraic number. Their multiples modulo 1 fill a cube evenly."""
_TRIES_AN_ORBITAL = 1000


class TypicalDosSettings(OnGrid):
    """The geometric mean of the local density of states, in states per eV and orbital:

        ν_typ(E) = exp <ln ρ_i(E)>,    ρ_i = g_s <i|A|i> / π.

    It runs over the realisations, and over some orbitals i where they are present. Where states are
    localised it falls to zero with η, and the arithmetic mean, which is given beside it, does not.

    Args:
        orbitals: How many are taken in each realisation. Each costs one recursion.
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.

    Example:
        TypicalDosSettings(energies=[0.0, 4.0], broadenings=0.01, orbitals=32)
    """

    table = "typical_dos"

    orbitals: Annotated[Count, Field(le=MAX_LOCAL_ORBITALS)] = 32

    def estimator_for(self, ensemble: Ensemble) -> LocalDos:
        scale, eta = ensemble.scale, self.least_broadening
        slots = _spread_over(ensemble.model, min(self.orbitals, ensemble.system.orbital_count))
        # Between localised levels ρ is down by η/W, and the tolerance must hold there too.
        tolerance = self.tolerance * min(eta / scale.bound, 1)
        strict = self.unchecked(tolerance=tolerance)
        count = strict.moments_for(scale, eta, most_local_moments(len(slots)))
        return LocalDos.of(ensemble, count, slots)

    def formulas(self, ensemble: Ensemble, estimator: LocalDos, query: Query) -> list[Formula]:
        """None, since a logarithm must be taken before the mean of the records is."""
        return []

    def expected_warnings(self, ensemble: Ensemble, estimator: LocalDos) -> list[str]:
        points = Query().points(self.pairs, estimator.moments)
        return self.warnings_at(points, _form(_MEANS[0]), ensemble, estimator.scale, None)

    def curves(
        self, ensemble: Ensemble, estimator: LocalDos, samples: Samples, query: Query
    ) -> list[Curve]:
        points = query.points(self.pairs, estimator.moments)
        local = _LocalValues(ensemble, estimator, samples)
        curves = []
        for mean in _MEANS:
            form, found = _form(mean), local.estimates(points, is_geometric=mean == _MEANS[0])
            relative = form.relative_truncation(found)
            warnings = self.warnings_at(points, form, ensemble, estimator.scale, relative)
            if local.has_impossible_values:
                warnings.append(
                    "typical_dos: some local values came out below their lower bound, and were "
                    'raised to it; raise typical_dos.moments, or use run.precision = "double"'
                )
            if local.missed:
                warnings.append(
                    f"typical_dos: the mean leaves out {spelt(local.missed[0])}, since none of the "
                    "chosen orbitals is of that kind; raise typical_dos.orbitals"
                )
            curves.append(form.curve(points, found, local.bars, warnings))
        return curves


def _form(mean: str) -> Form:
    return Form(_HEADING, {_MEAN: mean}, sensitivity=Sensitivity(is_local=True))


class _LocalValues:
    """The moments of every present orbital of every sample."""

    def __init__(self, ensemble: Ensemble, estimator: LocalDos, samples: Samples) -> None:
        self._scale, self._degeneracy = estimator.scale, ensemble.model.spin_degeneracy
        records = np.array([batch.total for _, batch in sorted(samples.batches.items())])
        is_present = records[..., 0] > 0.5
        if not is_present.any():
            raise InputError("all the orbitals of typical_dos are vacant; raise its orbitals")
        self._moments = records[is_present]
        self.has_impossible_values = False

        census = np.sum(list(samples.sites.values()), axis=0)
        self._average = OrbitalMean(ensemble.system, estimator.slots, is_present, census)
        self.missed = self._average.missed
        self.bars = ErrorBars.of(ensemble, estimator, samples, np.inf)
        if self._average.group_count > 1:
            self.bars = replace(self.bars, source=self._average.source, note=self._average.note)

    def estimates(self, points: Points, is_geometric: bool) -> Estimates:
        found = Estimates.empty(1, len(points))
        for chosen, eta, count in _alike(points):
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
        """With its standard error."""
        scale = self._scale
        local = scale.density(self._moments[:, : max(count, 1)], energies, eta, None)
        furthest = np.abs(energies - scale.centre) + scale.bound
        least = eta / np.pi / (furthest**2 + eta**2)
        self.has_impossible_values |= bool((local < least).any())
        local = self._degeneracy * np.maximum(local, least)

        mean, error = self._average.of(np.log(local) if is_geometric else local)
        return (np.exp(mean), np.exp(mean) * error) if is_geometric else (mean, error)


def _alike(points: Points) -> Iterator[tuple[NDArray[np.bool_], float, int]]:
    """The points of each broadening and number of moments."""
    for eta, count in itertools.product(np.unique(points.broadening), np.unique(points.moments)):
        yield (points.broadening == eta) & (points.moments == count), float(eta), int(count)


def _spread_over(model: Grid, count: int) -> tuple[Slot, ...]:
    """So many orbitals, far from each other. They depend on the model alone, so results merge."""
    key = "spread orbitals", count
    if key not in model.findings:  # in a small shape they take a while to find
        model.findings[key] = _search(model, count)
    slots: tuple[Slot, ...] = model.findings[key]
    return slots


def _search(model: Grid, count: int) -> tuple[Slot, ...]:
    shape = np.array([model.rows, *model.row_shape])
    slots: dict[Slot, None] = {}
    for number in range(_TRIES_AN_ORBITAL * count):
        row, component, column = ((0.5 + number * _STRIDES) % 1 * shape).astype(int).tolist()
        if model.exists(range(row, row + 1))[0, component, column]:
            slots[row, component, column] = None
        if len(slots) == count:
            return tuple(slots)
    why = "cannot be found, since the shape fills so little of the lattice; take fewer"
    raise Refusal("typical_dos.orbitals", count, why)
