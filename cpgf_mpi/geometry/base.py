"""What the rest of the program may ask of a clean sample, be it a lattice or a structure."""

import dataclasses
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.bipartite import Sublattices
from cpgf_mpi.geometry.bonds import Bond, Bonds, Element, RepeatedBonds, Shift, Stencil
from cpgf_mpi.geometry.landscape import Landscape
from cpgf_mpi.geometry.outline import Outline, Slicing, outline_of
from cpgf_mpi.geometry.places import Places
from cpgf_mpi.geometry.points import Points
from cpgf_mpi.geometry.python_values import PythonValues
from cpgf_mpi.geometry.row_format import RowFormat, Slot
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.geometry.view import View
from cpgf_mpi.lattices.bands import BlochHamiltonian
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.profiles.boxes import Measure
from cpgf_mpi.profiles.intervals import Interval

if TYPE_CHECKING:
    from cpgf_mpi.geometry.leads.repetition import Repetition
    from cpgf_mpi.geometry.sparse.primitive import Primitive, Vectors


class SiteLines(NamedTuple):
    """Row format as lines of `length` orbitals, which are `step` nm apart along the first axis."""

    starts: Floats
    step: float
    length: int


class CleanLevel(NamedTuple):
    """The Fermi energy of the clean sample at some filling, in eV."""

    energy: float
    gap: float
    """The gap around that energy, in eV. It is negative in a metal."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Geometry(RowFormat, Places):
    """The orbitals and the bonds of a clean sample, laid out in rows.

    Its H is the sum of two parts. The first is the same in every cell: the energies of its
    `unit_cell`, and its `stencil`. The second is listed: `listed_energies` and `listed_bonds`.
    """

    shape: str | PythonValues | None = None
    """The condition that cuts the sample out of the grid."""
    surveyed: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Results that take a visit to the sites to find, as JSON data by name. A result keeps them."""

    @functools.cached_property
    def findings(self) -> dict[Any, Any]:
        """A cache of what terms have worked out about this geometry, which can take a while."""
        return {}

    # ---- Orbitals

    @property
    @abstractmethod
    def unit_cell(self) -> Lattice:
        """The components in order, with their names, sites, spins and common energies."""

    @property
    def component_count(self) -> int:
        return len(self.unit_cell.orbitals)

    @functools.cached_property
    def first_of_site(self) -> list[int]:
        """For each orbital of the cell, the first one of its site."""
        cell = self.unit_cell
        return [cell.site_orbitals[site][0] for site in cell.sites]

    @property
    def spin_degeneracy(self) -> int:
        return self.unit_cell.spin_degeneracy

    @property
    def states_a_cell(self) -> int:
        return self.spin_degeneracy * self.component_count

    @property
    def orbitals_in_all(self) -> int:
        """The number of orbitals before a shape or vacancies are cut."""
        return self.rows * math.prod(self.row_shape)

    @abstractmethod
    def filled(self, rows: range) -> Flags:
        """Whether each slot holds an orbital before a shape is cut, in row format."""

    def exists(self, rows: range) -> Flags:
        """Whether each slot holds an orbital of the clean sample, in row format."""
        filled = self.filled(rows)
        if self.region is not None:
            filled &= self.region.holds(Sites(self, rows))
        return filled

    @abstractmethod
    def count_before(self, rows: Indices, component: int) -> Indices:
        """How many orbitals of a component lie below each of `rows`."""

    @abstractmethod
    def orbital_numbers(self, rows: range, components: int) -> Indices:
        """For each slot, a number that sorts the orbitals as users see them.

        The `components` may go on beyond the cell's own.
        """

    @property
    def has_listed_energies(self) -> bool:
        return False

    def listed_energies(self, rows: range) -> Floats | float:
        """The on-site energies that differ from cell to cell, in eV and in row format."""
        return 0.0

    # ---- Positions

    @property
    @abstractmethod
    def supercell(self) -> Floats:
        """The vectors of the whole lattice, with shape (axes, 3), in nm."""

    @property
    @abstractmethod
    def cell_steps(self) -> Floats:
        """How far an orbital moves for each cell along each axis, between rows of one kind.

        The shape is (axes, 3), in nm.
        """

    @abstractmethod
    def positions(self, rows: range) -> Floats:
        """The positions in nm, in row format with a last axis of 3."""

    def coordinates(self, rows: range, components: Sequence[int] | None = None) -> list[Floats]:
        """The x, y and z of all components or of some, as arrays that broadcast to row format."""
        return list(np.moveaxis(self.positions(rows)[:, components or np.s_[:]], -1, 0))

    @property
    def origins(self) -> Floats:
        """The origin of each component in each kind of row.

        An orbital is at origins[kind of its row, component] + cell @ `cell_steps`.
        """
        return self.unit_cell.offsets[None]

    @property
    @abstractmethod
    def corners(self) -> Floats:
        """Points whose convex hull holds every orbital, with shape (points, 3)."""

    @property
    def extent_in_words(self) -> str:
        ends = zip("xyz", self.corners.min(axis=0), self.corners.max(axis=0), strict=True)
        spans = [f"{name} = {low:.4g} to {high:.4g}" for name, low, high in ends if low < high]
        return f"{' and '.join(spans) or 'one point'}, in nm"

    @abstractmethod
    def rows_within(self, distance: float) -> int:
        """The most rows that can lie between two orbitals that are `distance` nm apart."""

    @functools.cached_property
    def periodic_widths(self) -> dict[int, float]:
        """For each periodic axis, the distance in nm between the two faces that it joins."""
        widths = 1 / np.linalg.norm(np.linalg.pinv(self.supercell), axis=0)
        return {axis: float(width) for axis, width in enumerate(widths) if self.periodic[axis]}

    def images_within(self, distance: float) -> Floats:
        """The steps from a point to itself, to its images within `distance`, and to some more."""
        most = np.zeros(len(self.grid), int)
        for axis, width in self.periodic_widths.items():
            most[axis] = distance // width
        turns = np.indices(2 * most + 1).reshape(len(most), -1).T - most
        return np.asarray(turns @ self.supercell, float)

    def position_of(self, slot: Slot) -> Floats:
        row, component, column = slot
        return np.array(self.positions(range(row, row + 1))[0, component, column])

    def require_positions(self, key: str) -> None:
        """Refuse a job's key if the orbitals have no positions."""
        if not self.unit_cell.has_positions:
            why = (
                "needs the lattice's vectors and positions; for Wannier90, add the .win and "
                "_centres.xyz files of a run without translate_home_cell, or its _tb.dat"
            )
            raise Refusal(key, None, why)

    def require_lattice(self, key: str, value: object, why: str) -> None:
        """Refuse a job's key unless all cells are alike, and hold one orbital of each name."""

    @abstractmethod
    def lines(self, rows: range) -> SiteLines:
        """The positions in some rows, as evenly spaced lines."""

    @abstractmethod
    def plane_wave(self, k: Floats, rows: range, component: int) -> NDArray[np.complex128]:
        """exp(i k·r) on one component, with shape (rows, columns). k is in 1/nm."""

    @abstractmethod
    def rows_meeting(self, low: Floats, high: Floats) -> range:
        """Rows that hold every orbital between two corners, and perhaps others."""

    @abstractmethod
    def typical_positions(self, most: int) -> Floats:
        """The positions of all orbitals, or of about `most` that stand for them."""

    @property
    @abstractmethod
    def cell_area(self) -> float:
        """The area of a cell's first two vectors as seen along z, in nm²."""

    @property
    def cell_radius(self) -> float | None:
        """The furthest that a point can be from a site of each kind; None for irregular sites."""
        return None

    @property
    def cell_length(self) -> float:
        """The distance after which the orbitals' names repeat, or 0 if they follow no rule."""
        return 0.0

    @property
    def volume(self) -> float:
        """The length, area or volume before a shape is cut, in powers of nm."""
        return math.sqrt(np.linalg.det(self.supercell @ self.supercell.T))

    @property
    def site_density(self) -> float:
        """The sites in a unit of `volume`, where they are densest."""
        cells = self.orbitals_in_all / self.row_shape[0]
        return cells * len(self.unit_cell.site_orbitals) / self.volume

    def cells_counted(self, site_counts: Floats) -> float:
        """The factor on orbitals / components that gives the cells which a plane wave covers.

        `site_counts` are the present orbitals of each component.
        """
        return 1.0

    # ---- Bonds

    @property
    @abstractmethod
    def stencil(self) -> Stencil:
        """The bonds that every cell has."""

    @property
    def row_kinds(self) -> int:
        """The number of rows after which the stencil repeats."""
        return len(self.stencil)

    @property
    def has_listed_bonds(self) -> bool:
        return False

    @property
    def listed_bonds_an_orbital(self) -> float:
        """The mean number of listed bonds for each orbital. Two directions count as one bond."""
        return 0.0

    def listed_bonds(self, rows: range, elements: Sequence[Element] = ()) -> Iterator[Bonds]:
        """The listed bonds that start in some rows; or with `elements`, those of an operator."""
        return iter(())

    def listed_reach(self, elements: Sequence[Element] = ()) -> int:
        """The most rows that any of `listed_bonds` crosses."""
        return 0

    @property
    def may_be_a_supercell(self) -> bool:
        """Whether the cell is periodic and has many sites of one name."""
        return False

    def primitive_cell(self, key: str, given: "Vectors | None") -> "Primitive | None":
        """The cell with the vectors that a job's `key` gives, or else any that is found."""
        if given:
            why = "is for a Structure; a lattice's momenta are those of its own cell"
            raise Refusal(key, given, why)
        return None

    def stands_on(self, cell: "Primitive") -> bool:
        """Whether the sites of a supercell stand near those of a crystal."""
        raise NotImplementedError

    @property
    def periodic_box(self) -> Floats:
        """The periodic vectors of a supercell, in nm."""
        raise NotImplementedError

    @property
    def boxes(self) -> int:
        """How often the sample repeats a supercell."""
        raise NotImplementedError

    def take_matrix(self, key: str, digest: str, matrix: Any) -> None:
        """Keep an operator's sparse matrix under its digest, or refuse the job's `key`."""
        why = "is for a Structure; on a lattice give the elements that every cell has"
        raise Refusal(key, None, why)

    def matrix_bonds(self, rows: range, digest: str) -> Iterator[Bonds]:
        """The elements of a kept matrix that start in some rows."""
        raise NotImplementedError

    def matrix_reach(self, digest: str) -> int:
        """The most rows that an element of a kept matrix crosses."""
        raise NotImplementedError

    def bonds(self, rows: range) -> Iterator[Bonds]:
        """All bonds that start in some rows."""
        yield from RepeatedBonds.of_stencil(Sites(self, rows), self.stencil)
        yield from self.listed_bonds(rows)

    def pieces(self, rows: range) -> Iterator[range]:
        """`rows` in pieces whose `bonds` take little memory."""
        return self.row_chunks(rows)

    @abstractmethod
    def stencil_of(self, elements: Sequence[Element]) -> Stencil:
        """The elements of a Hermitian operator that every cell has, each in one direction."""

    @abstractmethod
    def shifts_between(self, start: int, end: int, cell: tuple[int, ...] | None) -> list[Shift]:
        """The shifts of the `Element`s that join two components.

        They lead to a job's `cell`, or if that is None, along every bond between the two. Raises
        `ValueError` with the reason if there is no such pair.
        """

    def real_bonds(self, rows: range, bond: Bond) -> Flags:
        """The cells from which a bond of the stencil joins two orbitals; shape (rows, columns)."""
        return self.filled(rows)[:, bond.start]

    def touches(self, bond: Bond, components: Collection[int]) -> bool:
        """`Bonds.touching` for a bond of a stencil."""
        firsts = self.first_of_site
        if max(bond.start, bond.end) >= len(firsts) or not bond.value:  # not the lattice's own
            return False
        if firsts[bond.start] == firsts[bond.end] and not any(bond.shift):
            return False
        return bond.start in components or bond.end in components

    def stream_labels(self, bond: Bond) -> tuple[int | str, ...]:
        """`Bonds.labels` for a bond of a stencil. All bonds between two sites share them."""
        sites = self.unit_cell.sites
        return sites[bond.start], sites[bond.end], *bond.shift

    @property
    @abstractmethod
    def bond_span(self) -> Floats:
        """Vectors in nm that span the same directions as the bonds do, with shape (vectors, 3)."""

    @property
    def has_loops_around_z(self) -> bool:
        """Whether the bonds can enclose a magnetic flux."""
        in_plane = self.bond_span[:, :2]
        return len(in_plane) > 1 and bool(np.linalg.matrix_rank(in_plane, tol=1e-9) == 2)

    @property
    @abstractmethod
    def shortest_bond(self) -> float:
        """The least length of a bond above zero, in nm; infinite if no bond has any."""

    @property
    @abstractmethod
    def repetition(self) -> "Repetition":
        """The sample as copies of one cell, which a lead continues."""

    # ---- The clean spectrum

    @property
    def bloch(self) -> BlochHamiltonian | None:
        """H(k) of the infinite lattice, in steps of `grid`; None if the bands are not known."""
        return None

    @property
    @abstractmethod
    def has_complex_hoppings(self) -> bool: ...

    @property
    @abstractmethod
    def hopping_norm(self) -> float:
        """A bound on the norm of the hoppings whatever their phases, in eV."""

    @property
    @abstractmethod
    def hopping_squares(self) -> Floats:
        """Σ|t|² over the bonds of each component, in eV². A structure's is an estimate."""

    @abstractmethod
    def clean_edges(self, any_phases: bool) -> tuple[float, float]:
        """Bounds on the spectrum without disorder, in eV; if asked, for any phases on the bonds."""

    @abstractmethod
    def edges_with_growth(self, growth: Callable[[Any], Any]) -> tuple[float, float]:
        """`clean_edges` for hoppings t (1 + growth(d)), where d is a bond's length seen along z.

        The growth is positive, and rises with d.
        """

    @property
    def exact_bound(self) -> float | None:
        """W, if the spectrum is known in closed form to run from -W to W."""
        return None

    @abstractmethod
    def speed_bound(self, axis: int) -> float:
        """A quick bound on `fastest_speed`. It is 0 if no hopping steps along the axis."""

    @abstractmethod
    def fastest_speed(self, axis: int) -> float:
        """The largest group velocity along an axis, in steps of `grid` × eV (ħ = 1).

        A wave crosses at most v/η steps before a broadening η damps it by 1/e. For a cell too large
        to diagonalise it is an upper bound, and for a structure an estimate.
        """

    @property
    def fermi_velocity(self) -> float | None:
        """ħv_F in eV nm, if the sample is the paper's graphene."""
        return None

    @property
    def electrons(self) -> float | None:
        """The electrons of a neutral cell, if the material has its own number."""
        return self.unit_cell.electrons

    @abstractmethod
    def fermi_level(self, filling: float) -> CleanLevel | None:
        """The Fermi level for this share of filled states, if it can be found without a run."""

    @abstractmethod
    def is_half_filled_at_zero(self) -> bool:
        """Whether half of the states seem to lie below E = 0."""

    # ---- Symmetries

    def sublattices(self, bonds: Sequence[Bond], components: int) -> Sublattices | None:
        """The two sublattices of these bonds of a stencil, if a rule tells each slot's."""
        return None

    def is_bipartite(self, bonds: Sequence[Bond], components: int) -> bool:
        """Whether these bonds and the listed ones all run between two sets of orbitals."""
        return self.sublattices(bonds, components) is not None

    def keeps_time_reversal(self) -> bool:
        """Whether the clean H is known to be symmetric under time reversal."""
        return not self.has_complex_hoppings

    def is_symmetric_under(self, operation: Floats) -> bool:
        """Whether a rotation or a mirror, as a 3 × 3 matrix, is known to keep the bands."""
        return False

    # ---- The shape

    @functools.cached_property
    def region(self) -> Landscape | None:
        """The shape that is cut out of the grid, if any."""
        if self.shape is None:
            return None
        return Landscape("shape", self.shape, self, is_condition=True)

    @property
    def outline(self) -> Outline:
        """What the shape leaves of the sample. A shape that holds no site raises a `Refusal`."""
        if self.region is None:
            return Outline(self.orbitals_in_all, [0] * len(self.grid))
        if "outline" not in self.surveyed:
            self.surveyed["outline"] = outline_of(self.region)
        return Outline(*self.surveyed["outline"])

    @property
    def orbitals_inside(self) -> int:
        """The number of orbitals in the shape, before vacancies are cut."""
        return self.outline.orbitals

    def wraps(self, axis: int) -> bool:
        """Whether a side is periodic, and no gap that bonds cannot span runs right across it."""
        gap = self.outline.gaps[axis]
        return self.periodic[axis] and (not gap or self.slicing.longest_bonds[axis] > gap)

    @property
    def has_equal_cells(self) -> bool:
        """Whether every cell of the clean sample is like every other."""
        return False

    @property
    @abstractmethod
    def slicing(self) -> Slicing:
        """The slices in which `outline` looks for gaps."""

    @abstractmethod
    def slices_holding(self, rows: range, is_inside: Flags) -> Indices:
        """Points that mark every slice which holds one of some orbitals; shape (points, axes)."""

    @abstractmethod
    def quick_outline(self, shape: Landscape) -> Outline | None:
        """A formula's outline, found without a visit to every site; None if a visit is as quick."""

    # ---- Landscapes

    @abstractmethod
    def range_of(self, landscape: Landscape, measure: Measure) -> Interval:
        """Bounds on a measure wherever a landscape counts.

        Raises `ValueError` if there are none.
        """

    @abstractmethod
    def fingerprint(self, points: Points) -> list[Any]:
        """Numbers that tell these points from those of another sample. Results store its digest."""

    # ---- Strips and slabs

    @property
    def period(self) -> int:
        """The number of rows of which every slab holds a whole multiple."""
        return self.row_kinds

    def reason_for_thick_strips(self) -> str | None:
        """The reason why strips must be thick, if that is anything but the sample's size."""
        return None

    def reason_against_slabs(self) -> str | None:
        """The reason why groups of the sample's rows are not alike, if they are not."""
        return None

    @property
    def repeats_along_rows(self) -> bool:
        """False if the clean model may itself vary from its first row to its last."""
        return True

    # ---- Smaller samples, pictures and warnings

    @abstractmethod
    def shrunk(self, orbitals: float, rows: int) -> Self:
        """The same material in about `orbitals` orbitals and at most `rows` rows, with no shape."""

    @abstractmethod
    def one_period(self, axes: Sequence[int]) -> tuple[Self, Floats]:
        """The sample with the fewest cells along `axes`, and the vectors by which it repeats."""

    @property
    @abstractmethod
    def view(self) -> View:
        """The framing of the sample in pictures."""

    def warnings(self) -> list[Notice]:
        """Warnings that the sample may not be what was meant."""
        return self.region.condition_warnings("model.shape") if self.region else []

    def volume_warnings(self) -> list[Notice]:
        """Warnings for every value that is divided by the `volume`."""
        return []

    @abstractmethod
    def vacuum_warnings(self, table: str) -> list[Notice]:
        """Warnings that a conductivity is divided by empty space."""
