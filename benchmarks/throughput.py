"""Throughput and peak memory on one core, by size and precision, beside limits and peers."""

import importlib.util
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import cpgf_mpi
from benchmarks import common, limits
from benchmarks.peers import sparse

ENERGIES, BROADENING = np.array([-2.0, 1.0, 2.7, 5.0]), 0.2
TABLES = {
    "DOS": lambda count: {"dos": {"energies": 0, "broadenings": 1, "moments": count}},
    "σ(0)": lambda count: {
        "conductivity": {"points": [[0, 1]], "moments": count, "method": "single-energy"}
    },
    "σ(E)": lambda count: {
        "conductivity": {"points": [[0.1, 1]], "moments": count, "method": "single-energy"}
    },
}
Race = Callable[[], tuple[float, float | None]]
"""A function that times one run, and gives site-moments a second and, if known, bytes a site."""


def _job(quantity: str, side: int, precision: str, moments: int) -> dict[str, Any]:
    return common.graphene((side, side), run={"precision": precision}, **TABLES[quantity](moments))


def ours(quantity: str, side: int, precision: str, moments: int, interpreter: int) -> Race:
    def race() -> tuple[float, float]:
        run = common.run_job(_job(quantity, side, precision, moments)).run
        return side**2 * moments / run.compute_seconds, (run.peak_bytes - interpreter) / side**2

    return race


def peers(kite_folder: Path | None, side: int) -> dict[str, Race]:
    """The races of the peers that are installed, each checked against our DOS first."""
    table = {"energies": ENERGIES, "broadenings": BROADENING}
    reference = cpgf_mpi.run(cpgf_mpi.Job(**common.graphene((3 * side, 3 * side), dos=table)))
    tolerance = max(0.03, 30 / side)  # a smaller lattice is noisier
    assert reference is not None
    scale, expected = reference.job.system.scale(), reference.dos()
    count = int(expected.moments[0])
    values, _ = sparse.dos(side, scale, count, ENERGIES, BROADENING)
    common.require_same("scipy", values, expected.value, tolerance)

    def scipy_race() -> tuple[float, None]:
        _, seconds = sparse.dos(2 * side, scale, 100, ENERGIES, 1)
        return (2 * side) ** 2 * 100 / seconds, None

    races: dict[str, Race] = {"scipy": scipy_race}
    if importlib.util.find_spec("pybinding"):
        from benchmarks.peers import pybinding

        flake = pybinding.Graphene(side, scale)
        values, count, _ = flake.dos(ENERGIES, 0.2)
        common.require_same(
            "pybinding", values, reference.dos(moments=count, kernel="jackson").value, tolerance
        )

        def pybinding_race() -> tuple[float, None]:
            (_, few, short), (_, many, long) = flake.dos(ENERGIES, 2.0), flake.dos(ENERGIES, 0.1)
            return flake.sites * pybinding.BATCH * (many - few) / (long - short), None

        races["pybinding"] = pybinding_race
    if kite_folder:
        from benchmarks.peers.kite import Kite

        kite = Kite(kite_folder, (2048, 2048), scale)
        common.require_same(
            "KITE",
            2 * (1 - common.CONCENTRATION) * kite.dos(ENERGIES, BROADENING),
            expected.value,
            tolerance,
        )

        def kite_race() -> tuple[float, float]:
            rate, peak = kite.dos_rate(300)
            return rate, peak / kite.sites

        races["KITE"] = kite_race
    return races


