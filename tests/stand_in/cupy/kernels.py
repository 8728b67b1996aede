"""Kernels on the stand-in's card: CUDA source, compiled as C++ behind `card.hpp`."""

import ctypes
import functools
import hashlib
import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from cupy import stream
from cupy.memory import ndarray

_HEADER = Path(__file__).with_name("card.hpp")
_CACHE = Path(__file__).parents[3] / "out" / "stand-in"
_ALWAYS = (
    "-std=c++17 -shared -fPIC -pipe -U_FORTIFY_SOURCE -fcf-protection=none -fno-strict-aliasing "
    "-fno-exceptions"
)
_CHECKED = "-Og -fsanitize=bounds,alignment -fsanitize-undefined-trap-on-error -nostdlib"
"""The system's libraries are slow to link, and come with those of `card.cpp` in any case."""

compiled = {}
"""The options of each source that has been asked for."""


class RawModule:
    def __init__(self, *, code, options):
        compiled[code] = options
        self._library = _built(code, "--fmad=false" in options)

    def get_function(self, name):
        return functools.partial(_launch, getattr(self._library, f"launch_{name}"))


@functools.cache
def _built(code, is_exact):
    names = re.findall(r'extern "C" __global__ void (?:__launch_bounds__\(.*\)\s*)?(\w+)\(', code)
    source = "\n".join([_HEADER.read_text(), code, *(f"LAUNCHER({name})" for name in names)])
    flags = os.environ.get("STAND_IN_CXXFLAGS", _CHECKED).split()
    if is_exact:
        flags.append("-ffp-contract=off")
    return ctypes.CDLL(_library(source, flags, _card()))


@functools.cache
def _card():
    source = _HEADER.with_suffix(".cpp").read_text()
    return _library(source.replace('#include "card.hpp"', _HEADER.read_text()), ["-O2"])


def _library(source, flags, *linked):
    """The path of a shared library, which is built unless an earlier run has left it."""
    flags = [*_ALWAYS.split(), *flags]
    name = hashlib.sha256(repr((source, flags, linked)).encode()).hexdigest()[:24]
    library = _CACHE / f"{name}.so"
    if not library.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        # Several processes may build at once.
        with tempfile.TemporaryDirectory(dir=_CACHE) as folder:
            built = f"{folder}/kernels.so"
            command = ["c++", *flags, "-x", "c++", "-", "-x", "none", *linked, "-o", built]
            done = subprocess.run(
                command, input=source, text=True, capture_output=True, check=False
            )
            assert done.returncode == 0, done.stderr
            os.replace(built, library)
    return str(library)


def _launch(function, grid, block, arguments):
    shape, limits = (*(*grid, 1, 1)[:3], *block), (2**31 - 1, 65535, 65535, 256)
    assert all(0 < size <= limit for size, limit in zip(shape, limits, strict=True))
    values = [_as_bytes(argument) for argument in arguments]
    assert sum(map(len, values)) <= 4096
    numbers = struct.pack(f"{5 + len(values)}l", *shape, len(values), *map(len, values))

    def run():
        stream.count_launch()
        misfit = function(numbers, (ctypes.c_char_p * len(values))(*values))
        assert misfit == 0, f"argument {misfit} does not have the size of its parameter"

    stream.enqueue(run)


def _as_bytes(argument):
    if isinstance(argument, ndarray):
        return struct.pack("P", argument.data.ptr)
    assert isinstance(argument, (np.generic, np.ndarray))
    assert argument.size == 1
    return argument.tobytes()
