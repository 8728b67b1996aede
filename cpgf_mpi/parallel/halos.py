"""The exchange of edge rows between neighbouring strips."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.parallel.team import Team, pieces

_DOWNWARD, _UPWARD = 0, 1


class Halos:
    """Messages to the rank below and the rank above, in a team of several. Collective."""

    def __init__(self, team: Team, periodic: bool) -> None:
        self._team = team
        self._requests: list[Any] = []
        neighbours = team.rank - 1, team.rank + 1
        self._neighbours = [
            rank % team.size if periodic or 0 <= rank < team.size else None for rank in neighbours
        ]

    def start(self, outgoing: Sequence[NDArray[Any]], incoming: Sequence[NDArray[Any]]) -> None:
        """Begin the exchange without blocking. Each pair of contiguous arrays is (lower, upper)."""
        comm = self._team.comm
        tags = [(_DOWNWARD, _UPWARD), (_UPWARD, _DOWNWARD)]
        for side, (going, coming) in enumerate(tags):
            if (neighbour := self._neighbours[side]) is not None:
                self._requests += [
                    comm.Irecv(piece, neighbour, coming) for piece in pieces(incoming[side])
                ]
                self._requests += [
                    comm.Isend(piece, neighbour, going) for piece in pieces(outgoing[side])
                ]

    def wait(self) -> None:
        """Wait until the incoming arrays are filled. One beyond an open edge is left as it was."""
        if self._requests:
            self._requests[0].Waitall(self._requests)
            self._requests = []


def with_halos(team: Team, strip: NDArray[Any], depth: int) -> NDArray[Any]:
    """A strip's rows between `depth` rows of each neighbour, round the lattice. Collective."""
    if not depth:
        return strip
    extended = np.concatenate([strip[:depth], strip, strip[-depth:]])
    halos = Halos(team, periodic=True)
    edges = extended[depth : 2 * depth], extended[-2 * depth : -depth]
    halos.start(edges, (extended[:depth], extended[-depth:]))
    halos.wait()
    return extended
