"""The facts of how a run went."""

from dataclasses import dataclass
from typing import NamedTuple


class RoundSeconds(NamedTuple):
    """The seconds of each part of one round, on the rank that was slowest at that part."""

    compute: float
    halo: float
    reduction: float
    build: float


@dataclass
class RunInfo:
    """A run's resources and times.

    Seconds are wall time, summed over restarts. The other members describe the latest run.
    """

    ranks: int = 1
    groups: int = 1
    halo_steps: int = 1
    compute_seconds: float = 0.0
    """The time of the recursions, halos and reductions, without start-up, compiling or building."""
    halo_seconds: float = 0.0
    reduction_seconds: float = 0.0
    build_seconds: float = 0.0
    checkpoint_seconds: float = 0.0
    peak_bytes: int = 0
    """The largest resident memory of any rank."""
    device: str = "cpu"
    """The kind of device, as the job's key has it: "cpu" or "gpu"."""
    device_name: str | None = None
    """The model of rank 0's graphics card."""
    threads: int = 1
    """The number of threads that each rank may use."""
    copies: int = 1
    """The number of copies of the lattice that ran side by side in a batch."""

    def add_round(self, seconds: RoundSeconds, peak_bytes: int) -> None:
        self.compute_seconds += seconds.compute
        self.halo_seconds += seconds.halo
        self.reduction_seconds += seconds.reduction
        self.build_seconds += seconds.build
        self.peak_bytes = peak_bytes

    def add_seconds_of(self, other: "RunInfo") -> None:
        for key, seconds in vars(other).items():
            if key.endswith("_seconds"):
                setattr(self, key, getattr(self, key) + seconds)
