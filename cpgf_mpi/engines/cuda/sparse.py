"""The GPU engine for a structure. It takes one step in each memory pass."""

import functools
from dataclasses import dataclass

import numpy as np

from cpgf_mpi.engines.base import Footprint, Pass, Vector
from cpgf_mpi.engines.cuda.card import DeviceArray, address
from cpgf_mpi.engines.cuda.layout import Array, CardLayout
from cpgf_mpi.engines.cuda.programs import packed, program
from cpgf_mpi.engines.cuda.stencil import CudaStencilEngine
from cpgf_mpi.engines.sparse import Packing
from cpgf_mpi.hamiltonian.operators import Operator
from cpgf_mpi.hamiltonian.realisation import Realisation

COPIES_A_THREAD = 8
"""The copies of a batch for which a thread reads each bond once. Their sums stay in registers."""


@dataclass(frozen=True)
class SparseLayout(CardLayout):
    """A layout whose lines are whole slices, and whose one table is every component's diagonal."""

    @functools.cached_property
    def packing(self) -> Packing:
        return Packing(self.setup, planes=1)

    @functools.cached_property
    def pitch(self) -> int:
        return self.packing.pitch

    def _working_arrays(self) -> dict[str, Array]:
        rows = self.setup.copies * self.copy_rows
        slots = rows * self.packing.row_slots if self.packing.has_energies else 1
        return super()._working_arrays() | {"tables": Array(slots, self.setup.dtype)}

    @property
    def footprint(self) -> Footprint:
        """The memory, with the packed operators: all on the card, and one at a time on the host."""
        host, card = super().footprint
        operator = self.packing.operator_bytes(self.stored_rows)
        return Footprint(host + operator, card + (1 + len(self.setup.operators)) * operator)


class CudaSparseEngine(CudaStencilEngine):
    """The sparse engine for a card.

    The host packs the bonds once, and draws each realisation's mask and diagonal.
    All that is done without H is as for a lattice.
    """

    def __init__(self, layout: SparseLayout) -> None:
        super().__init__(layout)
        self._packing = layout.packing
        self._with_bonds: Realisation | None = None
        self._terms: dict[Operator, list[DeviceArray]] = {}

    def close(self) -> None:
        self._terms.clear()
        super().close()

    def _build(self, realisation: Realisation, copy: int) -> None:
        if not self._with_bonds or realisation.bond_key() != self._with_bonds.bond_key():
            self._with_bonds = realisation
            self._terms.clear()
            self._on_card.forget_launches()
        self._realisations[copy] = realisation
        layout, packing = self._layout, self._packing
        card, arrays = self._on_card.card, self._on_card.arrays
        with_halos = range(self.strip.start - self.halo, self.strip.stop + self.halo)
        for local, rows in packing.pieces(with_halos):
            if rows is None:
                continue
            line = (copy * layout.copy_rows + layout.stored(local).start) * layout.components
            words = packing.bits(realisation.present(rows))
            with_margins = np.pad(words, ((0, 0), (0, 0), (1, 2)))
            card.upload(with_margins, arrays["present"][line * layout.mask_pitch :])
            if packing.has_energies:
                energies = packing.energies(realisation, rows)
                card.upload(energies, arrays["tables"][line * layout.pitch :])
        self._terms_of(self.setup.h)

    def _terms_of(self, operator: Operator) -> bytes:
        """The struct `Terms`. Its arrays go to the card on first use."""
        if operator not in self._terms:
            assert self._with_bonds
            terms, first_slice = self._packing.pack(self._with_bonds, operator, self.strip)
            self._terms[operator] = [
                self._on_card.card.upload(one) for one in (first_slice, *terms)
            ]
        return packed(*map(address, self._terms[operator]))

    def _launch_step(
        self,
        steps: Pass,
        step: int,
        target: Vector,
        rows: range,
        operator: Operator | None = None,
    ) -> None:
        on_card = self._on_card
        applied = operator or self.setup.h
        source_term = 0.0 if steps.source_terms is None else float(steps.source_terms[step])
        kernels = program(
            "sparse.cu",
            self.setup,
            SHARING=min(self.setup.copies, COPIES_A_THREAD),
            SHORT_OFFSETS=self._packing.offset_dtype == np.int16,
            HAS_ENERGIES=self._packing.has_energies,
            IS_PRODUCT=operator is not None,
            HAS_SOURCE_TERM=steps.source_terms is not None,
            ACCUMULATORS=len(steps.accumulate),
        )
        on_card.launch(
            kernels,
            "take_step",
            rows,
            on_card.shape,
            packed(
                float(steps.coefficients[step]), source_term, *self._packing.diagonal_of(applied)
            ),
            on_card.vector(steps.source.after(step).name),
            on_card.vector(target.name),
            *(on_card.arrays[name] for name in ("tables", "present", "signs")),
            self._terms_of(applied),
            self._accumulators(steps, step),
            on_card.partials(step),
        )
