"""Requests to stop, which a run notes and acts on when it is ready."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

_STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class SignalCatcher:
    """A handler that notes the signal `received`. The ranks act on it together, after a round."""

    received = 0

    def __call__(self, number: int, _: FrameType | None) -> None:
        if number == self.received == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the save
        self.received = number


@contextlib.contextmanager
def catching_signals(numbers: tuple[int, ...] = _STOP_SIGNALS) -> Iterator[SignalCatcher]:
    """Catch these signals in a block. Nested uses share a catcher, so a program can start early."""
    current = signal.getsignal(signal.SIGINT)
    catcher = current if isinstance(current, SignalCatcher) else SignalCatcher()
    previous = {}
    if threading.current_thread() is threading.main_thread():
        previous = {number: signal.signal(number, catcher) for number in numbers}
    try:
        yield catcher
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back a Ctrl-C until the end of a change that must not be left half made."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    with catching_signals((signal.SIGINT,)) as catcher:
        yield
    if catcher.received:
        raise KeyboardInterrupt
