"""What a run starts from: nothing, an earlier result that it extends, or a checkpoint."""

import dataclasses
import logging

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.base.wording import option, worded
from cpgf_mpi.job.job import Job
from cpgf_mpi.results.result import Case, Result
from cpgf_mpi.results.storage import read_result
from cpgf_mpi.run_settings import PLAIN_SAMPLING, SAMPLING_KEYS
from cpgf_mpi.runner.checkpoint.store import Running, Store

log = logging.getLogger("cpgf_mpi")

_PLACEMENT_KEYS = ("run.device", "run.halo_steps", "run.groups", "run.threads")
"""The keys that say where samples are computed, and change none of them."""


def recover(job: Job, store: Store, overwrite: bool) -> tuple[Result, list[Running]]:
    """The samples of this job that are already on the disk. Nothing is changed there.

    Without `overwrite`, files that cannot be continued are refused; with it they are ignored.
    """
    earlier = None if overwrite else _earlier_result(job, store)
    saved, running = _checkpoint(job, store, overwrite)
    if saved and (earlier is None or saved.sample_count >= earlier.sample_count):
        counts = f"{saved.sample_count} sample(s) finished, {len(running)} under way"
        log.info(f"resuming from {store.folder}: {counts}")
        return saved, running
    if earlier:
        count = earlier.sample_count
        log.info(f"resuming from {store.output}, which holds {count} finished sample(s)")
    return earlier or Result.empty(job), []


def _earlier_result(job: Job, store: Store) -> Result | None:
    if not store.output.exists():
        return None
    try:
        return _adopt(job, read_result(store.output), f"the result {store.output}")
    except InputError as error:
        remedy = f"Choose another output, or replace it with {option('overwrite')}"
        raise InputError(f"{error}. {remedy}") from None


def _checkpoint(job: Job, store: Store, overwrite: bool) -> tuple[Result | None, list[Running]]:
    if not store.state.exists():
        return None, []
    try:
        saved, running = store.load()
        saved = _adopt(job, saved, f"the checkpoint {store.folder}")
        return saved, [entry for entry in running if _can_go_on(entry, saved, store, overwrite)]
    except InputError as error:
        if not overwrite:
            raise InputError(
                f"{error}. Choose another output, delete {store.folder} to go on without it, "
                f"or repeat what it cannot give with {option('overwrite')}"
            ) from None
        log.warning(f"starting afresh, since {error}")
        return None, []


def _can_go_on(entry: Running, saved: Result, store: Store, overwrite: bool) -> bool:
    ours = saved.cases[entry.case].measurements[entry.table].estimator.algorithm
    if missing := store.missing_file(entry.snapshot):
        reason = f"the checkpoint is incomplete: {missing} is missing"
    elif entry.snapshot.algorithm != ours:
        theirs = entry.snapshot.algorithm
        reason = f"the checkpoint holds a sample made by {theirs}, and this program has {ours}"
    else:
        return True
    if not overwrite:
        raise InputError(reason)
    log.warning(f"one sample starts again, since {reason}")
    return False


def _adopt(job: Job, stored: Result, name: str) -> Result:
    """A stored result as the start of `job`, which may ask for more samples but not for fewer."""
    job = _as_it_began(job, stored.job)
    if found := job.difference(
        stored.job, ignoring=SAMPLING_KEYS + _left_to_the_model(job) + _effort_keys(job)
    ):
        key, here, there = found
        values = f"{key} = {format_value(there)}, not {format_value(here)}"
        advice = _without_a_run(job, stored.job, key)
        raise InputError(f"{name} belongs to another job: it has {values}{advice}")
    if job.difference(stored.job, ignoring=_PLACEMENT_KEYS) or job.model != stored.job.model:
        stored.finished = False  # so that the file comes to describe this job
        for case in stored.cases:
            case.forget_missed_target()
    for case, case_job in zip(stored.cases, job.cases, strict=True):
        _adopt_case(case_job, case, name)
    stored.job = job
    return stored


def _as_it_began(job: Job, stored: Job) -> Job:
    """The job, in which omitted sampling keys keep the plain values that its stored run had."""
    kept = {
        key: plain
        for key, plain in PLAIN_SAMPLING.items()
        if getattr(job.run, key) is None and getattr(stored.run, key) == plain
    }
    return job.replaced(run=kept) if kept else job


def _left_to_the_model(job: Job) -> tuple[str, ...]:
    """The keys of the Fermi energies that are left to the neutral sample. They change no moment."""
    tables = ((name, one) for name, one in job.quantities.items() if not one.effort_keys)
    return tuple(
        f"{name}.fermi_energy" for name, one in tables if getattr(one, "fermi_energy", 0) is None
    )


def _effort_keys(job: Job) -> tuple[str, ...]:
    return tuple(f"{name}.{key}" for name, one in job.quantities.items() for key in one.effort_keys)


def _adopt_case(job: Job, case: Case, name: str) -> None:
    run = job.run
    reached = min(case.realisations, run.max_realisations or 0)  # by a target error
    job.geometry.surveyed.update(case.job.geometry.surveyed)
    case.job, case.realisations = job, max(job.ensemble.realisations, reached)
    for table, measurement in case.measurements.items():
        effort = {
            key: getattr(job.quantities[table], key) for key in job.quantities[table].effort_keys
        }
        if effort:
            measurement.estimator = dataclasses.replace(measurement.estimator, **effort)
        sampling = job.ensemble.sampling(measurement.estimator, case.realisations)
        for label in measurement.samples.sites:
            if label.seed != run.seed:
                why = "was merged from several seeds and cannot be extended"
                raise InputError(f"{name} {why}; merge a new seed into it")
            is_extra = bool(run.random_vectors) and label.vector >= sampling.vectors
            if label.realisation >= sampling.realisations or is_extra:
                why = "holds more realisations or random_vectors than the job asks for"
                raise InputError(f"{name} {why}")


def _without_a_run(job: Job, stored: Job, key: str) -> str:
    """Advice, if the stored samples already give what a changed key asks for."""
    table, _, word = key.partition(".")
    quantity = job.quantities.get(table)
    is_an_option = quantity is not None and word in quantity.query.model_fields
    if not is_an_option or job.estimators() != stored.estimators():
        return ""
    flag = "--" + word.replace("_", "-")
    call = worded(f"`cpgf show {flag} ...`", f"load_result(...).{table}({word}=...)")
    return f" ({call} gives those without a run)"
