"""Strong and weak scaling of the DOS, split into compute, halo and reduction time.

Launch it on the most ranks wanted: `mpirun -n 8 python -m benchmarks.scaling`. Smaller counts use
the first ranks while the rest sleep. Beside the default depth runs `halo_steps = 1`, and a control
in which every rank has a lattice of its own, which shows what the machine itself loses when it is
full. With `--threads`, on one node and with `mpirun --bind-to none`, the first rank also runs alone
with as many threads.

The contenders take turns, 64 steps at a time. A shared machine slows some turns, and a strip waits
for its slowest neighbour, so the best turn and the median turn are both given.
"""

import time
from typing import Any

import numpy as np
from mpi4py import MPI

import cpgf_mpi
from benchmarks import common
from cpgf_mpi.engines.cpu.backend import CpuBackend
from cpgf_mpi.estimates.samples import Label
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.check.network import exchange_seconds
from cpgf_mpi.runner.execute.sample_loop import SampleLoop
from cpgf_mpi.runner.layout.choice import lay_out
from cpgf_mpi.runner.layout.machine import Machine
from cpgf_mpi.runner.layout.work import tasks_of

VARIANTS = ("default", "halo_steps = 1", "no halos")
THREADED = ("threads", "threads, halo_steps = 1")
WORLD = MPI.COMM_WORLD
STEPS = 64


class Contender:
    """A lattice on some cores. Every rank of the world must make it, and take its turns."""

    def __init__(self, kind: str, variant: str, cores: int, width: int, rows: int) -> None:
        rows *= cores if kind == "weak" else 1
        ranks, threads = (1, cores) if variant in THREADED else (cores, 1)
        self.facts = {
            "kind": kind,
            "variant": variant,
            "cores": cores,
            "ranks": ranks,
            "threads": threads,
            "width": width,
            "rows": rows,
        }
        self.turns: list[list[float]] = []
        self.team, self.loop = Team(WORLD.Split(WORLD.rank < ranks)), None
        if WORLD.rank < ranks:
            team, rows = (
                (Team(), rows // ranks // 2 * 2) if variant == "no halos" else (self.team, rows)
            )
            run = {"halo_steps": 1} if "halo_steps = 1" in variant else {}
            job = cpgf_mpi.Job(
                **common.graphene((width, rows), run=run, dos={"energies": 0, "broadenings": 1e-4})
            )
            machine = Machine(team.size, 1, 1e30, "", CpuBackend()).with_threads(threads)
            (task,) = tasks_of(job, job.estimators())
            self.loop = SampleLoop(lay_out(task, machine, 1), team)
            self.loop.start([Label(0, 0, 0)])
            self.loop.advance(1)
            self.facts["depth"] = self.loop.layout.setup.depth

    def take_turn(self) -> None:
        if loop := self.loop:
            self.team.largest(0)
            loop.stopwatch.seconds.clear()
            first, started = loop.cursor.step, time.perf_counter()
            loop.advance(
                0.5 * (STEPS - 0.5) * loop.work.ensemble.geometry.orbitals_in_all / loop.team.size
            )
            times = self.team.largest(
                time.perf_counter() - started,
                loop.stopwatch.seconds["halo"],
                loop.stopwatch.seconds["reduction"],
            )
            self.turns.append([seconds / (loop.cursor.step - first) for seconds in times])
        barrier = WORLD.Ibarrier()
        while not barrier.Test():
            time.sleep(0.002)

    def summary(self) -> dict[str, Any]:
        """The contender's facts and rate, with the seconds of one step."""
        seconds, halo, reduction = min(self.turns)
        median = float(np.median([turn[0] for turn in self.turns]))
        rate = 2 * self.facts["width"] * self.facts["rows"] / seconds
        return self.facts | {
            "seconds": seconds,
            "halo": halo,
            "reduction": reduction,
            "median": median,
            "rate": rate,
        }


def wire() -> dict[str, float]:
    """The latency and the bandwidth of a halo exchange among all ranks."""
    size = 1 << 19
    seconds = [0.0, 0.0]
    if WORLD.size > 1:
        seconds = [exchange_seconds(Team(WORLD), count)[0] for count in (1, size)]
    return {"latency": seconds[0], "bandwidth": 2 * 4 * size / max(seconds[1] - seconds[0], 1e-9)}


def report(rows: list[dict[str, Any]]) -> Any:
    print(f"{'':31} cores  ms a step: compute     halo   reduce    1e9/s  efficiency: best median")
    for row in rows:
        first = next(
            other
            for other in rows
            if (other["kind"], other["variant"]) == (row["kind"], row["variant"])
        )
        row["efficiency"] = row["rate"] / row["cores"] / (first["rate"] / first["cores"])
        row["median_efficiency"] = (
            row["efficiency"] * row["seconds"] / row["median"] * first["median"] / first["seconds"]
        )
        parts = row["seconds"] - row["halo"] - row["reduction"], row["halo"], row["reduction"]
        print(
            f"{row['kind']:7}{row['variant']:24} {row['cores']:5} {'':10}"
            + "".join(f"{1e3 * part:9.3f}" for part in parts),
            f"{row['rate'] / 1e9:8.1f} {row['efficiency']:17.0%} {row['median_efficiency']:6.0%}",
        )
    figure, panels = common.panels(2)
    counts = sorted({row["cores"] for row in rows})
    for axes, kind in zip(panels, ("strong", "weak"), strict=True):
        for variant in dict.fromkeys(row["variant"] for row in rows):
            rates = [
                row["rate"] / 1e9
                for row in rows
                if (row["kind"], row["variant"]) == (kind, variant)
            ]
            axes.plot(counts, rates, "o-", label=variant)
            if variant == "default":
                axes.plot(
                    counts, [rates[0] * ranks / counts[0] for ranks in counts], "k:", label="ideal"
                )
        axes.set(
            title=f"{kind} scaling",
            xlabel="cores",
            ylabel="$10^9$ site-moments a second",
            xticks=counts,
            ylim=0,
        )
    panels[0].legend()
    return figure


def main() -> None:
    options = common.parser(__doc__)
    options.set_defaults(repeats=20)
    powers = [2**power for power in range(WORLD.size.bit_length())]
    options.add_argument(
        "--ranks", type=int, nargs="+", default=powers, help="efficiency is relative to the first"
    )
    options.add_argument("--threads", action="store_true", help="also try threads for ranks")
    options.add_argument("--width", type=int, default=12000, help="sites along a row")
    options.add_argument(
        "--rows", type=int, default=4000, help="in all (strong), or for each rank (weak)"
    )
    given = options.parse_args()
    if max(given.ranks) > WORLD.size:
        raise SystemExit(f"launch this on {max(given.ranks)} ranks")
    rows = []
    for kind in ("strong", "weak"):
        field = [
            Contender(kind, variant, ranks, given.width, given.rows)
            for variant in VARIANTS + (THREADED if given.threads else ())
            for ranks in given.ranks
        ]
        for _ in range(given.repeats):
            for contender in field:
                contender.take_turn()
        rows += [contender.summary() for contender in field if WORLD.rank == 0]
        del field
    exchange = wire()
    if WORLD.rank == 0:
        figure = report(rows)
        common.record(given.out, "scaling", {"rows": rows, "exchange": exchange}, figure)


if __name__ == "__main__":
    main()
