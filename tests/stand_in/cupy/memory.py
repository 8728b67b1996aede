"""Arrays on the stand-in's card. They can be sliced, filled and copied, and nothing else."""

import ctypes
import functools
import mmap
import os
import weakref
from types import SimpleNamespace

import numpy as np

from cupy import stream

_ALIGNMENT = 16
"""The most that a kernel relies on."""
_libc = ctypes.CDLL(None)


class OutOfMemoryError(MemoryError):
    pass


class _Block:
    """Stands for memory that the driver has given, and that it cannot take back after a fault."""

    def __del__(self, check=stream.check):
        check()


class Pool:
    def __init__(self):
        self.used = 0
        self._idle = []

    def used_bytes(self):
        return self.used

    def free_all_blocks(self):
        self._idle.clear()

    def give_back(self, size, pages):
        self.used -= size
        self._idle.append(_Block())
        stream.keep_until_done(pages)


class PinnedMemory(bytearray):
    def __init__(self, size):
        super().__init__(b"\xff" * size)  # not zeros, as on a card
        self._block = _Block()


def PinnedMemoryPointer(memory, offset):  # noqa: N802 (CuPy's name)
    assert offset == 0
    return memory


def _is_pinned(values):
    while isinstance(values, np.ndarray):
        values = values.base
    return isinstance(getattr(values, "obj", values), PinnedMemory)


_pool = Pool()


def get_default_memory_pool():
    return _pool


def card_bytes():
    return int(float(os.environ.get("STAND_IN_BYTES", "4e9")))


class ndarray:  # noqa: N801 (CuPy's name)
    def __init__(self, values, owner):
        self._values, self._owner = values, owner
        self.size, self.dtype = values.size, values.dtype
        self.data = SimpleNamespace(ptr=values.ctypes.data)

    def __getitem__(self, span):
        assert isinstance(span, slice)
        assert max(span.start or 0, span.stop or 0) <= self.size
        return ndarray(self._values[span], self._owner)

    def fill(self, value):
        stream.enqueue(functools.partial(self._values.fill, value))

    def set(self, values):
        assert (values.shape, values.dtype) == (self._values.shape, self.dtype)
        if _is_pinned(values):  # it is read whenever the card gets to it
            stream.enqueue(functools.partial(np.copyto, self._values, values))
        else:
            stream.wait()
            self._values[...] = values

    def get(self, out=None):
        stream.wait()
        if out is None:
            return self._values.copy()
        assert (out.shape, out.dtype, out.flags.c_contiguous) == (
            self._values.shape,
            self.dtype,
            True,
        )
        out[...] = self._values
        return out


def zeros(size, dtype):
    """Up against a page that cannot be touched, and with another before it."""
    wanted = size * np.dtype(dtype).itemsize
    if _pool.used + wanted > card_bytes():
        raise OutOfMemoryError(f"Out of memory allocating {wanted} bytes")
    padded = -(-wanted // _ALIGNMENT) * _ALIGNMENT
    inside = -(-padded // mmap.PAGESIZE) * mmap.PAGESIZE
    pages = mmap.mmap(-1, inside + 2 * mmap.PAGESIZE, flags=mmap.MAP_PRIVATE)
    whole = np.frombuffer(pages, np.uint8)
    whole[mmap.PAGESIZE : mmap.PAGESIZE + inside - padded] = (
        0xFF  # NaN, for whatever reads before the start
    )
    for guard in (0, mmap.PAGESIZE + inside):
        assert (
            _libc.mprotect(
                ctypes.c_void_p(whole.ctypes.data + guard), ctypes.c_size_t(mmap.PAGESIZE), 0
            )
            == 0
        )
    _pool.used += wanted
    owner = _Owner()
    weakref.finalize(owner, _pool.give_back, wanted, pages)
    return ndarray(np.frombuffer(pages, dtype, size, mmap.PAGESIZE + inside - padded), owner)


class _Owner:
    """Lives for as long as any slice of an array does."""
