"""The sums of many passes, which stay on the card until the host needs one of them."""

from collections.abc import Callable
from dataclasses import dataclass

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.engines.cuda.card import Card, DeviceArray


@dataclass
class _Entry:
    place: slice
    finish: Callable[[Floats], Floats]
    sums: Floats | None = None


class Ledger:
    """Kernels write their sums one after another into an array, and one download reads them all."""

    def __init__(self, card: Card, array: DeviceArray) -> None:
        self.array = array
        self._card = card
        self._open: list[_Entry] = []
        self._used = 0

    def reserve(
        self, size: int, finish: Callable[[Floats], Floats]
    ) -> tuple[int, Callable[[], Floats]]:
        """Reserve `size` numbers for a kernel. Returns their start, and a function to fetch them.

        The function waits for the numbers, and gives them as `finish` leaves them. The kernel must
        be launched before the next call of `reserve`.
        """
        if self._used + size > self.array.size:
            self.settle()
        entry = _Entry(slice(self._used, self._used + size), finish)
        self._open.append(entry)
        self._used += size

        def fetch() -> Floats:
            if entry.sums is None:
                self.settle()
            assert entry.sums is not None
            return entry.sums

        return entry.place.start, fetch

    def settle(self) -> None:
        """Wait for all that has been reserved, which frees the array."""
        if self._open:
            numbers = self._card.download(self.array[: self._used])
            for entry in self._open:
                entry.sums = entry.finish(numbers[entry.place])
            self._open, self._used = [], 0
