"""numba compilation, with a disk cache that cannot serve stale or damaged code.

numba's own `cache=True` misses a change to a callee in another file, fails on a damaged index, and
fails at import when nothing is writable. Here the cache folder is named after a digest of all
compiled sources and of the processor, and any trouble with it costs one compilation and nothing
else. Of several processes that need the same code, one compiles it and the others wait.

This rests on private names of numba, so pyproject.toml allows only the versions that were tested.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])

_LONGEST_WAIT = 120.0
"""The longest wait for another process's compilation, in seconds.

That process may have been suspended.
"""


@dataclass(frozen=True)
class Processor:
    """A kind of processor, in LLVM's words."""

    name: str
    features: str

    @property
    def has_lane_masks(self) -> bool:
        """Whether an instruction can leave out some lanes for free."""
        return "+avx512f" in self.features


@functools.cache
def local_processor() -> Processor:
    """The processor that numba compiles for: this one, or as NUMBA_CPU_NAME and its kin say."""
    features = numba.config.CPU_FEATURES
    return Processor(
        numba.config.CPU_NAME or binding.get_host_cpu_name(),
        get_host_cpu_features() if features is None else features,
    )


@functools.cache
def cache_folder() -> Path:
    """Where the compiled code is kept. It may not exist, or not be writable."""
    digest = hashlib.sha256(numba.__version__.encode())
    # Nodes of several kinds may share the folder, and the code of one can be illegal on another.
    digest.update(repr(local_processor()).encode())
    package = Path(__file__).parents[1]
    patterns = (
        "base/*.py",
        "engines/*.py",
        "engines/cpu/*.py",
        "geometry/**/*.py",
        "hamiltonian/**/*.py",
    )
    for source in sorted(path for pattern in patterns for path in package.glob(pattern)):
        digest.update(source.read_bytes())
    user_cache = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    return (
        Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache) / "cpgf_mpi" / digest.hexdigest()[:16]
    )


def is_cache_writable() -> bool:
    with contextlib.suppress(OSError):
        cache_folder().mkdir(parents=True, exist_ok=True)
    return os.access(cache_folder(), os.W_OK)


class _DiskCache(NullCache):
    """The disk cache of one function. Nothing touches the disk before the function's first call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self.turn = contextlib.ExitStack()
        """Holds this process's turn to compile, from a miss to the end of the compilation."""

    @functools.cached_property
    def _files(self) -> Any:
        """numba's cache in our own folder, or None if that cannot be written.

        numba would otherwise fall back on a folder that is not keyed by the digest.
        """
        if not is_cache_writable():
            return None
        previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
        try:
            return FunctionCache(self._function)
        except (OSError, RuntimeError):
            return None
        finally:
            numba.config.CACHE_DIR = previous

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        if self._files is None:
            return None
        if (found := self._load(sig, target_context)) is not None:
            return found
        name = f"{self._function.__module__}.{self._function.__name__}.lock"
        self.turn.enter_context(_turn_at(cache_folder() / name))
        return self._load(sig, target_context)

    def _load(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba would first import all that it needs to compile, which takes half a second.
            rtsys.initialize(target_context)
            found = self._files._load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with contextlib.suppress(OSError):
                self._files.flush()
            return None
        # Two nodes that save different signatures at once can swap their data files.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            self._files.save_overload(sig, data)


@contextlib.contextmanager
def _turn_at(path: Path) -> Iterator[None]:
    """Wait for the lock of a file.

    If the lock cannot be had, the only loss is that several processes compile.
    """
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError):
            file = held.enter_context(path.open("ab"))
            deadline = time.monotonic() + _LONGEST_WAIT
            while time.monotonic() < deadline:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                except BlockingIOError:
                    time.sleep(0.1)
        yield


def compiled(function: Function) -> Function:
    """Compile a function that Python calls, on first use, and keep the code on disk."""
    dispatcher = numba.njit(error_model="numpy", nogil=True)(function)
    if not numba.config.DISABLE_JIT:
        cache, compile_or_load = _DiskCache(function), dispatcher.compile

        def compile_in_turn(signature: Any) -> Any:
            with global_compiler_lock, cache.turn:
                return compile_or_load(signature)

        dispatcher._cache, dispatcher.compile = cache, compile_in_turn
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """Compile a helper into its callers.

    It may not allocate, so arrays are not reference-counted.
    """
    return cast(Function, numba.njit(error_model="numpy", forceinline=True, _nrt=False)(function))
