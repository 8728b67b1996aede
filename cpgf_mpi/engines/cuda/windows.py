"""The lines that each step of a pass covers, as its halos are used up."""

from typing import NamedTuple

from cpgf_mpi.engines.base import Portion


class LineRange(NamedTuple):
    """Step s covers the lines from `start + s * start_slope` up to `stop + s * stop_slope`."""

    start: int
    start_slope: int
    stop: int
    stop_slope: int

    def at(self, step: int) -> range:
        return range(self.start + step * self.start_slope, self.stop + step * self.stop_slope)


def windows(portion: Portion, start: int, stop: int, steps: int, reach: int) -> list[LineRange]:
    """The lines of a portion, for a strip that owns `start` to `stop` and steps of this `reach`."""
    halo = (steps - 1) * reach
    if portion is Portion.WHOLE:
        return [LineRange(start - halo, reach, stop + halo, -reach)]
    if portion is Portion.INTERIOR:
        return [LineRange(start + reach, reach, stop - reach, -reach)]
    return [
        LineRange(start - halo, reach, start + reach, reach),
        LineRange(stop - reach, -reach, stop + halo, -reach),
    ]
