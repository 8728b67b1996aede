"""The SLURM templates, run with scripts in the place of SLURM's commands."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support.runs import ENVIRONMENT, MPIEXEC, ROOT, SMALL_JOB

TEMPLATES = ROOT / "jobs/slurm"
NOTING = '#!/bin/bash\necho "$(basename "$0") $*" >> calls\n'
LAUNCHING = f"""{NOTING}
while [[ $1 == --* ]]; do [[ $1 == --ntasks=* ]] && ranks=${{1#*=}}; shift; done
exec "{MPIEXEC}" -n "$ranks" "$@"
"""


def submit(name, folder, srun, **variables):
    """Returns the lines that were printed, and SLURM's commands as they were called."""
    python = f'#!/bin/sh\nexec "{sys.executable}" "$@"\n'
    scripts = {"srun": srun, "sbatch": NOTING, "python": python}
    scripts["cpgf"] = python.replace('"$@"', '-m cpgf_mpi "$@"')
    for command, text in scripts.items():
        Path(folder, command).write_text(text)
        Path(folder, command).chmod(0o755)
    (folder / "job.toml").write_text(SMALL_JOB)
    environment = ENVIRONMENT | variables | {"PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}
    printed = subprocess.check_output(
        ["bash", TEMPLATES / f"{name}.sbatch"], cwd=folder, env=environment, text=True, timeout=240
    )
    return printed.splitlines(), (folder / "calls").read_text().splitlines()


@pytest.mark.parametrize("name", ["array", "gpu", "large", "requeue"])
def test_srun_is_told_the_cores_of_a_rank_and_the_librarys_protocol(name, tmp_path):
    """SLURM 22.05 and 23.02 do not hand the cores on by themselves."""
    assert "#SBATCH --cpus-per-task=" in (TEMPLATES / f"{name}.sbatch").read_text()
    _, calls = submit(name, tmp_path, NOTING, SLURM_CPUS_PER_TASK="12")
    is_open_mpi = "Open MPI" in subprocess.getoutput(
        f"{sys.executable} -m mpi4py --mpi-lib-version"
    )
    assert f"--mpi={'pmix' if is_open_mpi else 'pmi2'} --cpus-per-task=12 cpgf run" in calls[-1]


def test_the_scaling_template_ends_with_a_table_and_a_plot(tmp_path):
    sizes = {"WIDTH": "40", "STRONG_ROWS": "40", "WEAK_ROWS": "20", "MOMENTS": "32"}
    job = {"SLURM_NTASKS": "2", "SLURM_JOB_NUM_NODES": "2"}
    printed, calls = submit("scaling", tmp_path, LAUNCHING, **sizes, **job)
    assert "--cpus-per-task=1 --nodes=2 --ntasks=2 --ntasks-per-node=1" in calls[-1]
    with (tmp_path / "scaling.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["kind"], row["ranks"], row["rows"]) for row in rows] == [
        ("strong", "1", "40"),
        ("strong", "2", "40"),
        ("weak", "1", "20"),
        ("weak", "2", "40"),
    ]
    assert [row["efficiency"] for row in rows[::2]] == ["1.000", "1.000"]
    assert [line.split() for line in printed[1:]] == [list(row.values()) for row in rows]
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_each_restart_of_a_requeued_job_has_a_step_number_of_its_own(tmp_path):
    _, calls = submit("requeue", tmp_path, NOTING, SLURM_RESTART_COUNT="2")
    assert ["cpgf run" in call for call in calls] == [False, False, True]
