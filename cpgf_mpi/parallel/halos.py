"""The exchange of edge rows between neighbouring strips."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cpgf_mpi.parallel.team import Team, pieces

_DOWNWARD, _UPWARD = 0, 1


class Halos:
    """Buffers for up to `size` numbers on each side. Fill `outgoing`, then `start` and `wait`. Collective."""

    def __init__(self, team: Team, periodic: bool, size: int, dtype: DTypeLike) -> None:
        self._team = team
        self._buffers = np.zeros((4, size), dtype)  # kept, since fresh memory costs more than the copy
        self._requests: list[Any] = []
        neighbours = team.rank - 1, team.rank + 1
        self._neighbours = [rank % team.size if periodic or 0 <= rank < team.size else None for rank in neighbours]

    def outgoing(self, shape: tuple[int, ...]) -> list[NDArray[Any]]:
        """The arrays for this strip's lowest rows and for its highest."""
        *self._outgoing, below, above = (buffer[: math.prod(shape)].reshape(shape) for buffer in self._buffers)
        self._incoming = [below, above] if self._team.comm else self._outgoing[::-1]
        return self._outgoing

    def start(self) -> None:
        """Begin the exchange without blocking."""
        comm, tags = self._team.comm, [(_DOWNWARD, _UPWARD), (_UPWARD, _DOWNWARD)]
        for side, (going, coming) in enumerate(tags):
            if comm and (neighbour := self._neighbours[side]) is not None:
                self._requests += [comm.Irecv(piece, neighbour, coming) for piece in pieces(self._incoming[side])]
                self._requests += [comm.Isend(piece, neighbour, going) for piece in pieces(self._outgoing[side])]

    def wait(self) -> list[NDArray[Any] | None]:
        """The rows below this strip and the rows above it; None beyond an open edge."""
        if self._requests:
            self._requests[0].Waitall(self._requests)
            self._requests = []
        return [None if rank is None else rows for rank, rows in zip(self._neighbours, self._incoming, strict=True)]
