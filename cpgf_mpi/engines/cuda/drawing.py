"""Drawing a realisation and its random vectors on the card, with the kernels of `sample.cu`.

The host only describes each draw. The exceptions are made on the host, a piece at a time: a list of
sites, given or balanced, and any mask or table that a shape, a landscape, a defect or a twist has a
part in. So no formula ever reaches a kernel.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.engines.base import Vector
from cpgf_mpi.engines.cuda.card import DeviceArray, address
from cpgf_mpi.engines.cuda.programs import packed, program
from cpgf_mpi.engines.cuda.strip import StripOnCard
from cpgf_mpi.engines.stencil_terms import CellTable, table_values
from cpgf_mpi.geometry.bonds import Bond
from cpgf_mpi.hamiltonian.operators import HAMILTONIAN
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.starts import Drawn, OneSlot, RandomPhases, RandomSigns, RandomUniform
from cpgf_mpi.hamiltonian.terms.base import TermSample
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.hamiltonian.terms.distributions import GAUSSIAN_REACH, Distribution

_LISTED_CELLS = 1 << 22
"""About how many cells a list of sites is made for at a time."""
_SLOTS_FROM_HOST = 1 << 19
"""About how many orbitals the host makes masks and tables for at a time."""
_RANDOM_KINDS = {RandomSigns: 0, RandomUniform: 1, RandomPhases: 3}
"""The number that the struct `Probe` gives to each kind of random vector."""


class _Draw(NamedTuple):
    """The struct `Draw`. By default it hits every cell."""

    stride: int
    offset: int = 0
    hit_key: int = 0
    chance: float = 1.0
    listed: int = 0
    listed_count: int = -1
    value_key: int = 0
    low: float = 0.0
    span: float = 0.0
    deviation: float = 0.0

    def with_values(self, distribution: Distribution | None, key: np.uint64) -> "_Draw":
        assert distribution
        return self._replace(
            value_key=int(key),
            low=float(distribution.low),
            span=float(distribution.high - distribution.low),
            deviation=float(distribution.deviation),
        )


class _Piece(NamedTuple):
    """Some stored rows, the lattice's rows that they repeat, and their struct `Placement`."""

    stored: range
    rows: range
    placement: bytes


