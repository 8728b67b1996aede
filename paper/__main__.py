"""Runs the reduced jobs, on all ranks, and draws the figures. Repeating the command resumes it."""

import argparse
import sys
from pathlib import Path

import cpgf_mpi
from cpgf_mpi.cli.terminal import logging_to_terminal, progress_display, say
from cpgf_mpi.parallel.launcher import launched_rank, launched_world
from paper import reduced

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("--out", type=Path, default=Path("out/paper"))
folder, world, results = options.parse_args().out, launched_world(), {}

for name, job in reduced.jobs().items():
    if launched_rank() == 0:
        say(f"\n== {name}")
    try:
        with logging_to_terminal(), progress_display() as progress:
            results[name] = cpgf_mpi.run(job, folder / f"{name}.h5", comm=world, progress=progress)
    except cpgf_mpi.CpgfError as error:
        if launched_rank() == 0:
            say(str(error))
        sys.exit(error.exit_status)

if launched_rank() == 0:
    from paper import figures, values

    figures.draw_all(results, folder)
    (folder / "values.md").write_text(values.tables(results), encoding="utf-8")
    say(f"\nthe figures and values.md are in {folder}")
