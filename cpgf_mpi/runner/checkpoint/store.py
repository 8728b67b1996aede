"""A run's files: the result, its lock, and the checkpoint folder.

Other ranks than the root only make the folder, and write and read their strips in it.
"""

import contextlib
import hashlib
import logging
import os
import re
import shutil
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cpgf_mpi.base import hdf5
from cpgf_mpi.base.errors import InputError, StorageError
from cpgf_mpi.base.files import remove_leftovers, require_same_kind
from cpgf_mpi.models.structure import Structure
from cpgf_mpi.results import storage
from cpgf_mpi.results.migrations import upgraded_snapshot
from cpgf_mpi.results.result import Result
from cpgf_mpi.runner.checkpoint.lock import lock
from cpgf_mpi.runner.checkpoint.snapshots import Snapshot

FORMAT = "cpgf_mpi checkpoint"
FORMAT_VERSION = 3

log = logging.getLogger("cpgf_mpi")

_OWN_FILE = re.compile(r"[0-9a-f]{16}-\d+\.h5|\.(state|[0-9a-f]{16}-\d+)\.h5\.[0-9a-f]{8}\.tmp")


@dataclass(frozen=True)
class Running:
    """A snapshot, and the case and table of the job that it belongs to."""

    case: int
    table: str
    snapshot: Snapshot

    def to_json(self) -> dict[str, Any]:
        return {"case": self.case, "table": self.table, "snapshot": self.snapshot.to_json()}


@dataclass(frozen=True)
class Store:
    """The paths of a run's result and checkpoint, and the operations on them.

    The checkpoint is `state.h5`, with the finished samples, and the strips' files that it names.
    New files have new names, and replacing `state.h5` is what makes them count. So at every moment
    the folder holds one whole checkpoint.
    """

    output: Path
    folder: Path

    @classmethod
    def at(
        cls, output: str | os.PathLike[str], checkpoint_dir: str | os.PathLike[str] | None = None
    ) -> "Store":
        output = Path(output)
        if checkpoint_dir is None or Path(checkpoint_dir).resolve() == output.parent.resolve():
            return cls(output, output.parent / f"{output.name}.checkpoint")
        # Outputs of one name in different folders may share the place for their checkpoints.
        home = hashlib.sha256(os.fsencode(output.parent.resolve())).hexdigest()[:8]
        return cls(output, Path(checkpoint_dir) / f"{output.name}.{home}.checkpoint")

    @property
    def state(self) -> Path:
        return self.folder / "state.h5"

    @property
    def lock_path(self) -> Path:
        return self.output.with_name(f"{self.output.name}.lock")

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs off this output. The lock does not outlive its holder."""
        if os.path.isdir(self.output):
            raise InputError(
                f"the output {self.output} is a folder; name a file, such as result.h5"
            )
        require_same_kind(self.output, storage.FORMAT)
        held = contextlib.ExitStack()
        try:
            for folder in (self.output.parent, self.folder.parent):
                folder.mkdir(parents=True, exist_ok=True)
            self._check_folder()
            held.enter_context(lock(self.lock_path))
        except BlockingIOError:
            raise InputError(
                f"another run is writing {self.output}; wait for it to end, or choose another "
                "output"
            ) from None
        except OSError as error:
            path = error.filename or self.lock_path
            raise InputError(
                f"cannot write {path}: {error.strerror}; choose another place"
            ) from None
        with held:
            try:
                remove_leftovers(self.output)
                yield
            finally:
                with contextlib.suppress(OSError):
                    self.folder.rmdir()  # only if no checkpoint was made

    def _check_folder(self) -> None:
        """Refuse a checkpoint folder that is a file. Raises `OSError` if its name is too long."""
        with contextlib.suppress(FileNotFoundError):
            if not stat.S_ISDIR(self.folder.stat().st_mode):
                raise InputError(
                    f"the checkpoint folder {self.folder} is a file; move it, or choose another "
                    "output"
                )

    def load(self) -> tuple[Result, list[Running]]:
        """The checkpoint's finished samples, and those under way."""
        with hdf5.reading(self.state, FORMAT, FORMAT_VERSION) as file:
            result, version = storage.read(file, self.output.parent), hdf5.version_of(file)
            entries = hdf5.get_json(file, "running")
            return result, [_read_running(entry, result, version) for entry in entries]

    def missing_file(self, snapshot: Snapshot) -> Path | None:
        paths = (self.folder / snapshot.file_name(strip) for strip in range(snapshot.strips))
        return next((path for path in paths if not path.exists()), None)

    def make_folder(self) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise StorageError(
                f"cannot make the checkpoint folder {self.folder}: {error.strerror}"
            ) from None

    def commit(self, result: Result, running: list[Running]) -> None:
        """Make this result and these snapshots the checkpoint, and delete the last one's files."""
        self.make_folder()
        with hdf5.writing(self.state, FORMAT, FORMAT_VERSION) as file:
            storage.write(result, file)
            hdf5.put_json(file, "running", [entry.to_json() for entry in running])
        self.keep_only(running)

    def keep_only(self, running: list[Running]) -> None:
        """Delete the strips' files of all other snapshots, and no file that is not ours."""
        prefixes = {entry.snapshot.file_prefix for entry in running}
        for path in self.folder.iterdir() if self.folder.is_dir() else ():
            if _OWN_FILE.fullmatch(path.name) and path.name[:16] not in prefixes:
                path.unlink(missing_ok=True)

    def finish(self, result: Result) -> None:
        """Write the result, and only then delete the checkpoint."""
        storage.save_result(result, self.output)
        self.state.unlink(missing_ok=True)
        self.keep_only([])

    def free_bytes_for_result(self) -> int:
        return shutil.disk_usage(self.output.resolve().parent).free

    def free_bytes(self) -> int:
        """The disk space for checkpoints, counting that of the present one, which they replace."""
        present = 0
        if self.folder.is_dir():
            present = sum(path.stat().st_size for path in self.folder.iterdir())
        existing = next(path for path in self.folder.absolute().parents if path.exists())
        return shutil.disk_usage(existing).free + present


def _read_running(entry: dict[str, Any], result: Result, version: int) -> Running:
    estimator = result.cases[entry["case"]].measurements[entry["table"]].estimator
    snapshot = upgraded_snapshot(entry["snapshot"], version, estimator)
    return Running(entry["case"], entry["table"], Snapshot.from_json(snapshot))


def load_result(
    path: str | os.PathLike[str],
    checkpoint_dir: str | os.PathLike[str] | None = None,
    *,
    structure: Structure | str | os.PathLike[str] | None = None,
) -> Result:
    """Read a result. If its run is under way, or was stopped, give the samples finished so far.

    Args:
        path: The result file.
        checkpoint_dir: The checkpoint folder that was given to `run`.
        structure: The job's `Structure`, or its file. Only maps that version 0.2.0 wrote need it,
            and only if the file is neither where it was nor beside the result.

    Example:
        load_result("result.h5").dos()
    """
    result = _latest(Store.at(path, checkpoint_dir))
    if structure is not None:
        result.job.model.find_arrays_in(structure)
    return result


def _latest(store: Store) -> Result:
    if os.path.exists(store.state) and not os.path.exists(store.output):
        return store.load()[0]
    result = storage.read_result(store.output)
    with contextlib.suppress(InputError):  # an extension of it may be under way
        newer = store.load()[0]
        if not newer.job.same_samples_as(result.job):
            log.warning(
                f"{store.output} is the earlier result; a run of another job, which will replace "
                "it, is not finished"
            )
        elif newer.sample_count > result.sample_count:
            return newer
    return result
