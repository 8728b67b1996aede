"""How far a run has got, and the bar that shows it in a notebook."""

import html
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cpgf_mpi.base import notebook
from cpgf_mpi.base.units import in_seconds

_REDRAW_SECONDS = 0.2


@dataclass(frozen=True)
class Progress:
    """How far one call of `run` has got with its work. `seconds_left` is None until it is known."""

    fraction: float
    seconds: float
    seconds_left: float | None

    def __str__(self) -> str:
        text = f"{100 * self.fraction:5.1f}% after {in_seconds(self.seconds)}"
        if self.seconds_left is None or self.fraction == 1:
            return text
        return f"{text}, about {in_seconds(self.seconds_left)} left"


class ProgressMeter:
    """Turns amounts of work into `Progress` for a listener."""

    def __init__(self, listener: Callable[[Progress], None] | None) -> None:
        self._listener = listener
        self._started = time.monotonic()
        self._first: tuple[float, float] | None = None
        """The time and the work done at the first report, which leave out the start-up."""

    def report(self, done: float, left: float) -> None:
        now = time.monotonic()
        self._first = self._first or (now, done)
        since, done_then = self._first
        seconds_left = None
        if done > done_then and now - since > 1:
            seconds_left = left * (now - since) / (done - done_then)
        if self._listener:
            fraction = done / max(done + left, 1e-300)
            self._listener(Progress(fraction, now - self._started, seconds_left))


class NotebookBar:
    """A listener that draws the browser's own progress bar, so it needs no widgets."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._drawn_at = -_REDRAW_SECONDS

    def __call__(self, progress: Progress) -> None:
        if progress.seconds - self._drawn_at < _REDRAW_SECONDS and progress.fraction < 1:
            return
        self._drawn_at = progress.seconds
        bar = f'<progress value="{progress.fraction:.3f}"></progress> {html.escape(str(progress))}'
        shown = {"text/html": bar, "text/plain": str(progress)}
        if self._handle is None:
            self._handle = notebook.display(shown, raw=True, display_id=True)
        else:
            self._handle.update(shown, raw=True)
