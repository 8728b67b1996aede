"""The trials of the output's lock and of the checkpoint folder, from every node."""

import contextlib
import os
import secrets
import shutil
import socket
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from cpgf_mpi.base import hdf5
from cpgf_mpi.base.errors import CpgfError, InputError
from cpgf_mpi.base.units import in_bytes
from cpgf_mpi.parallel.team import Team
from cpgf_mpi.runner.check.finding import Finding
from cpgf_mpi.runner.check.ranks import some_of
from cpgf_mpi.runner.checkpoint.lock import lock
from cpgf_mpi.runner.checkpoint.store import Store

_FORMAT = "cpgf_mpi trial"
_TRIAL_NUMBERS = 1 << 22
_SHARED = "that all nodes see and may write, such as one on the site's scratch file system"


def try_files(world: Team, folder: Path, checkpoint_dir: Path | None) -> list[Finding]:
    """Use the files of a run whose result is in `folder`, and delete them again. Collective."""
    name = world.broadcast(f"cpgf-check-{secrets.token_hex(4)}.h5")
    store = world.broadcast(Store.at(folder.absolute() / name, checkpoint_dir))
    with world.node() as node, world.split(node.is_root) as leaders, contextlib.ExitStack() as held:
        try:
            world.on_root(lambda: _require_folders(folder, checkpoint_dir))
            world.on_root(lambda: held.enter_context(store.locked()))
            world.on_root(store.make_folder)
        except CpgfError as error:
            return [Finding("files", str(error).partition("; ")[0], f"Name a folder {_SHARED}")]
        if not node.is_root:
            return []
        return [_try_lock(leaders, store), _try_checkpoints(leaders, store)]


def _require_folders(*folders: Path | None) -> None:
    """Refuse missing folders. A run would make them, but a trial leaves nothing behind."""
    for folder in filter(None, folders):
        if not os.path.isdir(folder):
            raise InputError(f"{folder} is not a folder")


def _try_lock(leaders: Team, store: Store) -> Finding:
    """Try the lock from each node's first rank. Rank 0 holds it, so every attempt must fail."""

    def try_to_take() -> str | None:
        if not store.lock_path.exists():
            return f"{store.output.parent} is not the folder that rank 0 sees"
        try:
            with lock(store.lock_path):
                return "a second run would get the lock too"
        except BlockingIOError:
            return None

    if problem := _problems(leaders, try_to_take):
        return Finding("lock", problem, f"Keep results in a folder {_SHARED}")
    place = store.output.parent
    return Finding("lock", f"keeps a second run out of {place}, on all {leaders.size} node(s)")


def _try_checkpoints(leaders: Team, store: Store) -> Finding:
    """Each node writes a part, and reads that of the next node, as a resumed run may have to."""
    own, other = leaders.rank, (leaders.rank + 1) % leaders.size
    numbers = np.arange(_TRIAL_NUMBERS, dtype=np.uint32)

    def write() -> None:
        with hdf5.writing(store.folder / f"{own}.h5", _FORMAT, 1) as file:
            hdf5.put(file, "numbers", numbers + own)

    def read() -> str | None:
        with hdf5.reading(store.folder / f"{other}.h5", _FORMAT, 1) as file:
            is_same = np.array_equal(file["numbers"][...], numbers + other)
        return None if is_same else "another node's part has changed"

    with _deleting(leaders, store.folder / f"{own}.h5"):
        started = time.perf_counter()
        problem = _problems(leaders, write)
        seconds = time.perf_counter() - started
        problem = problem or _problems(leaders, read)
    if problem:
        return Finding("checkpoints", problem, f"Give --checkpoint-dir a folder {_SHARED}")
    place = store.folder.parent
    rate = in_bytes(numbers.nbytes / seconds)
    free = in_bytes(shutil.disk_usage(place).free)
    return Finding("checkpoints", f"{rate}/s from each node into {place}, which has {free} free")


def _problems(leaders: Team, trial: Callable[[], str | None]) -> str | None:
    """Run a trial on each node. All get the first problem, with the nodes that have any."""
    try:
        problem = trial()
    except (CpgfError, OSError) as error:
        problem = str(error).partition("; ")[0]
    found = leaders.broadcast(leaders.gather((socket.gethostname(), problem)))
    failed = [(name, text) for name, text in found if text]
    return f"on {some_of(name for name, _ in failed)}, {failed[0][1]}" if failed else None


@contextlib.contextmanager
def _deleting(leaders: Team, path: Path) -> Iterator[None]:
    """Delete each node's file afterwards, before rank 0 removes the folder."""
    yield
    with contextlib.suppress(OSError):
        path.unlink()
    leaders.largest(0)
