"""HDF5 files that are whole or absent, and that notice damage."""

import contextlib
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.files import replacing

_CHUNK_BYTES = 4 << 20


@contextlib.contextmanager
def writing(path: Path, kind: str, version: int) -> Iterator[h5py.File]:
    """A new file that replaces `path` only once it is complete and on the disk."""
    # From format 1.10 on, metadata has checksums too. With no chunk cache, a full disk shows
    # at the write that meets it. Locking fails on some cluster file systems and is not needed.
    options = {"libver": ("v110", "v110"), "locking": False, "rdcc_nbytes": 0}
    with replacing(path) as temporary, h5py.File(temporary, "x", **options) as file:
        file.attrs["format"] = np.bytes_(kind)
        file.attrs["format_version"] = version
        yield file


@contextlib.contextmanager
def reading(path: Path, kind: str, newest: int, remedy: str = "") -> Iterator[h5py.File]:
    """An existing file of this kind. Whatever goes wrong while it is read raises `InputError`.

    The `remedy` is for a file that is damaged, or of another kind.
    """
    advice = f"; {remedy}" if remedy else ""
    if not os.path.isfile(path):
        raise InputError(f"{path} {'is not a file' if os.path.exists(path) else 'does not exist'}")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} cannot be read: permission denied")
    try:
        # Through a stream, since HDF5 refuses a file that this process has open with another
        # locking flag.
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            if file.attrs.get("format") not in (kind, kind.encode()):
                raise InputError(f"{path} is not a {kind} file{advice}")
            if (version := version_of(file)) > newest:
                raise InputError(
                    f"{path} has format version {version}, newer than this program's {newest}; "
                    "upgrade cpgf_mpi"
                )
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a {kind} file ({str(error)[:200]}){advice}"
        ) from None


def version_of(file: h5py.File) -> int:
    return int(file.attrs["format_version"])


def create(
    group: h5py.Group, name: str, shape: tuple[int, ...], dtype: Any, written: tuple[int, ...] = ()
) -> Any:
    """An empty dataset with checksums.

    `written` is the extent, along the first axes, of the pieces in which it will be written.
    """
    if 0 in shape:
        return group.create_dataset(name, shape, dtype)
    chunk, room = list(shape), max(_CHUNK_BYTES // np.dtype(dtype).itemsize, 1)
    for axis in reversed(range(len(shape))):
        chunk[axis] = -(-shape[axis] // -(-shape[axis] // room))
        room = max(room // shape[axis], 1)
    chunk[: len(written)] = map(min, chunk, written)
    return group.create_dataset(name, shape, dtype, chunks=tuple(chunk), fletcher32=True)


def put(group: h5py.Group, name: str, values: ArrayLike) -> None:
    array = np.asarray(values)
    create(group, name, array.shape, array.dtype)[...] = array


def put_json(group: h5py.Group, name: str, data: Any) -> None:
    """Store JSON as one fixed-length string, since variable-length ones escape the checksums."""
    put(group, name, np.array([json.dumps(data).encode()]))


def get_json(group: h5py.Group, name: str) -> Any:
    return json.loads(group[name][0])
