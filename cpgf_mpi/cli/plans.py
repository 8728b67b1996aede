"""A plan as text."""

import dataclasses
import json

from cpgf_mpi.job.job import Job
from cpgf_mpi.runner.plan.planner import Plan
from cpgf_mpi.units import in_bytes, in_seconds


def plan_json(plan: Plan) -> str:
    totals = ("rank_bytes", "card_bytes", "checkpoint_bytes", "seconds")
    return json.dumps(dataclasses.asdict(plan) | {key: getattr(plan, key) for key in totals})


def plan_table(job: Job, plan: Plan) -> str:
    lines = job.notes()
    for step in plan.steps:
        time = "" if step.seconds is None else f", {in_seconds(step.seconds)}"
        lines.append(
            f"{step.description}: {step.samples} sample(s) in {step.groups} group(s), "
            f"{step.halo_steps} step(s) a pass{time}"
        )
    facts = {
        "orbitals": f"{max(case.model.orbitals_in_all for case in job.cases):.3g}",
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
