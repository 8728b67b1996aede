"""The card's queue of work. As on a card, nothing in it runs until the host waits."""

import os
from collections import deque

from cupy.cuda import runtime

_LONGEST_QUEUE = 1024
"""A driver takes only so many launches ahead, and then holds up the next."""
_queue = deque()
_launches = 0

waits = 0
"""How often the host has waited while there was work to do."""


def enqueue(work):
    check()
    _queue.append(work)
    if len(_queue) > _LONGEST_QUEUE:
        _run_oldest()


def keep_until_done(memory):
    """Memory that the host drops stays as it is for the work that was given before."""
    if _queue:
        _queue.append(lambda: memory)


def wait():
    global waits  # noqa: PLW0603
    waits += bool(_queue)
    while _queue:
        _run_oldest()
    check()


def _run_oldest():
    try:
        _queue[0]()  # it stays in the queue meanwhile, so that memory is kept for it
    finally:
        if _queue:
            _queue.popleft()


def is_idle():
    return not _queue


def count_launch():
    """Called as a kernel starts, which is when a fault happens."""
    global _launches  # noqa: PLW0603
    _launches += _fails_at() is not None
    check()


def check():
    """After a fault all work is dropped, and every call fails."""
    if _fails_at() is not None and _launches >= _fails_at():
        _queue.clear()
        raise runtime.CUDARuntimeError(
            700, "cudaErrorIllegalAddress: an illegal memory access was encountered"
        )


def _fails_at():
    card, _, launch = os.environ.get("STAND_IN_FAILS_AT", ":").partition(":")
    return int(launch) if card == str(runtime.current_card) else None
