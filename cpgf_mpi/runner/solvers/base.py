"""What the runner needs of an iteration."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.runner.hamiltonian.public import Hamiltonian

log = logging.getLogger("cpgf_mpi")


@dataclass
class State:
    """All that an iteration needs to go on, on any number of ranks."""

    numbers: dict[str, Any]
    """Plain data, the same on every rank."""
    lines: list[NDArray[Any]] = field(default_factory=list)
    """Arrays over the solver's `places`."""


@dataclass
class Outcome:
    """The `Parts` of a record. The maps and the fields are over the solver's `places`."""

    numbers: Floats
    maps: Iterator[Floats]
    fields: list[Floats] = field(default_factory=list)


class Solver(ABC):
    """An iteration on a Hamiltonian. Every rank makes the same calls."""

    places: Indices | slice = slice(None)
    """The local orbitals that the solver has values on."""

    def __init__(self, h: Hamiltonian, is_loud: bool) -> None:
        self.h = h
        self._is_loud = is_loud

    @abstractmethod
    def steps(self) -> Iterator[int]:
        """Iterate to the end, and yield the Chebyshev steps of each piece of the work.

        The `state` can be saved after any piece.
        """

    @abstractmethod
    def state(self) -> State: ...

    @abstractmethod
    def restore(self, state: State) -> None: ...

    @abstractmethod
    def outcome(self) -> Outcome: ...

    def go_on_from(self, numbers: Floats, fields: list[Floats]) -> None:  # noqa: B027 (it may start afresh)
        """Take up the outcome of a run that had too few iterations."""

    def say(self, message: str) -> None:
        if self._is_loud:
            log.info(message)
