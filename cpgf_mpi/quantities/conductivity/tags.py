"""The names that keep the sums of several components apart."""

from collections.abc import Iterator, Mapping

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.stages.estimator import Sums


def tagged(name: str, index: int) -> str:
    """The name of a component's sum. The first has the plain name, as one that runs alone does."""
    return f"{name} of component {index}" if index else name


class ComponentSums(Mapping[str, Floats]):
    """A view of one component's sums under their plain names, and of the sums that all share."""

    def __init__(self, index: int, sums: Sums) -> None:
        self._index = index
        self._sums = sums

    def __getitem__(self, name: str) -> Floats:
        own = tagged(name, self._index)
        return self._sums[own if own in self._sums else name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._sums)

    def __len__(self) -> int:
        return len(self._sums)
