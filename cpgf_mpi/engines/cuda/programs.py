"""The source of a kernel's variant, and its arguments as the kernel reads them."""

import functools
import re
import struct
from dataclasses import dataclass
from importlib import resources
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.engines.base import Setup

WARP = 32
THREADS = 256
"""The threads in a block, for all kernels but those in which a block is one warp."""

_WORD = (1 << 64) - 1
_DOUBLE, _INTEGER = struct.Struct("d"), struct.Struct("Q")


@dataclass(frozen=True, eq=False)
class Program:
    """The source of a file in `kernels` with its constants set, and the compiler's options."""

    source: str
    options: tuple[str, ...]


def program(
    file: str, setup: Setup, appendix: str = "", exact: bool = False, **constants: float
) -> Program:
    """The program of a file in `kernels`, for these constants. `appendix` follows the file's code.

    An `exact` program rounds every product, as numpy does.
    """
    real = "float" if setup.dtype is np.float32 else "double"
    constants |= {"IS_COMPLEX": setup.system.is_complex, "THREADS": THREADS}
    return _program(file, real, appendix, exact, tuple(constants.items()))


@functools.lru_cache(maxsize=256)
def _program(
    file: str, real: str, appendix: str, exact: bool, constants: tuple[tuple[str, float], ...]
) -> Program:
    lines = [f"using Real = {real};"]
    for name, value in constants:
        if isinstance(value, float):
            lines.append(f"constexpr double {name} = {value!r};")
        else:
            lines.append(f"constexpr int {name} = {int(value)};")
    source = "\n".join([*lines, _read("common.cuh"), _read(file), appendix])
    return Program(source, ("--std=c++17", "--fmad=false") if exact else ("--std=c++17",))


@functools.cache
def _read(file: str) -> str:
    """A file's source with its includes written out, so that CuPy's cache sees a change in them."""
    source = resources.files(__package__).joinpath("kernels", file).read_text("utf-8")
    return re.sub(r'#include "(.+)"', lambda match: _read(match[1]), source)


def packed(*members: float) -> bytes:
    """A struct of 8-byte members: a double for a float, and an integer or pointer for an int."""
    pieces = [
        _DOUBLE.pack(member) if isinstance(member, float) else _INTEGER.pack(int(member) & _WORD)
        for member in members
    ]
    return b"".join(pieces)


def padded(numbers: NDArray[Any]) -> bytes:
    """The last members of a struct, which the compiler pads to a multiple of 8 bytes."""
    return numbers.tobytes() + bytes(-numbers.nbytes % 8)


def by_value(data: bytes) -> NDArray[Any]:
    """CuPy passes an array of one item as that item itself."""
    return np.frombuffer(data, f"V{len(data)}")
