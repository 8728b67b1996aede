"""What the benchmarks share: running a job in a fresh process, and recording figures with their
machine.
"""

import argparse
import importlib.metadata
import json
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import psutil
from matplotlib.figure import Figure
from threadpoolctl import threadpool_info

import cpgf_mpi
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.thermal import filling_moment
from cpgf_mpi.plotting.style import PANEL_INCHES, STYLE
from cpgf_mpi.quantities.conductivity import kubo

mpl.rcParams.update(STYLE)

CONCENTRATION = 0.004
ONE_THREAD = {
    **os.environ,
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
"""The launcher of this Python's environment, or else the one on the PATH."""
_CHILD = """
import json, sys, cpgf_mpi
result = cpgf_mpi.run(cpgf_mpi.Job(**json.load(open(sys.argv[1]))), comm=comm)
if result:
    cpgf_mpi.save_result(result, sys.argv[2])
"""
"""The program that runs a job. It may run in another version, so it uses only public names."""
_ALONE = "comm = None"
_ON_RANKS = "from cpgf_mpi.parallel.launcher import launched_world; comm = launched_world()"


def parser(description: str | None, kite: bool = False) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    options.add_argument(
        "--out", type=Path, default=Path("out/benchmarks"), help="where data and plots go"
    )
    options.add_argument(
        "--repeats",
        type=int,
        default=3,
        help="contenders take turns this often; the best time counts",
    )
    if kite:
        options.add_argument(
            "--kite", type=Path, help="KITE's source folder, with the program in build/KITEx"
        )
    return options


def graphene(sites: tuple[int, int], **tables: Any) -> dict[str, Any]:
    """The job of the paper's model."""
    return {
        "model": {"sites": sites},
        "disorder": {"kind": "vacancies", "concentration": CONCENTRATION},
        **tables,
    }


def run_job(
    job: dict[str, Any], launcher: str = "", checkout: Path | None = None
) -> cpgf_mpi.Result:
    """Run a job in a process of its own, so that its peak memory is its own.

    It has one thread unless the job asks for more. `checkout` is another version's folder.
    """
    if checkout and not (checkout / "cpgf_mpi").is_dir():  # the installed version would run
        raise SystemExit(f"{checkout} has no folder cpgf_mpi; give the top folder of a checkout")
    program = (_ON_RANKS if launcher else _ALONE) + _CHILD
    # The working folder is one that all nodes see.
    with tempfile.TemporaryDirectory(dir=Path.cwd()) as folder:
        source, output = Path(folder, "job.json"), Path(folder, "result.h5")
        source.write_text(json.dumps(job))
        command = [*shlex.split(launcher), sys.executable, "-c", program, source, output]
        done = subprocess.run(
            command, cwd=checkout, env=ONE_THREAD, capture_output=True, text=True, check=False
        )
        if done.returncode:
            raise SystemExit(done.stderr)
        return cpgf_mpi.load_result(output)


def interpreter_bytes(tiny_job: dict[str, Any], checkout: Path | None = None) -> int:
    """The peak memory of a job without its lattice, once the code is compiled."""
    run_job(tiny_job, checkout=checkout)
    return run_job(tiny_job, checkout=checkout).run.peak_bytes


def require_same(name: str, theirs: Any, ours: Any, tolerance: float) -> float:
    """A peer is timed only once it gives our answer. Returns the largest relative difference."""
    difference = float(np.max(np.abs(np.asarray(theirs) / np.asarray(ours) - 1)))
    if not difference <= tolerance:
        raise SystemExit(f"{name} gives {theirs}, and we give {ours}")
    print(f"{name} agrees with us to {100 * difference:.2g}%", flush=True)
    return difference


def hall_sum(matrix: Floats, scale: Scale, energies: Floats, broadening: float) -> Floats:
    """Ω / g_s times the Hall conductivity at 0 K, by our formula from a peer's moments."""
    curvature = kubo.curvature(matrix, scale, kubo.hall_kernel, broadening)
    excess = scale.nodes(len(matrix)) - energies[:, None]
    return 2 * np.pi * filling_moment(excess, 0.0, broadening, 0) @ curvature


def panels(count: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(PANEL_INCHES[0] * count, PANEL_INCHES[1]))
    return figure, figure.subplots(1, count)


def record(out: Path, name: str, data: dict[str, Any], figure: Figure | None = None) -> None:
    out.mkdir(parents=True, exist_ok=True)
    (out / f"{name}.json").write_text(json.dumps({"machine": _machine(), **data}, indent=1))
    if figure:
        figure.savefig(out / f"{name}.png", dpi=130)
    print(f"wrote {out / name}.json" + (" and .png" if figure else ""))


def _machine() -> dict[str, Any]:
    cpuinfo = Path("/proc/cpuinfo")
    names = (
        [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        if cpuinfo.exists()
        else []
    )
    wanted = {"cpgf-mpi", "numpy", "numba", "scipy", "mpi4py", "mpich", "openmpi", "pybinding-dev"}
    found = {
        package.name.replace("_", "-"): package.version
        for package in importlib.metadata.distributions()
    }
    return {
        "processor": names[0].split(":")[1].strip() if names else platform.processor(),
        "cores": os.cpu_count(),
        "memory_bytes": psutil.virtual_memory().total,
        "blas": [
            f"{one['internal_api']} {one['version']} {one.get('architecture')}"
            for one in threadpool_info()
        ],
        "versions": {"python": platform.python_version()}
        | {name: found[name] for name in sorted(wanted & set(found))},
    }
