"""A plan, and its text."""

import dataclasses
import json
from dataclasses import dataclass

from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.units import in_bytes, in_seconds
from cpgf_mpi.run_settings import Device


@dataclass(frozen=True)
class Step:
    """One estimator of one case of the job."""

    description: str
    samples: int
    groups: int
    halo_steps: int
    rank_bytes: float
    """The peak memory of the first rank, which holds the most, interpreter included."""
    checkpoint_bytes: float
    seconds: float | None
    """The expected time, or None for a GPU if there is none here to time."""
    card_bytes: float = 0.0
    """The memory of a rank's arrays on its graphics card."""


@dataclass(frozen=True, repr=False)
class Plan:
    """The resources that a job will need. Sizes are in bytes, and the `steps` run in turn."""

    ranks: int
    steps: tuple[Step, ...]
    fewest_ranks: int
    """The fewest ranks that hold the job, with the memory that each rank has in this plan."""
    most_ranks: int
    """The most ranks that keep strips thick enough to be efficient, or each group busy."""
    warnings: tuple[Notice, ...]
    evaluation_bytes: float
    """The peak memory of the process that turns the whole result into curves, as `show` does."""
    device: Device = "cpu"
    device_name: str | None = None
    """The model of the graphics card that was timed."""
    threads: int = 1
    """The number of threads in each rank."""
    orbitals: int = 0
    """The number of orbitals in the largest case."""
    notes: tuple[str, ...] = ()

    @property
    def rank_bytes(self) -> float:
        return max(step.rank_bytes for step in self.steps)

    @property
    def checkpoint_bytes(self) -> float:
        return max(step.checkpoint_bytes for step in self.steps)

    @property
    def card_bytes(self) -> float:
        return max(step.card_bytes for step in self.steps)

    @property
    def seconds(self) -> float | None:
        """The expected time of all steps, or None for a GPU if there is none here to time."""
        timed = [step.seconds for step in self.steps if step.seconds is not None]
        return sum(timed) if timed else None

    def __repr__(self) -> str:
        return "\n".join([plan_table(self), *(f"warning: {one}" for one in self.warnings)])


def plan_json(plan: Plan) -> str:
    totals = ("rank_bytes", "card_bytes", "checkpoint_bytes", "seconds")
    return json.dumps(dataclasses.asdict(plan) | {key: getattr(plan, key) for key in totals})


def plan_table(plan: Plan) -> str:
    lines = list(plan.notes)
    for step in plan.steps:
        time = "" if step.seconds is None else f", {in_seconds(step.seconds)}"
        lines.append(
            f"{step.description}: {step.samples} sample(s) in {step.groups} group(s), "
            f"{step.halo_steps} step(s) a pass{time}"
        )
    facts = {
        "orbitals": f"{plan.orbitals:.3g}",
        "ranks": str(plan.ranks),
        "threads a rank": str(plan.threads),
        "memory a rank": in_bytes(plan.rank_bytes),
    }
    if plan.device == "gpu":
        facts["memory on a card"] = in_bytes(plan.card_bytes)
    checkpoint = in_bytes(plan.checkpoint_bytes)
    fewest, most = plan.fewest_ranks, plan.most_ranks
    facts |= {
        "memory to show": in_bytes(plan.evaluation_bytes),
        "checkpoint size": f"{checkpoint}, and twice that on the disk while one is saved",
        "expected time": _expected_time(plan),
        "sensible ranks": f"{fewest} (for the memory) to {most} (for efficiency)",
    }
    if plan.device == "cpu":
        facts["more cores"] = "go to each rank's threads, which need no halos (--threads)"
    return "\n".join([*lines, "", *(f"{name:16} {text}" for name, text in facts.items())])


def _expected_time(plan: Plan) -> str:
    if plan.seconds is None:
        return "not known, since there is no card here to time; plan on a GPU node for it"
    if plan.device_name:
        return f"{in_seconds(plan.seconds)}, on cards like this {plan.device_name}"
    return f"{in_seconds(plan.seconds)}, on cores like this one"
