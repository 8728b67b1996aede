"""The failures that a user is expected to meet, each with its exit status."""

from typing import Any


class CpgfError(Exception):
    """A failure with a message for the user. Under MPI it is raised on every rank alike."""

    exit_status = 1
    is_shared = True
    """Whether all ranks raise the error. One that only a single rank meets aborts them all."""


class InputError(CpgfError, ValueError):
    """A job, argument or file that cannot be used as it is."""

    exit_status = 2


class NotStoredError(InputError):
    """A result lacks what is asked for, since it keeps no structure's arrays and no function."""


class DivergenceError(CpgfError):
    """The Chebyshev recursion grew without bound."""


class StorageError(CpgfError):
    """A result or checkpoint could not be written."""


class DeviceError(CpgfError):
    """A graphics card or its driver failed in mid-run.

    Only its own rank knows, so under MPI it aborts them all.
    """

    is_shared = False


class _Pause:
    """A stop that is not a fault, so a notebook shows its message without a traceback."""

    result: Any = None
    """The `Result` so far, on rank 0."""

    def _render_traceback_(self) -> list[str]:
        return [str(self)]


class StoppedEarly(_Pause, CpgfError):  # noqa: N818 (a pause, not an error)
    """The run saved a checkpoint and stopped. The same call resumes it."""

    exit_status = 75


class Interrupted(_Pause, KeyboardInterrupt):
    """Ctrl-C, or a notebook's stop button, ended a run that has no output file.

    Its finished samples are in `result`, and the same call goes on from them.
    """
