"""Strong and weak scaling of the DOS, split into compute, halo and reduction time.

Beside the default depth runs `halo_steps = 1`, and a control in which every rank has a lattice of its
own and sends no halos. The control shows what the machine itself loses when all its cores are busy.
"""

import sys
from pathlib import Path
from typing import Any

from benchmarks import common

VARIANTS = ("default", "halo_steps = 1", "no halos")


def measure(kind: str, variant: str, ranks: int, given: Any) -> dict[str, Any]:
    rows = given.rows * ranks if kind == "weak" else given.rows
    settings = {"halo_steps": 1} if variant == "halo_steps = 1" else {}
    if variant == "no halos":
        rows, settings = 2 * max(rows // ranks // 2, 1), {"groups": ranks, "realisations": ranks}
    moments = given.moments // 8 if variant == "halo_steps = 1" else given.moments
    job = common.graphene((given.width, rows), run=settings, dos={"energies": 0, "broadenings": 1, "moments": moments})
    run = common.run_job(job, given.launcher.format(ranks=ranks)).run
    sites = given.width * rows * (ranks if variant == "no halos" else 1)
    return {
        **{"kind": kind, "variant": variant, "ranks": ranks, "width": given.width, "rows": rows, "moments": moments},
        **{"depth": run.halo_steps, "seconds": run.compute_seconds, "halo": run.halo_seconds},
        **{"reduction": run.reduction_seconds, "rate": sites * moments / run.compute_seconds},
    }


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--ranks", type=int, nargs="+", default=[1, 2], help="efficiency is relative to the first")
    options.add_argument("--kinds", nargs="+", default=["strong", "weak"], choices=["strong", "weak"])
    options.add_argument("--launcher", default=f"{Path(sys.executable).with_name('mpirun')} -bind-to core -n {{ranks}}")
    options.add_argument("--width", type=int, default=20000, help="sites along a row")
    options.add_argument("--rows", type=int, default=4000, help="in all (strong), or for each rank (weak)")
    options.add_argument("--moments", type=int, default=1536)
    given = options.parse_args()
    runs = [(kind, variant, ranks) for kind in given.kinds for variant in VARIANTS for ranks in given.ranks]
    repeats = [[measure(*run, given) for run in runs] for _ in range(given.repeats)]
    rows = [
        min(tries, key=lambda row: row["seconds"]) | {"all_seconds": [row["seconds"] for row in tries]}
        for tries in zip(*repeats, strict=True)
    ]
    print(
        f"{'':22} {'ranks':>6} {'seconds':>8} {'compute':>8} {'halo':>7} {'reduce':>7} {'1e9/s':>7} {'efficiency':>11}"
    )
    for row in rows:
        first = next(other for other in rows if (other["kind"], other["variant"]) == (row["kind"], row["variant"]))
        row["efficiency"] = row["rate"] / row["ranks"] / (first["rate"] / first["ranks"])
        print(
            f"{row['kind']:7}{row['variant']:15} {row['ranks']:6} {row['seconds']:8.2f} "
            f"{row['seconds'] - row['halo'] - row['reduction']:8.2f} {row['halo']:7.3f} {row['reduction']:7.3f} "
            f"{row['rate'] / 1e9:7.1f} {row['efficiency']:11.0%}"
        )
    figure, panels = common.panels(2)
    for axes, kind in zip(panels, ("strong", "weak"), strict=True):
        for variant in VARIANTS:
            some = [row for row in rows if (row["kind"], row["variant"]) == (kind, variant)]
            axes.plot([row["ranks"] for row in some], [row["rate"] / 1e9 for row in some], "o-", label=variant)
        per_rank = rows[0]["rate"] / 1e9 / rows[0]["ranks"]
        axes.plot(given.ranks, [per_rank * ranks for ranks in given.ranks], "k:", label="ideal")
        axes.set(
            title=f"{kind} scaling", xlabel="ranks", ylabel="$10^9$ site-moments a second", xticks=given.ranks, ylim=0
        )
    panels[0].legend()
    common.record(given.out, "scaling", {"rows": rows}, figure)


if __name__ == "__main__":
    main()
