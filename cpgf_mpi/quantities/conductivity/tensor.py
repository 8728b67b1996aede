"""The whole conductivity tensor, from the components that a job has."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.hamiltonian import symmetry
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.conductivity.base import per_volume
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.quantities.conductivity.static_sums import StaticSums

Parts = Callable[[StaticSums, Floats], tuple[Floats, Floats]]
"""A function from one component's records to its parts that are even and odd in a ↔ b."""


@dataclass(frozen=True)
class Tensor:
    """The conductivity tensor over the directions that the `members`' components name.

    `require_whole` must have accepted those components. σ_ba follows from σ_ab. A missing diagonal
    entry equals one that is there, and any other is 0.
    """

    system: System
    members: tuple[FullSpectrum, ...]
    mean: Floats
    """The mean record."""

    @property
    def letters(self) -> list[str]:
        return sorted({letter for member in self.members for letter in member.component})

    def place_of(self, component: str) -> tuple[int, int]:
        return self.letters.index(component[0]), self.letters.index(component[1])

    def of(
        self, parts: Parts, records: Floats, energies: Floats, eta: float, count: int, kelvin: float
    ) -> Floats:
        """The tensor of `parts` in e²/h and powers of nm. The last two axes are directions."""
        records = records.reshape(len(records), len(self.members), *self.members[0].record_shape)
        means = self.mean.reshape(records.shape[1:])
        found: dict[tuple[int, int], Floats] = {}
        for index, member in enumerate(self.members):
            sums = StaticSums(member, energies, eta, count, kelvin, means[index])
            even, odd = parts(sums, records[:, index])
            a, b = self.place_of(member.component)
            found[a, b] = even + odd
            found.setdefault((b, a), even - odd)
        names = [member.component for member in self.members]
        for a, letter in enumerate(self.letters):
            if (a, a) not in found:
                found[a, a] = found[self.place_of(_stand_in(self.system, names, letter) or "")]
        tensor = np.zeros((*found[0, 0].shape, len(self.letters), len(self.letters)))
        for (a, b), value in found.items():
            tensor[..., a, b] = value
        return per_volume(self.system) * tensor


def require_whole(system: System, names: Sequence[str], title: str) -> None:
    """Refuse to invert σ, unless the sample's symmetry gives all that these components lack."""
    missing: list[str] = []
    while (name := _first_missing(system, [*names, *missing])) is not None:
        missing.append(name)
    if missing:
        raise InputError(
            f"the {title} needs σ_{' and σ_'.join(missing)}, which no known symmetry of this "
            f"sample gives; run with conductivity.component = {format_value([*names, *missing])}"
        )


def _first_missing(system: System, names: Sequence[str]) -> str | None:
    letters = sorted(set("".join(names)))
    for letter in letters:
        if 2 * letter not in names and not _stand_in(system, names, letter):
            return 2 * letter
    spanned = np.flatnonzero(np.abs(system.geometry.supercell).max(axis=0) > 1e-9).tolist()
    for a, b in itertools.combinations(spanned if len(system.geometry.grid) > 1 else (), 2):
        name = "xyz"[a] + "xyz"[b]
        if name in names or name[::-1] in names or not set(name) & set(letters):
            continue
        if symmetry.has_hall_effect(system, a, b) or not symmetry.is_untilted(system, a, b):
            return name
    return None


def _stand_in(system: System, names: Sequence[str], letter: str) -> str | None:
    """The diagonal component among the `names` that equals the one along this direction."""
    diagonal = (name for name in names if name[0] == name[1])
    axis = "xyz".index(letter)
    return next(
        (name for name in diagonal if symmetry.are_alike(system, "xyz".index(name[0]), axis)), None
    )
