"""The finished samples of a run that had no output file, and that Ctrl-C has ended."""

import logging

from cpgf_mpi.base.errors import Interrupted
from cpgf_mpi.job.job import Job
from cpgf_mpi.results.result import Result

log = logging.getLogger("cpgf_mpi")

_kept: list[Result] = []
"""The result of the latest interrupted run, if there is one."""


def interrupted_result() -> Result | None:
    """The finished samples of the latest run that was interrupted and had no output file.

    Repeating that call of `run` goes on from them, and after that this function returns None.

    Example:
        interrupted_result().dos()
    """
    return _kept[0] if _kept else None


def keep(result: Result) -> Interrupted:
    """Hold on to a result, and give the exception that says so."""
    _kept[:] = [result]
    interrupt = Interrupted(
        f"interrupted with {result.sample_count} sample(s) finished. "
        "cpgf_mpi.interrupted_result() has them, and repeating the call goes on from there. "
        "With an output file, a sample that is under way is kept too"
    )
    interrupt.result = result
    return interrupt


def resumed_or_new(job: Job) -> Result:
    if not (_kept and _kept[0].job == job):
        return Result.empty(job)
    log.info(f"resuming the interrupted run: {_kept[0].sample_count} sample(s) finished")
    return _kept.pop()
