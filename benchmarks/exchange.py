"""Times the exchange of halos between the ranks that it is launched on, and prints its latency and bandwidth."""

import json
import time

import numpy as np

from cpgf_mpi.parallel.halos import Exchange
from cpgf_mpi.parallel.launcher import launched_world
from cpgf_mpi.parallel.team import Team


def main() -> None:
    team, seconds = Team(launched_world()), []
    for size in (1, 1 << 20):
        rows, times = np.ones(size, np.float32), []
        for _ in range(200):
            started = time.perf_counter()
            Exchange(team, True, rows, rows).wait()
            times.append(time.perf_counter() - started)
        seconds.append(float(np.median(times)))
    if team.is_root:
        print(json.dumps({"latency": seconds[0], "bandwidth": 2 * rows.nbytes / (seconds[1] - seconds[0])}))


if __name__ == "__main__":
    main()
