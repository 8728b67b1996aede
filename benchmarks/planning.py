"""What `cpgf plan` predicts beside what `cpgf run` takes, and the share of a run that checkpoints
cost.
"""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import cpgf_mpi
from benchmarks import common
from cpgf_mpi.runner.execute.clock import DEFAULT_INTERVAL

MODEL = "model = {{ sites = [{}, {}] }}\ndisorder = {{ concentration = 0.004 }}\n"
JOBS = {
    "full spectrum, 2.5e5 sites": MODEL.format(500, 500)
    + 'conductivity = { points = [[0, 0.06]], method = "full-spectrum" }',
    "σ(0.1 eV), 1.6e7 sites": MODEL.format(4000, 4000)
    + "conductivity = { points = [[0.1, 0.02]] }",
    "DOS, 4e8 sites": MODEL.format(20000, 20000) + "dos = { energies = 0, broadenings = 0.05 }",
}
BILLION = MODEL.format(31624, 31624) + "dos = { energies = 0, broadenings = 0.01 }"


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--ranks", type=int, default=2)
    options.add_argument("--launcher", default=f"{shlex.quote(common.MPIEXEC)} -n {{ranks}}")
    given = options.parse_args()
    cpgf, launcher = (
        [sys.executable, "-m", "cpgf_mpi"],
        shlex.split(given.launcher.format(ranks=given.ranks)),
    )
    rows = []
    with tempfile.TemporaryDirectory(dir=".") as folder:
        job, output = Path(folder, "job.toml"), Path(folder, "r.h5")
        for name, text in JOBS.items():
            job.write_text(text)
            plan = json.loads(
                subprocess.check_output(
                    [*cpgf, "plan", job, "--ranks", str(given.ranks), "--format", "json"]
                )
            )
            subprocess.run(
                [*launcher, *cpgf, "run", job, "-o", output, "--overwrite"],
                capture_output=True,
                check=True,
            )
            run = cpgf_mpi.load_result(output).run
            seconds = run.compute_seconds + run.build_seconds
            rows.append(
                {
                    "job": name,
                    "seconds": [plan["seconds"], seconds],
                    "bytes": [plan["rank_bytes"], run.peak_bytes],
                }
            )
            memory = f"{plan['rank_bytes'] / 1e6:.0f}/{run.peak_bytes / 1e6:.0f} MB"
            print(
                f"{name:28} planned/taken: {plan['seconds']:.1f}/{seconds:.1f} s, {memory}",
                flush=True,
            )
        job.write_text(BILLION)
        stopped = [
            *launcher,
            *cpgf,
            "run",
            job,
            "-o",
            output.with_stem("billion"),
            "--time-limit",
            "00:00:00",
        ]
        for _ in range(2):  # the second save also replaces the first
            assert (
                subprocess.run(stopped, capture_output=True, check=False).returncode
                == cpgf_mpi.StoppedEarly.exit_status
            )
        save = cpgf_mpi.load_result(output.with_stem("billion")).run.checkpoint_seconds / 2
    print(
        f"a checkpoint of 1e9 sites takes {save:.1f} s, {save / DEFAULT_INTERVAL:.1%} of the "
        "default interval"
    )
    common.record(given.out, "planning", {"jobs": rows, "save_seconds": save})


if __name__ == "__main__":
    main()
