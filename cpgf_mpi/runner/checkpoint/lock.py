"""The lock that keeps two runs off one output.

The system's lock decides wherever it works. But a file system may have no locks, or keep them
within each node without saying so, as Lustre does when it is mounted with `localflock`. So the
holder also writes a *heartbeat* into the lock's file: its host's name and a count that rises. A
run that finds a file from another host watches it before it takes the holder for dead.
"""

import contextlib
import errno
import fcntl
import itertools
import logging
import os
import socket
import struct
import threading
import time
from collections.abc import Iterator
from pathlib import Path

log = logging.getLogger("cpgf_mpi")

BEAT_SECONDS = 1.0
SILENT_SECONDS = 20.0
"""The time for which a heartbeat must stand still before its holder is taken for dead."""

_ENOTSUPP = 524
"""The kernel's own code for "not supported", which Cray file systems let through."""
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL, _ENOTSUPP)


@contextlib.contextmanager
def lock(path: Path) -> Iterator[None]:
    """Hold the lock whose file is `path`. Raises `BlockingIOError` if another run holds it."""
    descriptor = _acquire(path)
    released = threading.Event()
    heart = threading.Thread(target=_keep_beating, args=(descriptor, released), daemon=True)
    try:
        _beat(descriptor, 0)
        heart.start()
        yield
    finally:
        released.set()
        if heart.is_alive():
            heart.join()
        if _is_still(descriptor, path):
            path.unlink(missing_ok=True)
        os.close(descriptor)


def _acquire(path: Path) -> int:
    """The descriptor of a new file at `path`. If several runs try at once, only one creates it."""
    while True:
        try:
            descriptor, is_new = os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        except FileExistsError:
            descriptor, is_new = os.open(path, os.O_RDWR | os.O_CREAT, 0o666), False
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(os.close, descriptor)
            has_system_lock = _take_system_lock(descriptor)
            # The last holder may have deleted the file between our opening and our locking it.
            if not _is_still(descriptor, path):
                continue
            if is_new:
                cleanup.pop_all()
                return descriptor
            with contextlib.suppress(FileNotFoundError):  # its holder has just ended
                _require_silence(path, has_system_lock)
                path.unlink()


def _take_system_lock(descriptor: int) -> bool:
    """Lock the file, and return whether the file system has locks.

    Raises `BlockingIOError` if the file is locked already.
    """
    try:
        if hasattr(fcntl, "F_OFD_SETLK"):  # unlike flock, it reaches across the nodes of GPFS
            whole_file = struct.pack("hhqqi4x", fcntl.F_WRLCK, os.SEEK_SET, 0, 0, 0)
            fcntl.fcntl(descriptor, fcntl.F_OFD_SETLK, whole_file)
        else:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except PermissionError:  # POSIX allows this for a lock that is taken
        raise BlockingIOError from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return False
    return True


def _require_silence(path: Path, has_system_lock: bool) -> None:
    """Raises `BlockingIOError` if the heartbeat in an earlier run's file goes on."""
    first = path.read_bytes()
    if has_system_lock and first.startswith(_host()):  # any lock holds within one node
        return
    log.info(f"{path} is there already; watching for {SILENT_SECONDS:g} s whether its run is alive")
    deadline = time.monotonic() + SILENT_SECONDS
    while time.monotonic() < deadline:
        time.sleep(BEAT_SECONDS / 4)
        if path.read_bytes() != first:  # opened anew, or NFS would answer from its cache
            raise BlockingIOError


def _keep_beating(descriptor: int, released: threading.Event) -> None:
    for count in itertools.count(1):
        if released.wait(BEAT_SECONDS):
            return
        _beat(descriptor, count)


def _beat(descriptor: int, count: int) -> None:
    with contextlib.suppress(OSError):  # a full disk is reported by the write that matters
        os.pwrite(descriptor, _host() + f"{os.getpid()} {count}\n".encode(), 0)
        os.fsync(descriptor)


def _host() -> bytes:
    return os.fsencode(socket.gethostname()) + b" "


def _is_still(descriptor: int, path: Path) -> bool:
    """Whether `path` still names the open file."""
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False
