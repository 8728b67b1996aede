"""A lattice together with its disorder."""

from dataclasses import dataclass

from cpgf_mpi.chebyshev import PADDING, Scale
from cpgf_mpi.model.disorder import Disorder
from cpgf_mpi.model.graphene import Graphene
from cpgf_mpi.schema import Refusal

Model = Graphene


@dataclass(frozen=True)
class System:
    """The ensemble of Hamiltonians that a job averages over."""

    model: Model
    disorder: tuple[Disorder, ...] = ()

    def check(self) -> None:
        """Refuse disorder that does not fit the lattice."""
        width, height = self.model.sites
        for entry in self.disorder:
            for x, y in entry.positions or ():
                if not (0 <= x < width and 0 <= y < height):
                    why = f"is outside the lattice, which runs from [0, 0] to [{width - 1}, {height - 1}]"
                    raise Refusal("disorder.positions", (x, y), why)

    @property
    def is_chiral(self) -> bool:
        """Whether H only joins the two sublattices, so that a vector can be kept on one of them."""
        return True

    @property
    def is_random(self) -> bool:
        """Whether realisations differ from each other."""
        return any(entry.is_random for entry in self.disorder)

    def scale(self) -> Scale:
        """A safe rescaling for every realisation."""
        return Scale(0.0, 3 * abs(self.model.hopping) * PADDING)
