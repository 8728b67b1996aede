"""The function `run`, which checks its options, finds what to start from and takes the rounds."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from threadpoolctl import threadpool_limits

from cpgf_mpi.base import notebook
from cpgf_mpi.base.errors import InputError, StoppedEarly
from cpgf_mpi.base.units import parse_bytes, parse_duration
from cpgf_mpi.job.file import checked_job
from cpgf_mpi.job.job import Job
from cpgf_mpi.parallel.team import Communicator, OnRoot, Team
from cpgf_mpi.results.result import Result
from cpgf_mpi.run_settings import Device
from cpgf_mpi.runner.checkpoint.disk import check_disk
from cpgf_mpi.runner.checkpoint.recovery import recover
from cpgf_mpi.runner.checkpoint.store import Running, Store
from cpgf_mpi.runner.execute import interrupts
from cpgf_mpi.runner.execute.clock import Clock, slurm_seconds_left
from cpgf_mpi.runner.execute.coordinator import Coordinator
from cpgf_mpi.runner.execute.progress import NotebookBar, Progress, ProgressMeter
from cpgf_mpi.runner.execute.rounds import Rounds
from cpgf_mpi.runner.execute.sample_queue import SampleQueue
from cpgf_mpi.runner.execute.signals import SignalCatcher, catching_signals
from cpgf_mpi.runner.execute.survey import survey
from cpgf_mpi.runner.layout.machine import Machine, machine_for
from cpgf_mpi.runner.layout.memory import evaluation_bytes, evaluation_warnings

log = logging.getLogger("cpgf_mpi")

PathLike = str | os.PathLike[str]
Listener = Callable[[Progress], None]


def run(
    job: Job | PathLike,
    output: PathLike | None = None,
    *,
    comm: Communicator | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    checkpoint_every: float | None = None,
    checkpoint_dir: PathLike | None = None,
    time_limit: float | str | None = None,
    memory: float | str | None = None,
    device: Device | None = None,
    threads: int | None = None,
    progress: Listener | Literal[False] | None = None,
) -> Result | None:
    """Run a job, and return its result. Notes and warnings go to the logger "cpgf_mpi".

    An interrupt keeps the finished work, and the same call goes on from there. With an `output`,
    SIGUSR1, SIGTERM, Ctrl-C and a near time limit save a checkpoint and raise `StoppedEarly`.
    Without one, Ctrl-C raises `Interrupted`, and `interrupted_result()` has the finished samples.

    Args:
        job: A `Job`, or the path of a job file.
        output: The result file. With it the run keeps checkpoints, resumes from them, and extends
            an earlier result of the same job.
        comm: An MPI communicator, in which the call is collective. Rank 0 gets the result, and the
            others None. Without one, this process works alone.
        seed: The seed to use instead of the job's own.
        overwrite: Compute afresh and replace the result. A sound checkpoint of the same job is
            still resumed.
        checkpoint_every: The seconds between checkpoints; `math.inf` for no periodic checkpoints.
        checkpoint_dir: Where the checkpoint folder goes, if not beside `output`.
        time_limit: The time allowed, in seconds from now or as "01:30:00". SLURM's own limit
            applies as well.
        memory: A cap on the bytes of each rank's arrays on its device: a number, or such as "2GB".
        device: The device to use instead of the job's own: "cpu" or "gpu".
        threads: The number of threads in each rank, instead of the job's own. By default a rank
            uses all its cores.
        progress: A function that is called with a `Progress` on rank 0, about twice a second. By
            default a notebook shows a bar, which False turns off.

    Example:
        result = run(job, "result.h5", time_limit="02:00:00")
    """
    seconds = parse_duration(time_limit) if isinstance(time_limit, str) else time_limit
    memory = parse_bytes(memory) if isinstance(memory, str) else memory
    _check_not_negative(checkpoint_every=checkpoint_every, time_limit=seconds, memory=memory)
    if output is None and (checkpoint_dir or (time_limit, checkpoint_every) != (None, None)):
        raise InputError("checkpoints and a time limit need an output file to belong to; give one")
    store = None if output is None else Store.at(output, checkpoint_dir)
    options = _Options(store, overwrite, checkpoint_every, seconds, _listener(progress))

    world = Team(comm)
    with world.all_or_none(), contextlib.ExitStack() as held:
        signals = held.enter_context(catching_signals()) if store else SignalCatcher()
        checked = world.on_root(lambda: checked_job(job, seed=seed, device=device, threads=threads))
        machine = machine_for(world, checked.run, memory)
        held.enter_context(threadpool_limits(machine.threads))
        if store:
            world.on_root(lambda: held.enter_context(store.locked()))
        coordinator = OnRoot(world, lambda: _coordinator(checked, machine, options))
        survey(world, checked, coordinator)
        result = coordinator.held.result if coordinator.held else None
        try:
            Rounds(world, coordinator, signals, store, overwrite).run()
        except StoppedEarly as pause:
            pause.result = result
            raise
        except KeyboardInterrupt:
            if result and store is None and world.size == 1:
                raise interrupts.keep(result) from None
            raise
        return result


@dataclass(frozen=True)
class _Options:
    store: Store | None
    overwrite: bool
    checkpoint_every: float | None
    time_limit: float | None
    listener: Listener | None
    given_at: float = field(default_factory=time.monotonic)

    def clock(self) -> Clock:
        left = slurm_seconds_left() if self.store else math.inf
        if self.time_limit is not None:
            left = min(left, self.given_at + self.time_limit - time.monotonic())
        return Clock(self.checkpoint_every, max(left, 0))


def _check_not_negative(**numbers: float | None) -> None:
    for name, value in numbers.items():
        if value is not None and not value >= 0:
            raise InputError(f"{name} = {value} must be a number, and not negative")


def _listener(progress: Listener | bool | None) -> Listener | None:
    if callable(progress):
        return progress
    return NotebookBar() if progress is not False and notebook.shell() else None


def _coordinator(job: Job, machine: Machine, options: _Options) -> Coordinator:
    """A coordinator that is ready for the first assignment. Whatever could not run is refused."""
    store = options.store
    clock = options.clock()
    running: list[Running] = []
    if store:
        result, running = recover(job, store, options.overwrite)
    elif machine.ranks == 1:
        result = interrupts.resumed_or_new(job)
    else:
        result = Result.empty(job)
    queue = SampleQueue(result, running, machine)
    budgets = [assignment.memory for assignment in queue.outstanding]
    if store:
        check_disk(store, budgets, has_checkpoints=options.checkpoint_every != math.inf)
    for note in job.notes():
        log.info(note)
    warnings = result.warnings + evaluation_warnings(evaluation_bytes(job, budgets), machine)
    result.log_once(warnings)
    return Coordinator(queue, store, clock, ProgressMeter(options.listener))
