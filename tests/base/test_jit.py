"""The cache of compiled code."""

import subprocess
import sys

from support.runs import ENVIRONMENT, MPIEXEC

from cpgf_mpi.base import jit


def test_each_kind_of_processor_has_its_own_cache(monkeypatch):
    own = jit.cache_folder.__wrapped__()
    monkeypatch.setattr(jit, "local_processor", lambda: jit.Processor("x86-64", "+sse2"))
    assert jit.cache_folder.__wrapped__() != own


def test_of_processes_that_start_together_one_compiles(tmp_path):
    (tmp_path / "slow.py").write_text(
        "from cpgf_mpi.base import jit\n@jit.compiled\ndef double(x):\n    return 2 * x\n"
    )
    script = (
        "import slow; from mpi4py import MPI; MPI.COMM_WORLD.Barrier(); slow.double(1)\n"
        "misses = MPI.COMM_WORLD.reduce(sum(slow.double.stats.cache_misses.values()))\n"
        "if misses is not None: print(misses)"
    )
    printed = subprocess.check_output(
        [MPIEXEC, "-n", "3", sys.executable, "-c", script],
        cwd=tmp_path,
        env=ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path)},
        timeout=240,
    )
    assert int(printed) == 1
