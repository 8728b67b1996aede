"""The error bar of σ(0) from one sample of 4000 × 4000 sites: beside the scatter over seeds, and
what it costs.

python -m benchmarks.one_sample scatter [SEEDS]
python -m benchmarks.one_sample cost [REPEATS]
"""

import sys
import time

import numpy as np

import cpgf_mpi

SITES = (4000, 4000)


def curve_of(**run):
    job = cpgf_mpi.Job(
        model={"sites": SITES},
        disorder={"concentration": "0.4%"},
        run=run,
        conductivity={"energies": [0], "broadenings": ["40 meV"]},
    )
    return cpgf_mpi.run(job).conductivity()


def scatter(seeds="60"):
    curves = [curve_of(seed=seed) for seed in range(int(seeds))]
    spread = np.std([curve.value[0] for curve in curves], ddof=1)
    ratios = np.array([curve.error[0] for curve in curves]) / spread
    print(
        f"scatter {spread:.4f} e²/h; error bars are {ratios.mean():.2f} ± {ratios.std():.2f} of it"
    )
    print(f"{np.mean(abs(ratios - 1) <= 0.3):.0%} of them are within 30% of it")


def cost(repeats="7"):
    seconds = {True: [], False: []}
    for _ in range(int(repeats)):
        for blocks, times in seconds.items():
            started = time.perf_counter()
            curve_of(spatial_blocks=blocks)
            times.append(time.perf_counter() - started)
    print(f"with blocks {min(seconds[True]):.3f} s, without {min(seconds[False]):.3f} s")


if __name__ == "__main__":
    {"scatter": scatter, "cost": cost}[sys.argv[1]](*sys.argv[2:])
