"""Messages and progress on standard error: a bar in a terminal, plain lines in a batch log."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from cpgf_mpi.parallel.launcher import launched_rank

if TYPE_CHECKING:
    from cpgf_mpi.runner.execute.progress import Progress


def printable(text: str) -> str:
    """The text with its control characters escaped, since a job or a file name may hold some."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def say(text: str) -> None:
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextlib.contextmanager
def logging_to_terminal() -> Iterator[None]:
    """Show the package's notes and warnings, and let no locale make printing fail."""
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("cpgf_mpi"), _Handler()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextlib.contextmanager
def progress_display() -> Iterator[Callable[["Progress"], None]]:
    if sys.stderr.isatty() and launched_rank() == 0:
        from rich import console, progress

        columns = progress.BarColumn(), progress.TextColumn("{task.description}")
        with progress.Progress(
            *columns, console=console.Console(stderr=True), transient=True, refresh_per_second=2
        ) as bar:
            task = bar.add_task("starting", total=1)
            yield lambda now: bar.update(task, completed=now.fraction, description=str(now))
        return
    due = 3.0

    def write_line(now: "Progress") -> None:
        nonlocal due
        if now.seconds >= due:  # ever rarer, so that a long run's log stays short
            due = now.seconds + min(max(0.3 * now.seconds, 5), 600)
            say(str(now))

    yield write_line
