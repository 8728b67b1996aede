"""When a series has converged: the current that has entered the sample must have left it."""

import enum

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.stages.scattering.plan import ScatteringPlan

SMALLEST_TRANSMISSION = 0.05
"""The least transmission to which the tolerance is relative."""
_SHARE_FOR_A_PAIR = 0.5
"""The share of the tolerance for an exact trace, whose terms partly cancel."""
_STILL_FALLING = 0.7
"""A deficit that has not fallen below this share of the last one is held by a narrow resonance."""


class Part(enum.IntEnum):
    """The parts of a record. Each has the shape (sources, leads, rows)."""

    TRANSMISSION = 0
    SERIES_ERROR = 1
    STUCK = 2
    """The deficit that was not falling when the steps ran out."""
    UNEVENNESS = 3
    """The signed error of a thermal average."""
    STEPS = 4


class Balance:
    """The currents of one probe from the lead `source`, from check to check."""

    def __init__(self, plan: ScatteringPlan, source: int) -> None:
        self._plan, self._source = plan, source
        self.last = np.zeros((len(plan.leads), plan.grid.rows))
        """The transmissions at the last check, with the size of the deficit as the source's."""

    def check(self, currents: Floats, rounding: Floats, steps: int) -> Floats | None:
        """The record's parts by (part, lead, row), if the series can end here.

        `currents` flow out of the sample, by (lead, node). The `rounding` of their sum is by node.
        """
        plan, grid, source = self._plan, self._plan.grid, self._source
        deficit = -currents.sum(axis=0)
        passed = currents.copy()
        passed[source] = 0
        if not plan.is_exact:  # about half of what is still under way in a ballistic sample arrives
            shares = passed / np.maximum(plan.leads[source].channels, passed.sum(axis=0) + 1e-30)
            passed += shares * deficit / 2
            deficit *= 1 - shares.sum(axis=0) / 2
        values, missing = grid.averaged(passed), np.abs(grid.averaged(deficit))
        last_missing = self.last[source].copy()
        changes = np.abs(values - self.last)
        changes[source] = 0
        self.last[:] = values
        self.last[source] = missing
        errors = np.maximum(changes, missing)
        unevenness = grid.unevenness(passed)
        inevitable = grid.averaged(rounding) + np.abs(unevenness).max(axis=0)
        is_short = errors.max(axis=0) > self._allowed(values) + inevitable
        if steps < plan.most_steps and (is_short.any() or steps < plan.checks[2]):
            return None
        parts = np.zeros((len(Part), *values.shape))
        parts[Part.TRANSMISSION], parts[Part.SERIES_ERROR] = values, errors
        parts[Part.STUCK] = missing * is_short * (missing > _STILL_FALLING * last_missing)
        parts[Part.UNEVENNESS], parts[Part.STEPS] = unevenness, steps
        return parts

    def _allowed(self, values: Floats) -> Floats:
        """The error that a probe may keep. Where an absorber fails, no series could do better."""
        plan = self._plan
        pairs = plan.leads[self._source].source_pairs if plan.is_exact else 1
        tolerance = plan.tolerance * (_SHARE_FOR_A_PAIR if plan.is_exact else 1)
        allowed = tolerance * np.maximum(np.abs(values).sum(axis=0), SMALLEST_TRANSMISSION / pairs)
        for lead in plan.leads:
            expected = plan.tolerance * np.maximum(plan.grid.averaged(np.array(lead.channels)), 1)
            allowed += np.maximum(np.array(lead.errors) - expected, 0) / pairs**0.5
        return np.asarray(allowed)
