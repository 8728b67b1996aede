"""Vacancies: sites that are cut out of the lattice."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import StrictBool

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Floats, Indices
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import AnyCase, Refusal, checks
from cpgf_mpi.base.units import in_percent
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.disorder import LARGER_LATTICE, SiteDisorder

_ROUNDING_ALLOWED = 0.1
"""How far, relatively, a whole number of balanced vacancies may be from their concentration."""
_WHOLE_LATTICE = "counts the sites of the whole lattice, so it would not balance a part of it"


class Vacancies(SiteDisorder):
    """Sites that are cut out of the lattice, with all their bonds.

    Args:
        concentration: The probability for each site, such as 0.004 or "0.4%".
        positions: A list of sites, instead of a concentration.
        sublattice: The one site of the cell that may be vacant.
        orbitals: The orbitals that may be cut out, instead of whole sites.
        where: A condition on x, y and z in nm, outside which no site is cut.
        balanced: Whether every sublattice loses exactly the same number of sites.

    Example:
        Vacancies(concentration="0.4%", balanced=True)
    """

    misplaced = dict.fromkeys(
        ("width", "deviation", "value", "energy", "hopping", "profile", "correlation_length"),
        "is the table's kind missing?",
    )
    removes_sites = True

    kind: Annotated[Literal["vacancies"], AnyCase] = "vacancies"
    balanced: StrictBool = False

    @checks
    def _check(self) -> Self:
        if self.balanced:
            self._refuse_beside_positions("balanced")
        if self.balanced and self.where is not None:
            raise Refusal("balanced", True, f"{_WHOLE_LATTICE}; remove it, or where")
        if self.balanced and (self.sublattice or self.orbitals):
            why = "contradicts vacancies on one sublattice; remove one of them"
            raise Refusal("balanced", True, why)
        return self

    def check(self, geometry: Geometry) -> None:
        super().check(geometry)
        if self.balanced:
            why = "needs a lattice's equal sublattices; remove it, or list positions"
            geometry.require_lattice("disorder.balanced", True, why)
        if self.balanced and geometry.region:
            raise Refusal("disorder.balanced", True, f"{_WHOLE_LATTICE}; remove it, or model.shape")

    @property
    def is_listed(self) -> bool:
        return self.balanced or super().is_listed

    def listed_cells(
        self, sample: TermSample, rows: range, component: int
    ) -> tuple[Indices, Indices]:
        if not self.balanced:
            return super().listed_cells(sample, rows, component)
        geometry = sample.geometry
        sites = geometry.unit_cell.sites
        site = sites[component]
        # The sites of a sublattice are numbered row by row, and a subset of the numbers is drawn.
        before = geometry.count_before(np.arange(rows.start, rows.stop + 1), sites.index(site))
        (in_all,) = geometry.count_before(np.array([geometry.rows]), sites.index(site))
        key = generator.stream(int(sample.key()), site)
        members = generator.subset(
            key, before[0], before[-1], self._balanced_count(geometry), in_all
        )
        row = np.searchsorted(before, members, side="right") - 1
        return rows.start + row, members - before[row]

    def _balanced_count(self, geometry: Geometry) -> int:
        """The sites that each sublattice loses."""
        orbitals, in_cell = geometry.orbitals_in_all, len(geometry.unit_cell.orbitals)
        return min(round(self.share * orbitals / in_cell), orbitals // in_cell)

    def variance(self, strongest: Floats, energies: Floats) -> Floats:
        return self.share * (1 - self.share) * strongest

    def reason_against_slabs(self) -> str | None:
        if self.balanced:
            return "balanced vacancies tie the spatial blocks to each other"
        return super().reason_against_slabs()

    def _count_warnings(self, geometry: Geometry) -> Iterator[Notice]:
        if not self.balanced:
            yield from super()._count_warnings(geometry)
            return
        cells = geometry.orbitals_in_all / len(geometry.unit_cell.orbitals)
        count, wanted = self._balanced_count(geometry), self.share * cells
        if abs(count - wanted) > _ROUNDING_ALLOWED * wanted:
            yield Notice(
                "few-defects",
                f"disorder.concentration: {in_percent(self.share)} of balanced vacancies rounds "
                f"to {count} on each sublattice, which is {in_percent(count / cells)}; "
                f"{LARGER_LATTICE}",
                subject="balanced",
            )
