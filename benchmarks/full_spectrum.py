"""The matrix of moments V_nm on one core, beside KITE's on the same number of sites and moments.

Times are of one sample, without start-up and allocation.
"""

import numpy as np

from benchmarks import common

ENERGIES, BROADENING = np.array([1.0, 2.0, 4.0]), 0.3


def main() -> None:
    options = common.parser(__doc__, kite=True)
    options.add_argument(
        "--cells", type=int, default=512, help="along each side; KITE needs a multiple of 128"
    )
    options.add_argument("--moments", type=int, default=1024)
    given = options.parse_args()
    table = {
        "energies": ENERGIES.tolist(),
        "broadenings": BROADENING,
        "moments": given.moments,
        "method": "full-spectrum",
    }
    job = common.graphene((2 * given.cells, given.cells), conductivity=table)
    seconds: dict[str, list[float]] = {"ours": []}
    for _ in range(given.repeats):
        result = common.run_job(job)
        seconds["ours"].append(result.run.compute_seconds + result.run.build_seconds)
        if given.kite:
            from benchmarks.peers.kite import Kite

            scale = result.job.system.scale()
            kite = Kite(given.kite, (given.cells, given.cells), scale)
            outcome = kite.run(
                "conductivity_dc",
                "Gammaxx",
                direction="xx",
                num_points=10,
                num_moments=given.moments,
            )
            # KITE's matrix is for each present site, with both velocities in units of the bound.
            a = scale.lorentzian(ENERGIES, BROADENING, given.moments)
            traces = (
                np.abs(((a @ outcome.data.real) * a).sum(axis=1))
                * scale.bound**2
                * kite.sites
                * (1 - common.CONCENTRATION)
            )
            common.require_same(
                "KITE", 4 * traces / result.job.geometry.volume, result.conductivity().value, 0.05
            )
            seconds.setdefault("KITE", []).append(outcome.seconds - kite.dos_moments(2).seconds)
    for name, times in seconds.items():
        print(
            f"{name:5} {min(times):6.2f} s (worst {max(times):.2f}), "
            f"{min(times) / min(seconds['ours']):.1f} times ours"
        )
    common.record(
        given.out,
        "full_spectrum",
        {"sites": 2 * given.cells**2, "moments": given.moments, "seconds": seconds},
    )


if __name__ == "__main__":
    main()
