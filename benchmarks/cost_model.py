"""A model of the DOS's time from measured parts, checked against `scaling`, and projected.

A pass of D steps on a strip of R rows of M half-row sites takes a rank with T threads

    M·(D·(R + (D - 1)/2)·step + R·memory_pass) / T  +  latency  +  16·M·ceil(D/2) bytes / bandwidth

where `step` and `memory_pass` come from the runs on one core at two depths. Threads wait
for each other twice a pass. Every half second the ranks meet, at four collectives of log2(ranks)
latencies each. A graphics card is a rank whose `step` is given.
"""

import dataclasses
import json
import math
import timeit
from typing import Any, NamedTuple

import numpy as np

import cpgf_mpi
from benchmarks import common
from cpgf_mpi.engines.cpu.backend import CpuBackend
from cpgf_mpi.engines.cpu.threads import Threads
from cpgf_mpi.runner.execute.clock import ROUND_SECONDS
from cpgf_mpi.runner.layout.cards import card_for_plan
from cpgf_mpi.runner.layout.choice import lay_out
from cpgf_mpi.runner.layout.layout import Layout
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.runner.layout.memory import MemoryBudget
from cpgf_mpi.runner.layout.work import tasks_of

MOMENTS = 15000
SIDES = (60_000, 1_000_000)
CARD_BYTES = 78e9


@dataclasses.dataclass(frozen=True)
class Costs:
    step: float
    memory_pass: float
    latency: float = 0.0
    bandwidth: float = math.inf
    waking: float = 0.0
    """The seconds to hand a piece of work to one thread and to get it back."""

    def step_seconds(self, width: int, rows: int, ranks: int, threads: int, depth: int) -> float:
        columns, strip = width / 2, math.ceil(rows / ranks)
        row_steps = depth * (strip + (depth - 1) / 2)
        seconds = columns * (row_steps * self.step + strip * self.memory_pass)
        if threads > 1:
            seconds = seconds / threads + 2 * threads * self.waking
        if ranks > 1:
            seconds += self.latency + 16 * columns * math.ceil(depth / 2) / self.bandwidth
        meetings = 4 * math.log2(ranks) * self.latency / ROUND_SECONDS
        return seconds / depth * (1 + meetings)

    def of_run(self, run: dict[str, Any]) -> float:
        keys = ("width", "rows", "ranks", "threads", "depth")
        return self.step_seconds(*(run[key] for key in keys))


class Cluster(NamedTuple):
    """A cluster of cores or of graphics cards, at several sizes."""

    name: str
    costs: Costs
    counts: list[int]
    threads: int = 1
    has_cards: bool = False

    def layout(self, side: int, count: int) -> Layout:
        """The layout that a run would take."""
        job = cpgf_mpi.Job(**common.graphene((side, side), dos={"energies": 0, "broadenings": 1}))
        (task,) = tasks_of(job, job.estimators())
        machine = Machine(count // self.threads, 1, 1e30, "", CpuBackend())
        if self.has_cards:
            machine = machine.with_card(card_for_plan(CARD_BYTES))
        return lay_out(task, machine.with_threads(self.threads), 1)

    def projection(self, side: int) -> list[dict[str, Any]]:
        """The time and the efficiency on each count of cores or cards that has the memory."""
        rows = []
        for count in self.counts:
            layout = self.layout(side, count)
            if MemoryBudget(layout).fits:
                depth, ranks = layout.setup.depth, layout.machine.ranks
                step = self.costs.step_seconds(side, side, ranks, self.threads, depth)
                alone = self.costs.step_seconds(side, side, 1, 1, self.layout(side, 64).setup.depth)
                rows.append(
                    {"on": self.name, "sites": side**2, "count": count}
                    | {"seconds": MOMENTS / 2 * step, "efficiency": alone / count / step}
                )
        return rows


def waking_seconds() -> float:
    threads = Threads(2)
    return min(timeit.repeat(lambda: threads.map(abs, [1, 2]), number=200, repeat=5)) / 400


def fitted_costs(runs: list[dict[str, Any]], exchange: dict[str, float]) -> Costs:
    terms = [[Costs(1, 0).of_run(run), Costs(0, 1).of_run(run)] for run in runs]
    step, memory_pass = np.linalg.lstsq(terms, [run["seconds"] for run in runs])[0].tolist()
    return Costs(step, memory_pass, **exchange, waking=waking_seconds())


def clusters(here: Costs, given: Any) -> list[Cluster]:
    cores = dataclasses.replace(here, latency=given.latency, bandwidth=given.bandwidth)
    # A step on a site of one sublattice gives two moments of two sites.
    cards = Costs(4 / given.card_rate, 0, given.card_latency, given.card_bandwidth)
    counts = [4**power for power in range(2, 8)]
    return [
        Cluster("cores, 1 thread a rank", cores, counts),
        Cluster("cores, 16 threads a rank", cores, counts, threads=16),
        Cluster("cards", cards, [4**power for power in range(6)], has_cards=True),
    ]


def options() -> Any:
    parser = common.parser(__doc__)
    assumptions = {
        "--latency": (2e-5, "seconds an exchange"),
        "--bandwidth": (2e9, "bytes a second a rank"),
        "--card-rate": (5.8e12, "site-moments a second on a card"),
        "--card-latency": (1e-4, "seconds an exchange between cards, through their hosts"),
        "--card-bandwidth": (5e9, "bytes a second a card"),
    }
    for flag, (default, meaning) in assumptions.items():
        parser.add_argument(flag, type=float, default=default, help=f"assumed: {meaning}")
    return parser.parse_args()


def main() -> None:
    given = options()
    scaling = json.loads((given.out / "scaling.json").read_text())
    runs = [run for run in scaling["rows"] if run["variant"] != "no halos"]
    on_one_core = [run for run in runs if run["cores"] == runs[0]["cores"]]
    here = fitted_costs(on_one_core, scaling["exchange"])
    print(here)
    checks = [run | {"predicted": here.of_run(run)} for run in runs if run not in on_one_core]
    for run in checks:
        print(
            "{kind:7}{variant:24} {cores} cores: a step takes {seconds:.5f} s, and the model says "
            "{predicted:.5f}".format(**run)
        )

    figure, panels = common.panels(len(SIDES))
    projection = []
    for axes, side in zip(panels, SIDES, strict=True):
        for cluster in clusters(here, given):
            rows = cluster.projection(side)
            counts, seconds = ([row[key] for row in rows] for key in ("count", "seconds"))
            axes.loglog(counts, seconds, "o-", label=cluster.name)
            projection += rows
        title = f"{side} × {side} sites: a projection"
        axes.set(title=title, xlabel="cores or cards", ylabel=f"seconds for {MOMENTS} moments")
    panels[0].legend()
    for row in projection:
        print(
            "{sites:.1e} sites on {count:5} {on:25}{seconds:9.2f} s, {efficiency:.0%}".format(**row)
        )
    data = {"here": dataclasses.asdict(here), "checks": checks, "projection": projection}
    common.record(given.out, "cost_model", data, figure)


if __name__ == "__main__":
    main()
