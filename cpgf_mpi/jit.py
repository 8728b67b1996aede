"""numba compilation, with a disk cache that cannot serve stale or damaged code.

numba's own `cache=True` misses a change to a callee in another file, fails on a damaged index, and
fails at import when nothing is writable. Here the cache folder is named after a digest of all
compiled sources and of the processor, and any trouble with it costs one compilation and nothing
else.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache
from numba.core.codegen import get_host_cpu_features
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])


class _ForgivingCache(FunctionCache):
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, which takes half a second.
            rtsys.initialize(target_context)
            found = self._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None
        # Two processes that save different signatures at once can swap their data files.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


@functools.cache
def _cache_folder() -> Path:
    digest = hashlib.sha256(numba.__version__.encode())
    # Nodes of several kinds may share the folder, and the code of one can be illegal on another.
    digest.update(binding.get_host_cpu_name().encode())
    digest.update(get_host_cpu_features().encode())
    package = Path(__file__).parent
    for source in sorted(
        [Path(__file__), *package.glob("engines/**/*.py"), *package.glob("model/**/*.py")]
    ):
        digest.update(source.read_bytes())
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return (
        Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / "cpgf_mpi" / digest.hexdigest()[:16]
    )


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and keep the code on disk."""
    dispatcher = numba.njit(error_model="numpy", nogil=True)(function)
    if not numba.config.DISABLE_JIT:
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(_cache_folder())
        try:
            # Without our own folder numba would fall back on one that is not keyed by the digest.
            _cache_folder().mkdir(parents=True, exist_ok=True)
            if os.access(_cache_folder(), os.W_OK):
                dispatcher._cache = _ForgivingCache(function)
        except (OSError, RuntimeError):
            pass
        finally:
            numba.config.CACHE_DIR = previous
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers.

    It may not allocate, so arrays are not reference-counted.
    """
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))
