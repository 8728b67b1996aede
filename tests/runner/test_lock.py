"""The output's lock, on file systems whose own locks are sound, local to a node, or missing."""

import errno
import fcntl
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from cpgf_mpi.runner.checkpoint import lock as locks
from cpgf_mpi.runner.checkpoint.lock import lock


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "BEAT_SECONDS", 0.02)
    return tmp_path / "r.h5.lock"


@pytest.fixture(params=["sound", "local to a node", "missing"])
def file_system(request, monkeypatch):
    """Each thread stands for a node."""
    monkeypatch.setattr(locks, "_host", lambda: f"node{threading.get_ident()} ".encode())

    def refuse(*_):
        raise OSError(524, "Unknown error 524")  # as on a Cray

    if request.param != "sound":
        for name in ("fcntl", "flock"):
            monkeypatch.setattr(fcntl, name, refuse if request.param == "missing" else lambda *_: 0)


def is_kept_out(path):
    try:
        with lock(path):
            return False
    except BlockingIOError:
        return True


@pytest.mark.usefixtures("file_system")
def test_a_run_on_another_node_is_kept_out_until_the_first_has_ended(path):
    with ThreadPoolExecutor(1) as other_node:
        with lock(path):
            assert other_node.submit(is_kept_out, path).result()
            assert path.exists()
        assert not other_node.submit(is_kept_out, path).result()
    assert not path.exists()


@pytest.mark.usefixtures("file_system")
def test_of_runs_that_start_together_one_gets_the_lock(path):
    together, refused = threading.Barrier(4), threading.Semaphore(0)

    def start(_):
        together.wait()
        try:
            with lock(path):
                return all(refused.acquire(timeout=60) for _ in range(3))
        except BlockingIOError:
            refused.release()
            return False

    with ThreadPoolExecutor(4) as nodes:
        assert sum(nodes.map(start, range(4))) == 1


@pytest.mark.usefixtures("file_system")
@pytest.mark.parametrize("left", [b"", b"elsewhere 12 7\n"])
def test_the_lock_of_a_dead_run_is_taken_over(path, left, monkeypatch):
    monkeypatch.setattr(locks, "SILENT_SECONDS", 0.1)
    path.write_bytes(left)
    assert not is_kept_out(path)


def test_a_dead_run_on_this_node_is_not_waited_for(path, monkeypatch):
    monkeypatch.setattr(time, "sleep", None)
    path.write_bytes(locks._host() + b"12 7\n")
    assert not is_kept_out(path)


@pytest.mark.skipif(not hasattr(fcntl, "F_OFD_SETLK"), reason="needs Linux")
def test_it_is_a_posix_lock_which_gpfs_carries_between_nodes(path):
    with lock(path), path.open("ab") as file, pytest.raises(OSError) as refusal:  # noqa: PT011
        fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert refusal.value.errno in (errno.EAGAIN, errno.EACCES)
