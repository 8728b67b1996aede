"""Joining the results of separate runs of the same physics."""

import dataclasses
from collections.abc import Iterable

from cpgf_mpi.errors import InputError
from cpgf_mpi.results.result import Case, Measurement, Result
from cpgf_mpi.results.samples import POOLS, Label, Samples
from cpgf_mpi.sampling import SAMPLING_KEYS
from cpgf_mpi.schema import spelt


def merge(results: Iterable[Result], names: Iterable[str] = ()) -> Result:
    """One result with all the samples of several, whose jobs may differ in seed and sample counts.

    `names` are used in messages. Results are taken one at a time, so a generator saves memory.
    """
    merged, first_name, names = None, "", iter(names)
    for index, result in enumerate(results, start=1):
        name = next(names, f"result {index}")
        if not result.finished:
            raise InputError(f"{name} is not finished; resume its run first")
        if merged is None:
            cases = [_without_samples(case) for case in result.cases]
            merged, first_name = Result(result.job, cases, dataclasses.replace(result.run), finished=True), name
        else:
            if found := result.job.difference(merged.job, ignoring=("run.seed", *SAMPLING_KEYS)):
                key, here, there = found
                raise InputError(
                    f"{name} holds different physics: {key} = {spelt(here)}, but {spelt(there)} in {first_name}"
                )
            for key, seconds in vars(result.run).items():
                if key.endswith("_seconds"):
                    setattr(merged.run, key, getattr(merged.run, key) + seconds)
        for into, case in zip(merged.cases, result.cases, strict=True):
            into.warnings = list(dict.fromkeys(into.warnings + case.warnings))
            for table, measurement in case.measurements.items():
                _absorb(into.measurements[table], measurement, name)
    if merged is None:
        raise InputError("there is nothing to merge")
    return merged


def _without_samples(case: Case) -> Case:
    measurements = {table: Measurement(measurement.observable) for table, measurement in case.measurements.items()}
    return Case(case.job, measurements, case.realisations)


def _absorb(into: Measurement, other: Measurement, name: str) -> None:
    if other.observable != into.observable:
        raise InputError(f"{name} was expanded differently, by another version of the program, and cannot be merged")
    if twice := into.samples.sites.keys() & other.samples.sites.keys():
        seed, realisation, vector = min(twice)
        raise InputError(
            f"{name} would count a sample twice (seed {seed}, realisation {realisation}, vector {vector}); "
            "give each run its own seed"
        )
    into.samples.sites |= other.samples.sites
    for label, batch in other.samples.batches.items():
        into.samples.add_to(label, batch)
    if into.observable.pooled and len(into.samples.batches) > 2 * POOLS:
        into.samples = _repooled(into.samples)


def _repooled(samples: Samples) -> Samples:
    """The same samples in `POOLS` batches of similar size, labelled with the seed -1."""
    groups: dict[tuple[int, ...], list[Label]] = {}
    for label in samples.batches:
        groups.setdefault(label[:2], []).append(label)
    pooled, counts = Samples(samples.sites), [0] * POOLS
    for labels in sorted(groups.values(), key=lambda labels: -sum(samples.batches[label].count for label in labels)):
        pool = counts.index(min(counts))
        for label in labels:
            pooled.add_to(Label(-1, pool, 0), samples.batches[label])
            counts[pool] += samples.batches[label].count
    return pooled
