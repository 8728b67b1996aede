"""Merging results whose models are different lists of snapshots."""

import dataclasses

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal, opening_stored
from cpgf_mpi.estimates.samples import POOLS, Label
from cpgf_mpi.job.job import Job
from cpgf_mpi.models.snapshots import check_alike
from cpgf_mpi.results.result import Measurement, Result


def take_in_snapshots(merged: Result, other: Result, name: str) -> int:
    """Add another result's snapshots to the `merged` job, and return the place of their first.

    They must be all new, or follow each other in that job already.
    """
    known, theirs = merged.job.model.snapshot_cells, other.job.model.snapshot_cells
    if not set(known) & set(theirs):
        if theirs:
            _append(merged, other.job, name)
        return len(known)
    first = known.index(theirs[0]) if theirs[0] in known else 0
    if known[first : first + len(theirs)] != theirs:
        raise InputError(
            f"{name} shares only some of its snapshots with the results before it, or has them in "
            "another order; merge runs whose lists are the same or have nothing in common"
        )
    return first


def _append(merged: Result, other: Job, name: str) -> None:
    cells = merged.job.model.snapshot_cells + other.model.snapshot_cells
    try:
        check_alike(cells)
    except Refusal as error:
        raise InputError(f"{name} holds different physics: in the joined list, {error}") from None
    keys = merged.job.plain()
    keys["model"]["structure"], keys["run"]["realisations"] = cells, None
    with opening_stored():
        merged.job = Job.model_validate(keys)
        for case, job in zip(merged.cases, merged.job.cases, strict=True):
            job.geometry.surveyed.update(case.job.geometry.surveyed)
            case.job, case.realisations = job, len(cells)


def renumbered(measurement: Measurement, offset: int) -> Measurement:
    """The same samples, for snapshots that come `offset` places later in a list."""
    if not offset:
        return measurement
    samples = measurement.samples

    def later(label: Label, is_pool: bool = False) -> Label:
        number = label.realisation + offset
        return label._replace(realisation=number % POOLS if is_pool else number)

    moved = dataclasses.replace(
        samples,
        sites={later(label): sites for label, sites in samples.sites.items()},
        subtotals={
            later(label, measurement.estimator.pooled): subtotal
            for label, subtotal in samples.subtotals.items()
        },
    )
    return Measurement(measurement.estimator, moved)
