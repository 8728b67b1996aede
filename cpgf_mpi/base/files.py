"""Writing a file so that it is whole or absent, and never takes the place of another kind."""

import contextlib
import errno
import os
import secrets
from collections.abc import Iterator
from pathlib import Path

from cpgf_mpi.base.errors import InputError, StorageError

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path, whose file replaces `path` only once it is complete and on the disk."""
    path = path.resolve()  # so that a link is written through, not replaced
    temporary = path.with_name(f".{path.name[:200]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        _sync(temporary)
        os.replace(temporary, path)
        with contextlib.suppress(OSError):  # not every file system can sync a folder
            _sync(path.parent)
    except (OSError, RuntimeError) as error:
        raise StorageError(
            f"cannot write {path}: {_reason(error)}; earlier files are intact"
        ) from None
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def remove_leftovers(path: Path) -> None:
    """Delete the temporary files that killed writers of `path` left.

    Only the holder of the lock on `path` may call this.
    """
    path = path.resolve()
    prefix = f".{path.name[:200]}."
    for leftover in path.parent.glob(".*.????????.tmp"):
        if leftover.name[:-12] == prefix:
            leftover.unlink(missing_ok=True)


def require_same_kind(path: Path, kind: str) -> None:
    """Refuse to write over a file, unless it is an HDF5 file of this `format`, damaged or empty."""
    import h5py  # slow to import

    if not os.path.isfile(path):
        return
    try:
        with path.open("rb") as stream:
            if _HDF5_SIGNATURE.startswith(stream.read(len(_HDF5_SIGNATURE))):
                with h5py.File(stream, "r") as file:
                    found = file.attrs.get("format")
                if found in (kind, kind.encode()):
                    return
    except (OSError, RuntimeError, LookupError):
        return
    raise InputError(f"{path} is not a {kind} file, and is kept; choose another name, or delete it")


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _reason(error: BaseException) -> str:
    """The system's reason for a failed write.

    HDF5 buries it in a long message, or in the error that came before closing.
    """
    text = f"{error} {error.__context__}"
    for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        if os.strerror(code) in text:
            return f"the disk is full or a quota is reached ({os.strerror(code)}); free some space"
    return os.strerror(number) if (number := getattr(error, "errno", None)) else str(error)
