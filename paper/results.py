"""The finished results in a folder, read when they are first asked for."""

import functools
from pathlib import Path

import cpgf_mpi
from cpgf_mpi import Result


class NotRunError(Exception):
    """A result is missing or unfinished."""


class Results:
    """The finished results in a folder, by name.

    It remembers which were `used`, so that a figure can state their sizes.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.used: dict[str, Result] = {}

    def __contains__(self, name: str) -> bool:
        path = self.folder / f"{name}.h5"
        return path.exists() and _loaded(path).finished

    def __getitem__(self, name: str) -> Result:
        if name not in self:
            raise NotRunError(name)
        self.used[name] = _loaded(self.folder / f"{name}.h5")
        return self.used[name]

    def sizes(self) -> str:
        return "; ".join(dict.fromkeys(map(size_of, self.used.values())))


def size_of(result: Result) -> str:
    counts = sorted({case.realisations for case in result.cases})
    realisations = f"{counts[0]} to {counts[-1]}" if len(counts) > 1 else counts[0]
    return "{} of {} × {} sites".format(realisations, *result.job.model.sites)


_loaded = functools.cache(cpgf_mpi.load_result)
