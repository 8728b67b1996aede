"""Runs the paper's jobs, on all ranks, and draws the figures. Repeating the command resumes it."""

import argparse
import sys
from pathlib import Path

import cpgf_mpi
from cpgf_mpi.cli.terminal import logging_to_terminal, progress_display, say
from cpgf_mpi.parallel.launcher import launched_rank, launched_world
from paper.jobs import RECIPES

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--full", action="store_true", help="at the sizes in jobs/paper")
options.add_argument("--device", choices=["cpu", "gpu"], default="cpu")
options.add_argument(
    "--only", nargs="*", choices=list(RECIPES), default=list(RECIPES), help="the jobs to run"
)
options.add_argument("--out", type=Path, help="by default out/paper, or out/paper-full")
given, world = options.parse_args(), launched_world()
folder = given.out or Path("out/paper-full" if given.full else "out/paper")

for name in given.only:
    if launched_rank() == 0:
        say(f"\n== {name}")
    job = RECIPES[name].full() if given.full else RECIPES[name].reduced()
    try:
        with logging_to_terminal(), progress_display() as progress:
            output = folder / f"{name}.h5"
            cpgf_mpi.run(job, output, comm=world, device=given.device, progress=progress)
    except cpgf_mpi.CpgfError as error:
        if launched_rank() == 0:
            say(str(error))
        sys.exit(error.exit_status)

if launched_rank() == 0:
    from paper import report

    waiting = report.write(folder)
    say(f"\nthe figures and values.md are in {folder}")
    if waiting:
        say(f"these still lack results: {', '.join(waiting)}")
