"""The `cpgf` program. It starts MPI before it imports the rest, so that ranks share the imports."""

import contextlib
import gc
import sys

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.parallel import imports
from cpgf_mpi.parallel.launcher import launched_size, launched_world
from cpgf_mpi.runner.execute.signals import catching_signals

_NEEDED_BY_RANKS = ("cpgf_mpi.cli.main", "cpgf_mpi.runner.execute.run")


def program() -> int:
    """Run `main` in a process that does nothing else, and return its exit status.

    The objects that imports make live to the end, so looking for garbage among them is wasted.
    """
    gc.set_threshold(200_000)
    with contextlib.ExitStack() as held:
        if sys.argv[1:2] == ["run"]:
            signals = held.enter_context(catching_signals())
            _import_on_all_ranks()
            if not signals.received:  # else the run must find it, and stop with a checkpoint
                held.close()
        from cpgf_mpi.cli.main import main

        status = main()
    gc.freeze()
    return status


def _import_on_all_ranks() -> None:
    size = launched_size()
    if size is not None and size < imports.FEWEST_RANKS:
        return
    with contextlib.suppress(InputError):  # the command meets it again, and reports it
        world = launched_world()
        if world and world.Get_size() >= imports.FEWEST_RANKS:
            imports.import_together(world, _NEEDED_BY_RANKS)
