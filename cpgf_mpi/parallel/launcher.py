"""Finding the ranks that a launcher started."""

import os
import sys
import time
from typing import TYPE_CHECKING

from cpgf_mpi.base.errors import InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# SLURM_NTASKS and SLURM_PROCID alone prove nothing, since a serial command in a batch script has
# them too.
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = (
    "OMPI_COMM_WORLD_RANK",
    "PMI_RANK",
    "PMI_ID",
    "PMIX_RANK",
    "MV2_COMM_WORLD_RANK",
    "PALS_RANKID",
    "ALPS_APP_PE",
)


def _first_number(names: tuple[str, ...]) -> int | None:
    return next(
        (int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), None
    )


def _typed_in_slurm_shell() -> bool:
    """Whether this command was typed in the shell of `srun --pty`, and not launched as a rank.

    That shell hands its step's variables down to its commands. Such a command has the terminal,
    which a launcher would not hand down, and a process group of its own, which a script that srun
    started would not give it.
    """
    if "SLURM_PTY_PORT" not in os.environ or not os.isatty(0):
        return False
    return os.getpgrp() != _first_number(("SLURM_TASK_PID",))


def launched_rank() -> int:
    """This process's rank according to its launcher, without starting MPI; 0 if there is none."""
    in_step = ("SLURM_PROCID",) if "SLURM_STEP_NUM_TASKS" in os.environ else ()
    return _first_number(_RANKS + in_step) or 0


def launched_size() -> int | None:
    """How many ranks the launcher says that it started, if it says."""
    return _first_number(_SIZES)


def launched_world() -> "Intracomm | None":
    """MPI's world if a launcher started this process; else None, and MPI is never loaded."""
    size = launched_size()
    if size == 1 or _typed_in_slurm_shell() or (size is None and _first_number(_RANKS) is None):
        return None
    if size and size > (os.cpu_count() or size) and os.environ.get("MPI_LOCALNRANKS") == str(size):
        # Without this, MPICH's waiting ranks starve the rest.
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")
    world = _start_mpi()
    if world.Get_size() == 1 and (size or launched_rank()):
        raise InputError(
            f"the launcher started {size or 'several'} processes, but each is alone in its MPI "
            f"world: the launcher does not match the MPI library ({library_name()}). {_remedy()}"
        )
    return world


def library_name() -> str:
    """The name and version of the MPI library, which must be loaded but need not be started."""
    from mpi4py import MPI

    words = MPI.Get_library_version().splitlines()[0].strip("\0").partition(",")[0].split()
    return " ".join(word for word in words if word != "Version:")


def _start_mpi() -> "Intracomm":
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            "started by an MPI launcher, but mpi4py finds no MPI library; load your site's MPI "
            f"module, or run: pip install mpich ({str(error).splitlines()[0]})"
        ) from None
    if not MPI.Is_initialized():
        _check_launcher()
        # Only this thread calls MPI. Asked for more, Open MPI drops a UCX that has no threads.
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    return MPI.COMM_WORLD


def _check_launcher() -> None:
    """Refuse, or warn of, a launcher that does not match the MPI library.

    A library that cannot talk to the launcher may abort as it starts, with no word of why.
    """
    by_open_mpi, by_pmix = "OMPI_COMM_WORLD_SIZE" in os.environ, "PMIX_RANK" in os.environ
    if by_open_mpi and library_name().startswith("MPICH"):
        raise InputError(
            f"the launcher is Open MPI's, and does not match the MPI library ({library_name()}). "
            f"{_remedy()}"
        )
    # Whether these two pairings work depends on how the library was built.
    if library_name().startswith("MPICH"):
        needs_warning = by_pmix
    else:
        needs_warning = _is_open_mpi() and not (by_pmix or by_open_mpi)
    if needs_warning and launched_rank() == 0:
        note = f"starting {library_name()}. If it aborts, the launcher does not match it"
        print(f"{note}. {_remedy()}", file=sys.stderr, flush=True)
    elif needs_warning:
        time.sleep(1)  # or this rank's abort may end rank 0 before it has spoken


def _is_open_mpi() -> bool:
    return library_name().startswith("Open MPI")


def _remedy() -> str:
    protocol = "pmix" if _is_open_mpi() else "pmi2"
    return f"Use that library's own mpirun, or srun --mpi={protocol}"