def main() -> None:
    options = common.parser(__doc__, kite=True)
    options.add_argument(
        "--sides",
        type=int,
        nargs="+",
        default=[1000, 3162, 10000],
        help="the sides of our lattices",
    )
    options.add_argument(
        "--peer-side", type=int, default=1000, help="the size of scipy's and pybinding's lattices"
    )
    options.add_argument("--precisions", nargs="+", default=["single", "double"])
    options.add_argument("--quantities", nargs="+", default=list(TABLES), choices=list(TABLES))
    options.add_argument(
        "--moments", type=int, default=1024, help="for the DOS; half as many for σ"
    )
    given = options.parse_args()
    races = {
        ("arithmetic", 0, one): (
            lambda one=one: (limits.arithmetic_rate(_job("DOS", 2, one, 2)), None)
        )
        for one in given.precisions
    }
    races |= {
        (name, 0, "single"): race for name, race in peers(given.kite, given.peer_side).items()
    }
    for precision in given.precisions:
        for quantity in given.quantities:
            count = given.moments if quantity == "DOS" else given.moments // 2
            interpreter = common.interpreter_bytes(_job(quantity, 2, precision, count))
            for side in given.sides:
                races[quantity, side, precision] = ours(
                    quantity, side, precision, count, interpreter
                )
    timings = [{key: race() for key, race in races.items()} for _ in range(given.repeats)]
    rows = [
        {"what": what, "sites": side**2, "precision": precision, "bytes_a_site": timings[0][key][1]}
        | {"rate": max(one[key][0] for one in timings), "rates": [one[key][0] for one in timings]}
        for key in races
        for what, side, precision in [key]
    ]
    bandwidth = max(limits.memory_bandwidth() for _ in range(given.repeats))
    report(rows, bandwidth)
    common.record(
        given.out, "throughput", {"memory_bandwidth": bandwidth, "rows": rows}, draw(rows)
    )


def report(rows: list[dict[str, Any]], bandwidth: float) -> None:
    print(
        f"{'':10} {'sites':>8} {'precision':>10} {'1e9 site-moments/s':>19} {'worst':>6} "
        f"{'bytes a site':>13}"
    )
    for row in rows:
        sites, size = (
            f"{row['sites']:.0e}" if row["sites"] else "",
            f"{row['bytes_a_site']:.2f}" if row["bytes_a_site"] else "",
        )
        rates = f"{row['rate'] / 1e9:19.2f} {min(row['rates']) / 1e9:6.2f}"
        print(f"{row['what']:10} {sites:>8} {row['precision']:>10} {rates} {size:>13}")
    print(
        f"memory: {bandwidth / 1e9:.1f} GB/s, which holds one step a memory pass to "
        f"{bandwidth / 4e9:.1f}e9 site-moments/s"
    )
    largest = max(
        (row for row in rows if row["what"] == "DOS" and row["precision"] == rows[0]["precision"]),
        key=lambda row: row["sites"],
    )
    for row in rows:
        if not row["sites"] and row["precision"] == largest["precision"]:
            print(
                f"DOS on {largest['sites']:.0e} sites / {row['what']}: "
                f"{largest['rate'] / row['rate']:.2f}"
            )


def draw(rows: list[dict[str, Any]]) -> Any:
    figure, (speed, memory) = common.panels(2)
    for colour, quantity in enumerate(TABLES):
        for precision, line in (("single", "o-"), ("double", "s:")):
            some = [row for row in rows if (row["what"], row["precision"]) == (quantity, precision)]
            sites, style = (
                [row["sites"] for row in some],
                {"color": f"C{colour}", "label": f"{quantity}, {precision}"},
            )
            speed.loglog(sites, [row["rate"] for row in some], line, **style)
            memory.semilogx(sites, [row["bytes_a_site"] for row in some], line, **style)
    for row in (row for row in rows if not row["sites"] and row["precision"] == "single"):
        speed.axhline(row["rate"], color="0.5", linewidth=0.7)
        speed.annotate(
            f"{row['what']} (DOS)",
            (0.02, row["rate"]),
            xycoords=("axes fraction", "data"),
            va="bottom",
            fontsize=7,
        )
    speed.set(
        xlabel="sites", ylabel="site-moments a second", ylim=(None, 1.5 * speed.get_ylim()[1])
    )
    memory.set(xlabel="sites", ylabel="bytes a site", ylim=(0, 35))
    memory.legend(ncols=2, fontsize=7)
    return figure


if __name__ == "__main__":
    main()
