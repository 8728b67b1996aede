"""When to save and when to stop."""

import math
import os
import signal
import subprocess
import time
from dataclasses import dataclass

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.units import parse_duration

DEFAULT_INTERVAL = 600.0
ROUND_SECONDS = 0.5
"""How long the groups work between two reports, unless one pass takes longer."""

_SAVE_SHARE = 0.03
"""The largest share of the time that saving may take. The default interval stretches to suit."""
_PUBLISH_SECONDS = 5.0
_ASSUMED_BYTES_A_SECOND = 100e6
"""The rate at which a node is taken to write, until a save has been timed."""
_FASTEST_GROWTH = 4
"""The largest factor by which the budget grows from one round to the next."""


def slurm_seconds_left() -> float:
    """The seconds until SLURM ends this job; infinite outside SLURM, or if it will not say."""
    if not (job := os.environ.get("SLURM_JOB_ID")):
        return math.inf
    # An array's last task has the job ID that stands for the whole array, so name the task.
    if task := os.environ.get("SLURM_ARRAY_TASK_ID"):
        job = f"{os.environ.get('SLURM_ARRAY_JOB_ID', job)}_{task}"
    question = ["squeue", "-h", "-j", job, "-o", "%L"]
    try:
        answer = subprocess.run(question, capture_output=True, text=True, timeout=20, check=True)
        return math.inf if answer.stdout.strip() == "UNLIMITED" else parse_duration(answer.stdout)
    except (OSError, subprocess.SubprocessError, InputError):
        # This variable is only second best, since it goes stale if the limit is raised.
        end = os.environ.get("SLURM_JOB_END_TIME", "")
        return int(end) - time.time() if end.isdigit() else math.inf


@dataclass(frozen=True)
class Instruction:
    """What the root tells every rank to do next."""

    budget: float = 1.0
    """The next round's work, in orbitals times steps on a rank. Any amount allows one pass."""
    save: bool = False
    stop: str | None = None
    """The reason to stop after saving."""


class Clock:
    """The times of a run's saves and of its end. Only the root has one, as several would differ."""

    def __init__(self, interval: float | None, time_limit: float) -> None:
        self._asked_interval = interval
        self._time_limit = time_limit
        self._last_save = self._last_publication = time.monotonic()
        self._deadline = self._last_save + time_limit
        self._bytes_a_second: float | None = None
        self._save_seconds = self._publication_seconds = 0.0

    def instruction(
        self, budget: float, seconds: float, node_bytes: float, signalled: int
    ) -> Instruction:
        """The next instruction, after a round of `budget` took `seconds`.

        `node_bytes` is what a save would write on one node.
        """
        if signalled:
            return Instruction(save=True, stop=f"on {signal.Signals(signalled).name}")
        now = time.monotonic()
        if now + self._margin(seconds, node_bytes) >= self._deadline:
            return Instruction(save=True, stop="ahead of the time limit")
        length = min(ROUND_SECONDS, self._interval, self._time_limit / 20)
        growth = min(length / max(seconds, 1e-6), _FASTEST_GROWTH)
        is_due = now - self._last_save >= self._interval
        return Instruction(max(budget * growth, 1.0), save=is_due)

    @property
    def _interval(self) -> float:
        if self._asked_interval is not None:
            return self._asked_interval
        return max(DEFAULT_INTERVAL, self._save_seconds / _SAVE_SHARE)

    def _margin(self, round_seconds: float, node_bytes: float) -> float:
        """The time for another round and a save, with some to spare."""
        if self._bytes_a_second:
            save_seconds = node_bytes / self._bytes_a_second
        else:  # a guess must not leave a run without time to work
            save_seconds = min(node_bytes / _ASSUMED_BYTES_A_SECOND, self._time_limit / 4)
        return min(0.05 * self._time_limit, 30) + 2 * round_seconds + 2 * save_seconds

    def saved(self, seconds: float, node_bytes: float) -> None:
        self._last_save = self._last_publication = time.monotonic()
        self._save_seconds = seconds
        if seconds > 1:  # shorter saves tell more of the latency than of the bandwidth
            self._bytes_a_second = node_bytes / seconds

    @property
    def may_publish(self) -> bool:
        """Whether newly finished samples may be written out, at far less cost than a save."""
        wait = max(_PUBLISH_SECONDS, 100 * self._publication_seconds)
        return time.monotonic() - self._last_publication >= wait

    def published(self, seconds: float) -> None:
        self._last_publication = time.monotonic()
        self._publication_seconds = seconds
