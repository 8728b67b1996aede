"""The time that σ(0) at η = 5 meV takes to reach an error of 1%, on one core, beside KITE's single
shot.

Each sample is a new realisation with one random vector, so the time is a sample's seconds times its
relative variance, over 0.01². All contenders have the same number of sites and moments.
"""

import numpy as np
from scipy import stats

import cpgf_mpi
from benchmarks import common
from cpgf_mpi.quantities.conductivity.base import per_volume

BROADENING, MOMENTS, CELLS = 0.005, 8000, 512


def summarise(values: np.ndarray, seconds: float) -> dict[str, float]:
    """The statistics of some samples, each of which took `seconds`.

    The variance of a few samples is rough, so its 90% interval is given too.
    """
    needed = seconds * values.var(ddof=1) / (0.01 * cpgf_mpi.SIGMA_ZEM) ** 2
    high, low = needed * (len(values) - 1) / stats.chi2.ppf([0.05, 0.95], len(values) - 1)
    summary = {
        "samples": len(values),
        "mean": values.mean(),
        "error": stats.sem(values),
        "sample_seconds": seconds,
    }
    return summary | {"seconds_to_1%": needed, "at_least": low, "at_most": high}


def ours(estimator: str, samples: int) -> dict[str, float]:
    table = {"points": [[0, BROADENING]], "moments": MOMENTS, "estimator": estimator}
    result = common.run_job(
        common.graphene((2 * CELLS, CELLS), run={"realisations": samples}, conductivity=table)
    )
    subtotals = result.case.measurements["conductivity"].samples.subtotals.values()
    values = 2 * per_volume(result.job.system) * np.array([one.total[0] for one in subtotals])
    return summarise(values, (result.run.compute_seconds + result.run.build_seconds) / samples)


def main() -> None:
    options = common.parser(__doc__, kite=True)
    options.add_argument("--samples", type=int, default=40)
    options.add_argument("--kite-samples", type=int, default=8)
    given = options.parse_args()
    rows = {estimator: ours(estimator, given.samples) for estimator in ("symmetric", "product")}
    if given.kite:
        from benchmarks.peers.kite import Kite

        kite = Kite(
            given.kite,
            (CELLS, CELLS),
            cpgf_mpi.Job(
                **common.graphene((2, 2), dos={"energies": 0, "broadenings": 1})
            ).system.scale(),
        )

        def shot(energy: float, broadening: float, moments: int) -> tuple[float, float]:
            keys = {
                "energy": [energy],
                "eta": [broadening],
                "num_moments": [moments],
                "direction": "xx",
            }
            outcome = kite.run("singleshot_conductivity_dc", "SingleShot", **keys)
            return 2 * (1 - common.CONCENTRATION) * float(outcome.data.ravel()[-1]), outcome.seconds

        quiet = common.graphene((2000, 2000), conductivity={"points": [[1.0, 0.3]], "moments": 256})
        common.require_same(
            "KITE",
            np.mean([shot(1.0, 0.3, 256)[0] for _ in range(3)]),
            common.run_job(quiet).conductivity().value,
            0.03,
        )
        values, seconds = np.array(
            [shot(0, BROADENING, MOMENTS) for _ in range(given.kite_samples)]
        ).T
        rows["KITE"] = summarise(values, seconds.min())
    for name, row in rows.items():
        print(
            f"{name:10} σ = {row['mean']:.3f} ± {row['error']:.3f} from {row['samples']} samples "
            f"of {row['sample_seconds']:.3g} s; 1% takes {row['seconds_to_1%']:.3g} s "
            f"({row['at_least']:.3g} to {row['at_most']:.3g}), "
            f"{row['seconds_to_1%'] / rows['symmetric']['seconds_to_1%']:.3g} times the symmetric "
            "estimator's"
        )
    figure, axes = common.panels(1)
    axes.barh(list(rows), [row["seconds_to_1%"] for row in rows.values()], log=True)
    axes.set_xlabel("seconds to an error of 1%")
    common.record(given.out, "time_to_error", rows, figure)


if __name__ == "__main__":
    main()
