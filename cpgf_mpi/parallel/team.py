"""Collective operations, the same with MPI and without."""

import contextlib
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.errors import CpgfError, InputError

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

    Communicator = Intracomm
else:
    Communicator = Any

T = TypeVar("T")
Held = TypeVar("Held")

LONGEST_MESSAGE = 1 << 27
"""The most numbers in one message, since counts above 2³¹ fail in some MPI libraries."""


def pieces(array: NDArray[Any]) -> list[NDArray[Any]]:
    """A contiguous array as flat views, each short enough for one message."""
    flat = array.reshape(-1)
    return [flat[at : at + LONGEST_MESSAGE] for at in range(0, len(flat), LONGEST_MESSAGE)]


class Team:
    """The ranks of a communicator, or this process alone. Every method is collective."""

    def __init__(self, comm: Communicator | None = None) -> None:
        self.rank, self.size = (comm.Get_rank(), comm.Get_size()) if comm else (0, 1)
        self.comm: Any = None
        if comm and self.size > 1:
            from mpi4py.util import pkl5  # pickles of any size, without copies

            self.comm = pkl5.Intracomm(comm)

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    def broadcast(self, value: T, root: int = 0) -> T:
        return self.comm.bcast(value, root) if self.comm else value

    def gather(self, value: T) -> list[T]:
        """Every rank's value on the root, and an empty list elsewhere."""
        if not self.comm:
            return [value]
        return self.comm.gather(value) or []

    def scatter(self, values: list[T]) -> T:
        """This rank's item of the root's `values`."""
        return self.comm.scatter(values or None) if self.comm else values[0]

    def sum_on_root(self, array: NDArray[Any]) -> None:
        """Replace the root's array with the sum over ranks."""
        if self.comm:
            from mpi4py import MPI

            for piece in pieces(array):
                self.comm.Reduce(*((MPI.IN_PLACE, piece) if self.is_root else (piece, None)))

    def largest(self, *numbers: float) -> list[float]:
        """The maximum of each number over the ranks."""
        array = np.array(numbers, float)
        if self.comm:
            from mpi4py import MPI

            self.comm.Allreduce(MPI.IN_PLACE, array, MPI.MAX)
        return [float(number) for number in array]

    def on_root(self, action: Callable[[], T]) -> T:
        """Run `action` on the root alone. Every rank gets its value, or raises its `CpgfError`."""
        outcome: Any = None
        if self.is_root:
            try:
                outcome = action()
            except CpgfError as error:
                outcome = error
        outcome = self.broadcast(outcome)
        if isinstance(outcome, CpgfError):
            raise outcome
        return outcome  # type: ignore[no-any-return]

    def first_failure(self, error: CpgfError | None) -> CpgfError | None:
        """The error of the lowest rank that has one."""
        (countdown,) = self.largest(self.size - self.rank if error else 0)
        return self.broadcast(error, self.size - int(countdown)) if countdown else None

    @contextlib.contextmanager
    def sharing_failures(self) -> Iterator[None]:
        """If any rank meets an `InputError` in this block, all raise it at the block's end."""
        failure = None
        try:
            yield
        except InputError as error:
            failure = error
            failure.is_shared = True  # as it is about to be
        if shared := self.first_failure(failure):
            raise shared from None

    @contextlib.contextmanager
    def split(self, colour: int) -> Iterator["Team"]:
        """The team of the ranks that give the same colour.

        Its messages cannot be confused with those of any other team.
        """
        with _owned(self.comm and self.comm.Split(colour, self.rank)) as team:
            yield team

    @contextlib.contextmanager
    def node(self) -> Iterator["Team"]:
        """The team of the ranks that share this one's memory."""
        if not self.comm:
            yield self
            return
        from mpi4py import MPI

        with _owned(self.comm.Split_type(MPI.COMM_TYPE_SHARED)) as team:
            yield team

    @contextlib.contextmanager
    def all_or_none(self) -> Iterator[None]:
        """End every rank if one fails, since the others would wait for it for ever.

        An error that all ranks raise together passes through.
        """
        try:
            yield
        except BaseException as error:
            if not self.comm or _is_shared(error):
                raise
            reason = error if isinstance(error, CpgfError) else traceback.format_exc()
            print(
                f"error: rank {self.rank} failed, so all ranks end:\n{reason}",
                file=sys.stderr,
                flush=True,
            )
            time.sleep(0.5)  # or the launcher may end before it has passed the message on
            self.comm.Abort(error.exit_status if isinstance(error, CpgfError) else 1)


class OnRoot(Generic[Held]):
    """An object that only the root holds, and that all ranks ask together."""

    def __init__(self, team: Team, make: Callable[[], Held]) -> None:
        self._team = team
        self.held: Held | None = None
        """The object on the root, and None on the other ranks."""
        team.on_root(lambda: setattr(self, "held", make()))

    def ask(self, question: Callable[[Held], T]) -> T:
        """Every rank gets the root's answer, or raises its `CpgfError`. Collective."""
        return self._team.on_root(lambda: question(cast(Held, self.held)))


def _is_shared(error: BaseException) -> bool:
    """Whether all ranks raise this error together."""
    return isinstance(error, CpgfError) and error.is_shared


@contextlib.contextmanager
def _owned(comm: Any) -> Iterator[Team]:
    """A team on a new communicator, freed afterwards unless this rank is failing alone."""
    try:
        yield Team(comm)
    except CpgfError as error:
        if comm and _is_shared(error):
            comm.Free()
        raise
    if comm:
        comm.Free()
