"""What the estimators of a device share: their samples, and the errors that no sample lessens."""

import dataclasses
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.hamiltonian.operators import Need
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.stages.estimator import Estimator
from cpgf_mpi.stages.scattering.balance import Part
from cpgf_mpi.stages.scattering.plan import THERMAL_REACH, ScatteringPlan

_LEAST_SHARE_OF_TOLERANCE = 0.05
"""The least error that is claimed. The estimates of its parts are not finer than that."""
_BYTES_AN_ELEMENT = 80
"""The memory for each element of the leads' H while it is put together."""


@dataclass(frozen=True)
class ScatteringEstimator(Estimator):
    """An estimator whose samples are waves from leads.

    An exact trace is split in samples, one for each pair of sources, which groups can share out.
    Each record is multiplied by their number, so that the mean is the trace.
    """

    plan: ScatteringPlan
    orbitals: int
    vectors: int
    """The default number of random vectors."""
    has_complex_leads: bool
    lead_elements: int

    uses_leads = True

    @property
    def need(self) -> Need:
        return Need(complex_vectors=self.has_complex_leads)

    @property
    def is_local(self) -> bool:
        return True

    @property
    def is_map(self) -> bool:
        return True

    @property
    def splits_its_trace(self) -> bool:
        return self.plan.is_exact

    @property
    def own_probes(self) -> int:
        return 1 if self.plan.is_exact else len(self.plan.sources)

    def vectors_wanted(self, system: System) -> int:
        return self.plan.source_pairs if self.plan.is_exact else self.vectors

    def own_probe(self, system: System, seed: int, realisation: int, vector: int) -> Start:
        return self.plan.source(seed, realisation, vector)

    @property
    def table_bytes(self) -> int:
        on_cuts = sum(lead.cut_orbitals for lead in self.plan.leads) * len(self.plan.grid.nodes)
        return _BYTES_AN_ELEMENT * (self.lead_elements + self.plan.waves * on_cuts)

    @property
    def samples_in_a_trace(self) -> int:
        return self.plan.source_pairs if self.plan.is_exact else 1

    def _method(self) -> str:
        plan = self.plan
        trace = "an exact trace" if plan.is_exact else "random vectors"
        cells = max(lead.absorber.cells for lead in plan.leads)
        return f"by {trace}, with absorbers of {cells} cells and up to {plan.most_steps} steps"

    def complete(self, samples: Samples) -> Samples:
        """The samples without the realisations whose exact trace is not finished."""
        counts = Counter(label[:2] for label in samples.sites)
        unfinished = {one for one, count in counts.items() if count % self.samples_in_a_trace}
        if not unfinished:
            return samples
        if self.pooled or len(unfinished) == len(counts):
            raise InputError("the exact trace over the leads is not finished; resume the run")
        return Samples(
            {label: one for label, one in samples.sites.items() if label[:2] not in unfinished},
            {label: one for label, one in samples.subtotals.items() if label[:2] not in unfinished},
        )

    def error_bars(self, ensemble: Ensemble, samples: Samples) -> ErrorBars:
        """The error bars of some `complete` samples. The terms of an exact trace are no noise."""
        bars = ErrorBars.of(ensemble, self, samples, 1.0)
        if not self.plan.is_exact or bars.source == "realisations":
            return bars
        note = "the trace is exact, and the error bars are those of the series and the absorbers"
        if ensemble.system.is_random:
            note += "; they leave out how realisations differ"
        return dataclasses.replace(bars, source=None, note=note)

    def systematic_errors(self, parts: Floats) -> Floats:
        """The errors of a mean record that no further sample would lessen: (sources, leads, rows).

        A resonance that has only begun to fill adds an amplitude, which is the root of its current.
        An absorber's error counts in full only if a good share of its channels is passed.
        """
        plan = self.plan
        passed = np.abs(parts[Part.TRANSMISSION])
        stuck = np.minimum(2 * np.sqrt(parts[Part.STUCK]), 1)
        squares = np.maximum(parts[Part.SERIES_ERROR], stuck) ** 2 + parts[Part.UNEVENNESS] ** 2
        squares += (_LEAST_SHARE_OF_TOLERANCE * plan.tolerance * passed) ** 2
        for lead in plan.leads:
            errors, channels = np.array(lead.errors), plan.grid.averaged(np.array(lead.channels))
            shares = 3 * np.maximum(passed, np.sqrt(passed) / 3) + 3 * errors
            squares += (errors * np.minimum(shares / np.maximum(channels, 1), 1)) ** 2
        is_closed = np.array(
            [plan.grid.averaged(np.array(one.channels)) == 0 for one in plan.leads]
        )
        squares += (passed * (is_closed | is_closed[list(plan.sources), None])) ** 2
        if any(plan.grid.temperatures):
            squares += (math.exp(-THERMAL_REACH) * max(plan.leads[0].channels)) ** 2 * np.repeat(
                np.greater(plan.grid.temperatures, 0), len(plan.grid.energies)
            )
        return np.asarray(np.sqrt(squares))

    def unconverged_warnings(
        self, table: str, parts: Floats, is_short: Any, row_energies: Floats
    ) -> list[Notice]:
        """The warning for the values that miss the tolerance, as (sources, leads, rows) flags."""
        rows = is_short.any(axis=(0, 1))
        if not rows.any():
            return []
        series = np.maximum(parts[Part.SERIES_ERROR], 2 * np.sqrt(parts[Part.STUCK]))
        errors = self.systematic_errors(parts)
        worst = np.unravel_index(np.argmax(errors * is_short), errors.shape)
        if series[worst] > errors[worst] / 2:
            reason = (
                "waves linger in the sample, as at a narrow resonance or where states are "
                f"localised; raise {table}.max_steps above {self.plan.most_steps}"
            )
        elif abs(parts[Part.UNEVENNESS][worst]) > errors[worst] / 2:
            reason = (
                "the transmission is too rough for the thermal average; take fewer energies, which "
                "get a finer grid, or average a run at 0 K over energies of your own"
            )
        else:
            cells = max(lead.absorber.cells for lead in self.plan.leads)
            reason = (
                "a lead's channel is near its threshold, and too slow to absorb; move the energy, "
                f"or raise {table}.absorber_cells above {cells}"
            )
        return [
            Notice(
                "unconverged",
                f"{table}: {rows.sum()} of {len(rows)} energies miss the tolerance, as their "
                f"error bars show. At {format_value(float(f'{row_energies[worst[2]]:.6g}'))} eV "
                f"{reason}",
                table,
                size=rows.sum(),
            )
        ]
