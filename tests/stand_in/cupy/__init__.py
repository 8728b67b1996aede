"""A stand-in for the part of CuPy that cpgf_mpi uses.

Its card is the CPU, and its compiler is the system's C++.

With `tests/stand_in` on PYTHONPATH, `--device gpu` runs the backend's own Python and the kernels'
own source. It is strict where a card would be: about the sizes of arguments, alignment, and the
ends of arrays. It puts off all work until the host waits, so a missing wait gives wrong numbers.

    STAND_IN_CARDS       how many cards the node has, or "no driver" (default 1)
    STAND_IN_BYTES       the memory of each (default 4e9)
    STAND_IN_CAPABILITY  their compute capability (default 9.0)
    STAND_IN_CUDA        the major version of CUDA (default 13)
    STAND_IN_FAILS_AT    "CARD:LAUNCH": that card fails from that launch on
    STAND_IN_CXXFLAGS    for the kernels, instead of a quick build that checks indices and alignment
"""

import os
from pathlib import Path

from cupy import cuda, stream
from cupy.kernels import RawModule
from cupy.memory import get_default_memory_pool, ndarray, zeros

__all__ = ["RawModule", "cuda", "get_default_memory_pool", "ndarray", "stream", "zeros"]

# CuPy does this as it is imported.
Path(os.environ.get("CUPY_CACHE_DIR", "~/.cupy/kernel_cache")).expanduser().mkdir(
    parents=True, exist_ok=True
)
