"""The exchange of edge rows between neighbouring strips."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.parallel.team import Team, pieces

_UPWARD, _DOWNWARD = 0, 1


class Exchange:
    """Starts sending this strip's lowest and highest rows, without blocking. Collective."""

    def __init__(self, team: Team, periodic: bool, lowest: NDArray[Any], highest: NDArray[Any]) -> None:
        self._requests = []
        self._sent = lowest, highest  # MPI reads them until `wait` returns
        self._received: list[NDArray[Any] | None] = [highest, lowest] if periodic else [None, None]
        if not team.comm:
            return
        sides = [(team.rank - 1, lowest, _DOWNWARD, _UPWARD), (team.rank + 1, highest, _UPWARD, _DOWNWARD)]
        for side, (neighbour, outgoing, going, coming) in enumerate(sides):
            if periodic or 0 <= neighbour < team.size:
                self._received[side] = incoming = np.empty_like(outgoing)
                for inbound, outbound in zip(pieces(incoming), pieces(outgoing), strict=True):
                    self._requests.append(team.comm.Irecv(inbound, neighbour % team.size, coming))
                    self._requests.append(team.comm.Isend(outbound, neighbour % team.size, going))

    def wait(self) -> list[NDArray[Any] | None]:
        """The rows below this strip and the rows above it; None beyond an open edge."""
        if self._requests:
            self._requests[0].Waitall(self._requests)
        return self._received
