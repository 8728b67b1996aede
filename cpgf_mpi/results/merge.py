"""Joining the results of separate runs of the same physics."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.estimates.samples import MIXED, POOLS, Label, Samples, Subtotal
from cpgf_mpi.estimates.slab_rules import pairs_rows
from cpgf_mpi.geometry.slabs import Slabs
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.results.result import Case, Measurement, Result
from cpgf_mpi.results.snapshots import renumbered, take_in_snapshots
from cpgf_mpi.results.storage import read_result
from cpgf_mpi.run_settings import SAMPLING_KEYS
from cpgf_mpi.stages.estimator import Estimator


def merge(results: Iterable[Result | str | os.PathLike[str]], names: Iterable[str] = ()) -> Result:
    """One result with all the samples of several, whose jobs may differ in seed and sample counts.

    Results of snapshots may also hold different ones, such as the parts of a trajectory.

    Args:
        results: Results or their paths. They are taken one at a time, which saves memory.
        names: The names by which messages refer to the results.

    Example:
        merge(["seed1.h5", "seed2.h5"]).conductivity()
    """
    merged = None
    first_name = ""
    names = iter(names)
    for index, given in enumerate(results, start=1):
        if isinstance(given, Result):
            result, name = given, next(names, f"result {index}")
        else:
            result, name = read_result(Path(given)), next(names, str(given))
        if not result.finished:
            raise InputError(f"{name} is not finished; resume its run first")
        if merged is None:
            cases = [_without_samples(case) for case in result.cases]
            merged = Result(result.job, cases, dataclasses.replace(result.run), finished=True)
            first_name, offset = name, 0
        else:
            _check_same_physics(result, name, merged, first_name)
            offset = take_in_snapshots(merged, result, name)
            merged.run.add_seconds_of(result.run)
        for into, case in zip(merged.cases, result.cases, strict=True):
            into.warnings = list(dict.fromkeys(into.warnings + case.warnings))
            if index > 1:
                into.forget_missed_target()
            for table, measurement in case.measurements.items():
                moved = renumbered(measurement, offset)
                _absorb(into.measurements[table], moved, name, case.job.system)
    if merged is None:
        raise InputError("there is nothing to merge")
    return merged


def _check_same_physics(result: Result, name: str, first: Result, first_name: str) -> None:
    free_keys = (
        "run.seed",
        "run.sublattices",
        "run.distribution",
        "run.spectral_bound",
        *SAMPLING_KEYS,
    )
    has_snapshots = result.job.model.snapshot_cells and first.job.model.snapshot_cells
    ignored = (*free_keys, "model.structure") if has_snapshots else free_keys
    if found := result.job.difference(first.job, ignoring=ignored):
        key, here, there = found
        values = f"{key} = {format_value(here)}, but {format_value(there)} in {first_name}"
        raise InputError(f"{name} holds different physics: {values}")


def _without_samples(case: Case) -> Case:
    measurements = {
        table: Measurement(measurement.estimator)
        for table, measurement in case.measurements.items()
    }
    return Case(case.job, measurements, case.realisations)


def _check_same_records(ours: Estimator, theirs: Estimator, name: str) -> None:
    """Refuse estimators whose records cannot be added.

    Records of one shape estimate the same numbers, whichever sublattices they start on.
    """
    is_alike = _whatever_the_start(ours.to_json()) == _whatever_the_start(theirs.to_json())
    if is_alike and ours.record_shape == theirs.record_shape:
        return
    if ours.scale != theirs.scale:
        low, high = max(ours.scale, theirs.scale, key=lambda scale: scale.bound).ends
        narrower = name if theirs.scale.bound < ours.scale.bound else "the first result"
        raise InputError(
            f"{name} cannot be merged, since its spectral bound differs; repeat {narrower} with "
            f"run.spectral_bound = [{low:.14g}, {high:.14g}]"
        )
    if ours.one_sublattice != theirs.one_sublattice:  # it also decides a basis, and the method
        raise InputError(
            f"{name} cannot be merged, since only some of the results start on one sublattice; "
            'repeat those with run.sublattices = "both"'
        )
    raise InputError(
        f"{name} was expanded differently, by another version of the program, and cannot be merged"
    )


def _whatever_the_start(fields: dict[str, Any]) -> dict[str, Any]:
    """An estimator's stored fields, without those that follow from where its waves start."""
    kept = {
        key: value
        for key, value in fields.items()
        if "sublattice" not in key and key not in ("gauges_bias", "primitive")
    }
    return kept | {"members": [_whatever_the_start(one) for one in fields.get("members", ())]}


def _slabs_that_fit(into: Measurement, other: Measurement, system: System) -> dict[int, Subtotal]:
    """The slabs of `other`, or none if a start on other sublattices has cut them at other rows."""
    slabs = other.samples.slabs
    for subtotal in slabs.values():
        ours, theirs = (
            Slabs.of(system.geometry, len(subtotal.total), pairs_rows(system, one.estimator))
            for one in (into, other)
        )
        if ours != theirs:
            return {}
    return slabs


def _absorb(into: Measurement, other: Measurement, name: str, system: System) -> None:
    disordered = system.is_random
    _check_same_records(into.estimator, other.estimator, name)
    if twice := into.samples.sites.keys() & other.samples.sites.keys():
        seed, realisation, vector = min(twice)
        raise InputError(
            f"{name} would count a sample twice (seed {seed}, realisation {realisation}, vector "
            f"{vector}); give each run its own seed"
        )
    ours, theirs = into.samples, other.samples
    is_mixed = any(label.seed == MIXED for label in (*ours.subtotals, *theirs.subtotals))
    if is_mixed:
        ours = _repooled(ours, disordered)
        theirs = _repooled(theirs, disordered, first_pool=POOLS)
    ours.sites |= theirs.sites
    for label, subtotal in theirs.subtotals.items():
        ours.add_to(label, subtotal)
    ours.add_slabs(_slabs_that_fit(into, other, system), disordered)
    ours.add_partial_sums(theirs.partial_sums)
    is_large = into.estimator.pooled and len(ours.subtotals) > 2 * POOLS
    if is_mixed or (is_large and not ours.slabs and not system.frames):
        ours = _repooled(ours, disordered)
    into.samples = ours


def _repooled(samples: Samples, disordered: bool, first_pool: int = 0) -> Samples:
    """The same samples in `POOLS` subtotals of similar size, with the seed `MIXED`.

    The count of each subtotal is a number of independent samples.
    """
    units = samples.units(disordered)
    groups = []
    for labels in samples.groups(disordered, whole_realisations=True):
        count = sum(units[label.seed] * samples.subtotals[label].count for label in labels)
        total = sum(units[label.seed] * samples.subtotals[label].total for label in labels)
        whole = max(round(count), 1)  # a pool of format 1 may hold a fraction of a realisation
        groups.append(Subtotal(whole, np.asarray(total) * (whole / count)))
    pooled = Samples(dict(samples.sites), partial_sums=samples.partial_sums)
    counts = [0] * POOLS
    for group in sorted(groups, key=lambda group: -group.count):
        pool = counts.index(min(counts))
        pooled.add_to(Label(MIXED, first_pool + pool, 0), group)
        counts[pool] += group.count
    return pooled
