"""What the quantities of a device share: their keys, and the choices that are made for them."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Advice, Count, Refusal, Tolerance
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Formula
from cpgf_mpi.hamiltonian.leads.absorber import Reflections
from cpgf_mpi.hamiltonian.leads.attached import AttachedLead, attached_leads, scale_with_leads
from cpgf_mpi.hamiltonian.leads.channels import Channels
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.stages.scattering.plan import EnergyGrid, LeadPlan, ScatteringPlan

MAX_SOURCE_PAIRS = 50_000
_MOST_NODES = 20_000
_NODES_A_WIDTH = (384, 192, 96, 48, 24, 16, 12, 8, 6, 4, 3, 2)
_NODES_TIMES_CUTS = 4e5
"""The product of a thermal average's nodes and the cuts' orbitals that costs little time."""
_MOST_LEAD_ORBITALS = 1e9
_CROSSINGS_EXPECTED, _CROSSINGS_ALLOWED = 20, 600
"""The steps of a ballistic sample, and the default limit, for each cell of its length."""
_CONSTRICTION = 30
"""The factor by which a shape or a gate is taken to lower the transmission."""


class DeviceQuantity(Quantity):
    """A quantity of a sample with leads.

    Args:
        tolerance: The relative error to aim for. It sets the absorbers, the steps and the number of
            random vectors.
        max_steps: The most steps of a recursion; by default 30 times what a ballistic sample takes.
        absorber_cells: The length of each lead's absorber, in its cells; by default the shortest
            that meets the tolerance.
        moments: Not for a device, whose series runs on until its currents balance.
    """

    misplaced: ClassVar = dict.fromkeys(
        ("broadenings", "broadening"), "leads need no broadening; remove it"
    )
    uses_leads = True

    tolerance: Tolerance = 0.005
    max_steps: Annotated[Count, Field(ge=16, le=10**10)] | None = None
    absorber_cells: Annotated[Count, Field(ge=4, le=100_000)] | None = None

    @abstractmethod
    def _grid_keys(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """The energies and the temperatures."""

    @abstractmethod
    def _sources(self, leads: Sequence[LeadPlan]) -> tuple[int, ...]:
        """The leads to send waves from."""

    @abstractmethod
    def _vectors(self, channels: float) -> tuple[int, float]:
        """The default number of random vectors, and the most that an exact trace may stand for.

        About this many `channels` are passed.
        """

    @property
    def pairs(self) -> list[tuple[float, float]]:
        return [(energy, 0.0) for energy in self._grid_keys()[0]]

    def formulas(self, ensemble: Ensemble, estimator: Any, query: Any) -> list[Formula]:
        return []

    def expected_warnings(self, ensemble: Ensemble, estimator: Any) -> list[Notice]:
        return []

    def _estimator_fields(self, ensemble: Ensemble) -> dict[str, Any]:
        """The fields of a `ScatteringEstimator`."""
        system, run = ensemble.system, ensemble.run
        self._check_for(ensemble)
        leads = attached_leads(system)
        scale = ensemble.scale if run.spectral_bound else scale_with_leads(system)
        cuts = [lead.cut(lead.injecting_cut) for lead in leads]
        grid = self._grid(scale, sum(len(inner) + len(outer) for inner, outer, _ in cuts))
        known: dict[bytes, Reflections] = {}
        plans = tuple(
            self._lead_plan(lead, grid, len(inner), len(outer), known)
            for lead, (inner, outer, _) in zip(leads, cuts, strict=True)
        )
        sources = self._sources(plans)
        vectors, most_for_exact = self._vectors(_channels_passed(system, grid, plans))
        pairs = max(plans[lead].source_pairs for lead in sources)
        is_exact = run.trace == "exact"
        if run.trace is None and not run.random_vectors:
            is_exact = 2 * pairs <= min(most_for_exact, MAX_SOURCE_PAIRS / len(sources))
        if is_exact and pairs * len(sources) > MAX_SOURCE_PAIRS:
            why = (
                f'is for leads whose cuts have up to {2 * MAX_SOURCE_PAIRS} sites; use "stochastic"'
            )
            raise Refusal("run.trace", "exact", why)
        absorber = max(
            plan.absorber.cells * lead.cell.reach for plan, lead in zip(plans, leads, strict=True)
        )
        span = _span(system, leads)
        plan = ScatteringPlan(
            grid,
            plans,
            sources,
            is_exact,
            self.tolerance,
            fewest_steps=max(2 * span, 6 * absorber),
            expected_steps=_CROSSINGS_EXPECTED * (span + absorber),
            most_steps=self.max_steps or _CROSSINGS_ALLOWED * (span + absorber),
        )
        elements = sum(
            plan.orbitals * len(lead.cell.bonds.start) // len(lead.cell)
            for plan, lead in zip(plans, leads, strict=True)
        )
        return {
            "scale": scale,
            "one_sublattice": False,
            "plan": plan,
            "orbitals": system.geometry.orbitals_in_all,
            "vectors": vectors,
            "has_complex_leads": not system.is_complex and any(lead.is_complex for lead in leads),
            "lead_elements": elements,
        }

    def _check_for(self, ensemble: Ensemble) -> None:
        if self.moments:
            why = "is not for a device, whose series runs on by itself; to cap it, give max_steps"
            raise Refusal(f"{self.table}.moments", self.moments, why)
        if len(ensemble.system.leads) < 2:
            advice = Advice(
                "needs at least two leads; add [[leads]] tables, each with a name and a direction",
                'needs at least two leads; give leads=[{"name": ..., "direction": ...}, ...]',
            )
            raise Refusal(f"[{self.table}]", None, advice)

    def _grid(self, scale: Scale, cut_orbitals: int) -> EnergyGrid:
        """The grid with as many nodes as are cheap. Only a few channels make a rough curve."""
        energies, temperatures = self._grid_keys()
        for density in _NODES_A_WIDTH if any(temperatures) else (1,):
            grid = EnergyGrid(scale, energies, temperatures, density)
            if len(grid.nodes) <= min(_NODES_TIMES_CUTS / cut_orbitals, _MOST_NODES):
                break
        if len(grid.nodes) > _MOST_NODES:
            why = f"need {len(grid.nodes)} nodes, above the limit of {_MOST_NODES}; take fewer"
            raise Refusal(f"{self.table}.energies", None, why)
        return grid

    def _lead_plan(
        self,
        lead: AttachedLead,
        grid: EnergyGrid,
        inner: int,
        outer: int,
        known: dict[bytes, Reflections],
    ) -> LeadPlan:
        """The plan of a lead whose cut has so many `inner` and `outer` orbitals."""
        if not inner:
            raise lead.keys.refusal(
                "carries no current, since no bond joins its cells; make it wider, or give it a "
                "direction that bonds take"
            )
        if (key := lead.fingerprint) not in known:
            known[key] = Reflections(Channels.of(lead.bloch, grid.nodes), grid.scale, grid.nodes)
        reflections, size = known[key], len(lead.cell)
        channels = reflections.channels
        if not channels.counts.any():
            low, high = channels.band_edges
            raise lead.keys.refusal(
                f"has every channel closed at the energies of [{self.table}]. Its bands lie within "
                f"{low:.4g} and {high:.4g} eV; take energies in one of them, give the lead a "
                "potential that moves a band there, or make it wider"
            )
        work = (
            size
            * int(np.count_nonzero(lead.bloch.value))
            * (4 if lead.bloch.value.imag.any() else 1)
        )
        absorber = reflections.absorber(grid.averaged, self.tolerance, work, self.absorber_cells)
        orbitals = size * (lead.clear_cells + absorber.cells)
        if orbitals > _MOST_LEAD_ORBITALS:
            why = f"has {orbitals:.2g} orbitals with its absorber, which one rank must hold"
            raise lead.keys.refusal(f"{why}; make it narrower")
        errors = grid.averaged(reflections.errors(absorber))
        return LeadPlan(
            lead.keys.name,
            absorber,
            orbitals,
            cut_orbitals=inner + outer,
            source_pairs=inner,
            channels=tuple(channels.counts.round(2).tolist()),
            are_counted=channels.are_counted,
            errors=tuple(float(f"{error:.1e}") for error in errors),
        )


def _channels_passed(system: System, grid: EnergyGrid, leads: Sequence[LeadPlan]) -> float:
    """A guess at the least transmission that matters."""
    fewest = np.min([grid.averaged(np.array(lead.channels)) for lead in leads], axis=0)
    usual = np.quantile(fewest[fewest > 0.5], 0.1) if (fewest > 0.5).any() else 1.0
    is_plain = not system.geometry.region and all(term.is_uniform for term in system.disorder)
    return float(usual if is_plain else max(usual / _CONSTRICTION, min(usual, 1)))


def _span(system: System, leads: Sequence[AttachedLead]) -> int:
    """The longest way from one lead to another, in bonds."""
    centres = np.array([lead.cell.positions.mean(axis=0) for lead in leads])
    distance = np.linalg.norm(centres[:, None] - centres, axis=-1).max()
    vectors = np.vstack([lead.cell.bonds.vector for lead in leads])
    sizes = np.abs(np.concatenate([lead.cell.bonds.value for lead in leads]))
    lengths = np.linalg.norm(vectors, axis=1)
    return math.ceil(float(distance / np.average(lengths, weights=sizes * (lengths > 0) + 1e-300)))