class Drawing:
    """Fills the masks, tables and starting vectors of a strip, or of one copy in a batch."""

    def __init__(self, strip: StripOnCard, copy: int) -> None:
        self._strip = strip
        self._copy = copy
        self._layout = strip.layout
        self._system = strip.layout.setup.system
        self._row_shift = strip.layout.row_shift
        self._kernels = program(
            "sample.cu", strip.layout.setup, exact=True, GAUSSIAN_REACH=GAUSSIAN_REACH
        )
        self._lists: list[DeviceArray] = []
        """The uploaded lists of sites, held until the kernel that reads them is launched.

        The stream's order protects them after that.
        """

    def hamiltonian(self, realisation: Realisation) -> None:
        tables = self._layout.setup.tables
        from_host = {n: table for n, table in enumerate(tables) if not self._can_draw(table)}
        draws_mask = self._can_draw_mask()
        if from_host or not draws_mask:
            for piece in self._pieces(max(_SLOTS_FROM_HOST // self._layout.components, 1)):
                if not draws_mask:
                    self._place_mask(piece, realisation.present(piece.rows))
                self._place_tables(realisation, piece, len(tables), from_host)

        has_lists = any(
            isinstance(one, SiteDisorder) and one.is_listed for one in self._system.disorder
        )
        for piece in self._pieces(_LISTED_CELLS if has_lists else None):
            if draws_mask:
                for component in range(self._layout.components):
                    self._present(realisation, piece, component)
            for number, table in enumerate(tables):
                if number in from_host:
                    continue
                if table.bond is None:
                    self._energies(realisation, piece, len(tables), number, component=table.part)
                else:
                    self._hoppings(
                        realisation,
                        piece,
                        len(tables),
                        number,
                        table.bond,
                        is_imaginary=bool(table.part),
                    )

    def signs(self, probe: RandomSigns) -> None:
        components, columns = self._system.row_shape
        for piece in self._pieces(None):
            for component in range(components):
                positive = _Draw(components * columns, component * columns, int(probe.key), 0.5)
                self._mask("signs", piece, component, [], [positive], (columns, columns))

    def vector(self, vector: Vector, probe: Drawn) -> None:
        """Draw a probe into a vector, on the strip's own rows."""
        strip = self._strip
        if isinstance(probe, OneSlot):
            row, component, column = probe.slot
            in_a_cell, columns = self._system.row_shape
            described = packed(2, 0, (row * in_a_cell + component) * columns + column)
        else:
            described = packed(_RANDOM_KINDS[type(probe)], int(probe.key), 0)
        target = self._array(f"vector {vector.name}"), strip.sites(vector.sublattice)
        arguments = strip.shape, *target, self._array("present"), described
        self._launch("draw_vector", self._layout.own, *arguments)

    def _array(self, name: str) -> DeviceArray:
        return self._strip.of_copy(name, self._copy)

    def _launch(
        self, kernel: str, rows: range, *arguments: object, columns: int | None = None
    ) -> None:
        self._strip.launch(self._kernels, kernel, rows, *arguments, columns=columns, copies=1)

    def _pieces(self, most_cells: int | None) -> Iterator[_Piece]:
        """The stored rows, but for those beyond an open edge."""
        layout, geometry = self._layout, self._system.geometry
        own = layout.own
        size = max(most_cells // layout.columns, 1) if most_cells else layout.stored_rows
        for span in (range(own.start), own, range(own.stop, layout.stored_rows)):
            for stored in (span[at : at + size] for at in range(0, len(span), size)):
                turn, first = divmod(stored.start + self._row_shift, geometry.rows)
                if turn == 0 or geometry.rows_wrap:
                    column_shift = turn if geometry.fold > 1 else 0
                    placement = packed(
                        first - stored.start, column_shift, layout.columns, geometry.periodic[0]
                    )
                    yield _Piece(stored, range(first, first + len(stored)), placement)

    # ---- What the host makes

    def _can_draw_mask(self) -> bool:
        system = self._system
        terms = (term for term in system.disorder if term.removes_sites or term.added_level)
        is_whole = system.geometry.region is None and not system.doubling
        return is_whole and all(term.is_plain for term in terms)

    def _can_draw(self, table: CellTable) -> bool:
        system, geometry = self._system, self._system.geometry
        if system is not system.plain:
            return False
        if table.bond is None:
            terms = [term for term in system.disorder if term.changes_energies]
            return all(one.is_plain for one in terms if table.part in one.affected(geometry))
        if table.operator != HAMILTONIAN:
            return False
        bond = system.stencil[0][table.bond]
        if system.twist or table.bond in system.wiring.set_bonds:
            return False
        if system.field and system.displacing_terms:
            return False
        if bond.start >= geometry.row_shape[0]:  # the card knows no added orbital's position
            return False
        return all(system.disorder[index].is_plain for index in system.terms_on(bond))

    def _place_mask(self, piece: _Piece, present: NDArray[np.bool_]) -> None:
        strip = self._strip
        flags = strip.card.upload(np.ascontiguousarray(present, np.uint8))
        arguments = strip.shape, piece.placement, self._array("present"), flags, piece.rows.start
        words = self._layout.mask_pitch
        self._launch("place_mask", piece.stored, *arguments, columns=words)

    def _place_tables(
        self, realisation: Realisation, piece: _Piece, tables: int, wanted: dict[int, CellTable]
    ) -> None:
        strip = self._strip
        shape = packed(tables, self._layout.columns, self._layout.pitch, 0)
        made = table_values(realisation, piece.rows, list(wanted.values()))
        for number, values in zip(wanted, made, strict=True):
            on_card = strip.card.upload(np.ascontiguousarray(values, self._layout.setup.dtype))
            target = shape, piece.placement, self._array("tables"), number
            self._launch("place_table", piece.stored, *target, on_card, piece.rows.start)

    # ---- Masks

    def _present(self, realisation: Realisation, piece: _Piece, component: int) -> None:
        """Draw one component of the mask of present orbitals.

        An adatom is present where its host is present and its own disorder term hits.
        """
        system = self._system
        host = component
        required = []
        if (number := component - system.geometry.row_shape[0]) >= 0:
            added = system.added_orbitals[number]
            host = added.host
            required = [self._hit(realisation.samples[added.term], piece.rows, host)]
        removing = [
            self._hit(sample, piece.rows, host)
            for sample in realisation.samples
            if sample.term.removes_sites and host in sample.chosen
        ]
        even, odd = np.diff(system.geometry.count_before(np.arange(3), host))
        self._mask("present", piece, component, removing, required, (even, odd))

    def _mask(
        self,
        name: str,
        piece: _Piece,
        component: int,
        removing: list[_Draw],
        required: list[_Draw],
        filled: tuple[int, int],
    ) -> None:
        strip = self._strip
        target = strip.shape, piece.placement, self._array(name), component
        arguments = *target, *self._uploaded(removing + required), len(removing), *filled
        self._launch("draw_mask", piece.stored, *arguments, columns=self._layout.mask_pitch)
        self._lists.clear()

    def _hit(self, sample: TermSample, rows: range, component: int) -> _Draw:
        """The draw of the cells in which a disorder term affects one of its chosen components."""
        orbitals, columns = self._system.geometry.row_shape
        sites = self._system.geometry.unit_cell.sites
        draw = _Draw(stride=orbitals * columns, offset=sites.index(sites[component]) * columns)
        if _drawn(sample).is_listed:
            row, column = _drawn(sample).listed_cells(sample, rows, component)
            self._lists.append(
                self._strip.card.upload(np.sort(row * draw.stride + draw.offset + column))
            )
            return draw._replace(listed=address(self._lists[-1]), listed_count=len(row))
        concentration = _drawn(sample).concentration
        if concentration is None:
            return draw
        return draw._replace(hit_key=int(sample.key()), chance=float(concentration))

    # ---- Tables

    def _energies(
        self, realisation: Realisation, piece: _Piece, tables: int, number: int, component: int
    ) -> None:
        draws = []
        for sample in realisation.samples:
            if sample.term.changes_energies and component in sample.affected:
                hit = self._hit(sample, piece.rows, component)
                draws.append(hit.with_values(_drawn(sample).distribution, sample.key("values")))
        self._table("draw_energies", piece, tables, number, draws)

    def _hoppings(
        self,
        realisation: Realisation,
        piece: _Piece,
        tables: int,
        number: int,
        bond_number: int,
        is_imaginary: bool,
    ) -> None:
        for kind, bonds in enumerate(self._system.stencil):
            bond = bonds[bond_number]
            draws = []
            for index in self._system.terms_on(bond):
                sample = realisation.samples[index]
                pair = self._system.geometry.stream_labels(bond)
                hit_key, value_key = sample.key(*pair), sample.key("values", *pair)
                hit = _Draw(self._layout.columns, 0, int(hit_key), float(sample.term.share))
                draws.append(hit.with_values(_drawn(sample).distribution, value_key))
            value = complex(bond.value)
            described = (
                kind,
                self._system.row_kinds,
                is_imaginary,
                value.real,
                value.imag,
                self._phase(kind, bond),
            )
            self._table("draw_hoppings", piece, tables, number, draws, *described)

    def _table(
        self,
        kernel: str,
        piece: _Piece,
        tables: int,
        number: int,
        draws: list[_Draw],
        *more: object,
    ) -> None:
        shape = packed(tables, self._layout.columns, self._layout.pitch, 0)
        target = shape, piece.placement, self._array("tables"), number
        self._launch(kernel, piece.stored, *target, *self._uploaded(draws), *more)
        self._lists.clear()

    def _phase(self, kind: int, bond: Bond) -> bytes:
        """The struct `Phase`. Axes that the lattice lacks have one cell."""
        geometry = self._system.geometry
        lacking = 3 - len(geometry.grid)
        whole = (
            geometry.rows,
            geometry.section[1],
            *geometry.grid,
            *[1] * lacking,
            *bond.shift,
            *[0] * lacking,
        )
        numbers = np.zeros(18)
        if field := self._system.field:
            numbers = np.concatenate(field.gauge.coefficients(geometry, kind, bond), axis=None)
        return packed(bool(field), len(geometry.grid), *whole, *numbers.tolist())

    def _uploaded(self, draws: list[_Draw]) -> tuple[DeviceArray, int]:
        data = b"".join(packed(*draw) for draw in draws)
        return self._strip.card.upload(np.frombuffer(data, np.uint64)), len(draws)


def _drawn(sample: TermSample) -> SiteDisorder:
    """The disorder term of a sample, which must be one that `is_plain`."""
    assert isinstance(sample.term, SiteDisorder)
    return sample.term
