"""The root's part of a scattering calculation: the waves in the leads and on the collar."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base import generator
from cpgf_mpi.base.arrays import Flags, Floats, Indices
from cpgf_mpi.engines.base import Setup
from cpgf_mpi.engines.cpu.damped import DampedRecursion
from cpgf_mpi.geometry.leads.cell import places_among
from cpgf_mpi.hamiltonian.leads.attached import AttachedLead
from cpgf_mpi.stages.scattering.cuts import Cut, Series, fade
from cpgf_mpi.stages.scattering.plan import LeadSource, ScatteringPlan

_ROUNDINGS = 8
"""The error of a current, in roundings of its terms."""


class WatchedWaves:
    """Waves of a damped recursion, whose series are summed on some cuts.

    The values of up to `held_steps` steps wait to be summed together, which is far faster.
    """

    def __init__(
        self,
        recursion: DampedRecursion,
        cuts: Sequence[tuple[Indices, Indices, Any]],
        angles: Floats,
        held_steps: int,
    ) -> None:
        self.recursion = recursion
        sides = [side for inner, outer, _ in cuts for side in (inner, outer)]
        ends = np.cumsum([0, *map(len, sides)]).tolist()
        self.cuts = [
            Cut(slice(*ends[2 * n : 2 * n + 2]), slice(*ends[2 * n + 1 : 2 * n + 3]), bonds)
            for n, (_, _, bonds) in enumerate(cuts)
        ]
        self._watched = recursion.places(np.concatenate(sides)).ravel()
        waves, dtype = len(recursion.values), recursion.values.dtype
        self._held = np.zeros((waves, held_steps, len(self._watched)), dtype)
        self.series = [Series(angles, len(self._watched), held_steps, dtype) for _ in range(waves)]
        self._steps = range(0)
        """The numbers n of the vectors that are held."""

    def restart(self) -> None:
        self._steps = range(0)
        for series in self.series:
            series.whole[:] = series.faded[:] = 0

    def advance(self, first: int, count: int, also: Indices | None = None) -> NDArray[Any] | None:
        """Take some steps. Returns the new vectors on `also`, by (wave, step, part, orbital)."""
        held = self._held[:, len(self._steps) :][:, :count]
        self._steps = range(first + 1 - len(self._steps), first + 1 + count)
        watched, seen = self._watched, held
        if also is not None:
            watched = np.r_[watched, self.recursion.places(also).ravel()]
            seen = np.empty((len(held), count, len(watched)), held.dtype)
        for wave, rows in enumerate(seen):
            self.recursion.advance(wave, first, watched, rows)
        if also is None:
            return None
        held[:] = seen[..., : len(self._watched)]
        return seen[..., len(self._watched) :].reshape(len(held), count, -1, len(also))

    def sum_up(self, since: int, until: int) -> None:
        """Add the held vectors to the series, which fades between these steps."""
        if self._steps:
            weights = fade(self._steps, since, until)
            for series, held in zip(self.series, self._held, strict=True):
                series.add(self._steps.start, held[: len(self._steps)], weights)
        self._steps = range(0)

    def take_waves(self) -> list[NDArray[Any]]:
        """The faded series on the cuts' orbitals. The next fade starts from the whole ones."""
        waves = []
        for series in self.series:
            parts = series.faded.reshape(self.recursion.values.shape[2], -1, series.faded.shape[1])
            waves.append(parts[0] + (1j * parts[1].astype(complex) if len(parts) > 1 else 0j))
            series.faded[:] = series.whole
        return [wave.astype(complex) for wave in waves]

    def state(self, label: str, orbitals: slice) -> dict[str, NDArray[Any]]:
        arrays = {f"{label} vectors": self.recursion.values[..., orbitals]}
        for wave, series in enumerate(self.series):
            arrays |= {f"{label} whole {wave}": series.whole, f"{label} faded {wave}": series.faded}
        return arrays


class LeadWaves:
    """The waves of one probe in a device, whose orbitals are the collar's and then each lead's.

    Random sources also run in a *twin*, their lead with no sample in the way. It tells how much
    current they send in, which takes most of the noise out of a transmission.
    """

    def __init__(
        self,
        plan: ScatteringPlan,
        setup: Setup,
        leads: Sequence[AttachedLead],
        slots: Indices,
        held_steps: int,
    ) -> None:
        self._plan, self._setup, self._leads = plan, setup, leads
        self._slots, self._held_steps = slots, held_steps
        self._firsts = np.cumsum([len(slots), *(lead.orbitals for lead in plan.leads)])
        """The first orbital of each lead."""
        self._twins: dict[int, WatchedWaves] = {}
        self._source = LeadSource(0, 0)

    # ---- Matrices

    def take_sample(self, collar: Any, present: Flags) -> None:
        """Join the leads to one realisation of the collar's H - centre."""
        from scipy import sparse  # slow to import

        matrices, dampings, cuts, contacts = [collar], [np.zeros(len(self._slots))], [], []
        for number, (lead, first) in enumerate(zip(self._leads, self._firsts, strict=False)):
            dampings.append(self._damping(number))
            matrices.append(self._matrix(lead, range(len(dampings[-1]) // len(lead.cell))))
            inner, outer, bonds = lead.cut(lead.measuring_cut)
            cuts.append((first + inner, first + outer, bonds))
            orbitals, slots, values = lead.coupling()
            places = places_among(self._slots, slots)
            contacts.append((first + orbitals, places, values * present[places]))
        start, end, value = map(np.concatenate, zip(*contacts, strict=True))
        coupling = sparse.csr_array((value, (start, end)), (self._firsts[-1],) * 2)
        whole = sparse.block_diag(matrices, format="csr") + coupling + coupling.conj().T
        self.device = self._watched(whole, np.concatenate(dampings), cuts)

    def _damping(self, number: int) -> Floats:
        """a(x) on all of a lead's orbitals."""
        lead = self._leads[number]
        absorber = self._plan.leads[number].absorber.damping(lead.heights.max() - lead.heights)
        return np.pad(absorber, ((lead.clear_cells, 0), (0, 0))).ravel()

    def _matrix(self, lead: AttachedLead, cells: range) -> Any:
        from scipy import sparse  # slow to import

        matrix = lead.hamiltonian(cells)
        return matrix - self._setup.scale.centre * sparse.eye_array(matrix.shape[0])

    def _watched(self, matrix: Any, damping: Floats, cuts: Sequence[Any]) -> WatchedWaves:
        setup, plan = self._setup, self._plan
        planes = 2 if setup.system.is_complex else 1
        h = matrix / setup.scale.bound
        recursion = DampedRecursion(h, damping, setup.dtype, planes, plan.waves)
        return WatchedWaves(recursion, cuts, plan.grid.angles, self._held_steps)

    @property
    def _twin(self) -> WatchedWaves | None:
        number = self._source.lead
        if self._plan.is_exact:
            return None
        if number not in self._twins:
            lead, outward = self._leads[number], self._damping(number)
            inward = self._plan.leads[number].absorber.damping(lead.heights)[::-1].ravel()
            cells = range(-len(inward) // len(lead.cell), len(outward) // len(lead.cell))
            inner, outer, bonds = lead.cut(lead.measuring_cut)
            cut = inner + len(inward), outer + len(inward), bonds
            damping = np.r_[inward, outward]
            self._twins[number] = self._watched(self._matrix(lead, cells), damping, [cut])
        return self._twins[number]

    @property
    def _all(self) -> list[WatchedWaves]:
        return [self.device, *filter(None, [self._twin])]

    # ---- One probe

    def take_source(self, source: LeadSource) -> None:
        self._source = source

    def start(self) -> None:
        for waves in self._all:
            waves.restart()
        number, first = self._source.lead, self._firsts[self._source.lead]
        if twin := self._twin:
            damping = self._damping(number)
            orbitals = np.arange(len(damping))
            signs = generator.uniform(np.uint64(self._source.number), 0, len(damping)) < 0.5
            source = np.sqrt(damping) * (1 - 2 * signs)
            self.device.recursion.start(0, first + orbitals, source)
            twin.recursion.start(
                0, twin.recursion.values.shape[-1] - len(damping) + orbitals, source
            )
            return
        # The current through a cut is a sum over its inner orbitals, of i (a b† - b a†).
        inner, outer, bonds = self._injecting_cut(number)
        row = self._source.number
        self.device.recursion.start(0, first + inner[[row]], np.ones(1))
        self.device.recursion.start(1, first + outer, bonds[[row]].toarray()[0].conj())

    @functools.cache  # noqa: B019 (a cut is small)
    def _injecting_cut(self, number: int) -> tuple[Indices, Indices, Any]:
        return self._leads[number].cut(self._leads[number].injecting_cut)

    def advance(
        self, first: int, count: int, collar: NDArray[Any], also: Indices | None
    ) -> NDArray[Any] | None:
        """Take some steps from these vectors on the collar, as `WatchedWaves.advance` does."""
        values = self.device.recursion.values
        values[..., : len(self._slots)] = collar.reshape(*values.shape[:3], -1)
        if twin := self._twin:
            twin.advance(first, count)
        return self.device.advance(first, count, also)

    def on_collar(self, places: Indices) -> NDArray[Any]:
        """All vectors on some of the collar's slots, as `Collar.write` takes them."""
        values = self.device.recursion.values.take(places, axis=-1)
        return values.reshape(-1, *values.shape[2:])

    def sum_up(self, since: int, until: int) -> None:
        for waves in self._all:
            waves.sum_up(since, until)

    def currents(self) -> tuple[Floats, Floats]:
        """The transmission into each lead at each node, and the rounding error of their sum."""
        plan, bound = self._plan, self._setup.scale.bound
        waves, cuts = self.device.take_waves(), self.device.cuts
        factor: Any = (2 / bound) ** 2
        if twin := self._twin:
            lead = plan.leads[self._source.lead]
            factor *= 2 * bound * np.sin(plan.grid.angles)
            entering = -twin.cuts[0].current(twin.take_waves()[0])
            is_known = lead.are_counted & (entering > 0) & (np.array(lead.channels) > 0)
            factor = np.divide(lead.channels, entering, out=factor, where=is_known)
            terms = [(factor, waves[0])]
        else:
            terms = [(sign * factor / 2, waves[0] + sign * 1j * waves[1]) for sign in (1, -1)]
        currents = np.sum([[size * cut.current(wave) for cut in cuts] for size, wave in terms], 0)
        gross = sum(abs(size) * cuts[self._source.lead].gross_current(wave) for size, wave in terms)
        return currents, _ROUNDINGS * np.finfo(self._setup.dtype).eps * np.asarray(gross)

    @property
    def state(self) -> dict[str, NDArray[Any]]:
        arrays = self.device.state("leads", slice(len(self._slots), None))
        return arrays | (self._twin.state("twin", slice(None)) if self._twin else {})
