"""The neutral sample: how full it is, and where its Fermi energy lies."""

import math
from typing import NamedTuple

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Grid
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.geometry.sparse.twisted_bilayer import TwistedBilayer
from cpgf_mpi.hamiltonian.scattering import mean_shifts
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.disorder import Scattered

_MOST_POINTS, _MOST_WORK = 50_000, 1e8
"""Of the mesh in k; and its points times the operations at each."""
_TOUCHING = 1e-6
"""In eV."""


class Neutrality(NamedTuple):
    energy: float | None
    """The Fermi energy of the neutral sample, with the mean of its disorder, if that is known."""
    filling: float | None = None
    """The share of all states that is filled. None if that is just those below `energy`."""


class _Level(NamedTuple):
    energy: float
    gap: float
    """Below zero in a metal."""


def neutrality_of(system: System) -> Neutrality:
    """Raises `InputError` if the model does not tell."""
    model, cell = system.model, system.model.unit_cell
    holder = model if (model.electrons, model.neutral_energy) != (None, None) else cell
    if holder.neutral_energy is not None:
        return Neutrality(holder.neutral_energy)
    filling = 0.5 if holder.electrons is None else holder.electrons / model.states_a_cell
    if filling == 0.5 and _is_symmetric(system):
        return Neutrality(0.0)
    is_bare = not system.disorder and not model.region and all(model.periodic)
    if isinstance(model, TwistedBilayer) and filling == 0.5:
        energy = model.dirac_energy
        return Neutrality(energy) if is_bare and energy else _disordered(system, energy, filling)
    level = _level_in_bands(model, filling) if model.is_stencil else None
    if holder.electrons is None and not _is_half_filled_at_zero(model, level):
        raise InputError(
            "this model does not say where it is neutral; give model.electrons, those of one "
            "cell, or model.neutral_energy"
        )
    if level is None:
        return Neutrality(None, filling) if holder.electrons is not None else Neutrality(0.0)
    is_exact = level.gap >= 0 if is_bare else _gap_survives(system, level.gap)
    return Neutrality(level.energy) if is_exact else _disordered(system, level.energy, filling)


def _disordered(system: System, clean: float | None, filling: float) -> Neutrality:
    """A potential moves the neutral point by its mean, which is known only if it is uniform."""
    uneven = [entry for entry in system.disorder if not _is_even(entry, system.model)]
    if clean is None or not all(entry.is_plain for entry in uneven):
        return Neutrality(None, filling)
    return Neutrality(round(clean + float(mean_shifts(system).mean()), 6), filling)


def _is_even(entry: Scattered, model: Grid) -> bool:
    """Whether it lowers energies as often as it raises them, at every site."""
    if not entry.changes_energies:
        return True
    return entry.is_uniform and entry.is_random and abs(sum(entry.energy_range(model))) < 1e-12


def default_fermi_energy(system: System, key: str) -> float:
    """That of the neutral sample, for a job that leaves out this key."""
    try:
        energy = neutrality_of(system).energy
    except InputError as error:
        raise Refusal(key, None, f"is missing, and {error}; or add that key") from None
    if energy is None:
        why = "is missing, and the electrons of a structure or a landscape do not tell it"
        raise Refusal(key, None, f"{why}; add it, or give model.neutral_energy")
    return energy


def _is_symmetric(system: System) -> bool:
    """Whether the mean spectrum is even about zero: bipartite, but for noise of either sign."""
    if system.is_bipartite:
        return True
    is_even = all(_is_even(entry, system.model) for entry in system.disorder)
    return is_even and not any(system.energies) and system.bond_sublattices is not None


def _is_half_filled_at_zero(model: Grid, level: _Level | None) -> bool:
    if level is not None:
        return abs(level.energy) <= max(level.gap / 2, 0) + _TOUCHING
    assert isinstance(model, SparseGrid)
    low, high = model.summary.edges
    return not model.summary.has_onsite and abs(low + high) <= 0.02 * (high - low)


def _gap_survives(system: System, gap: float) -> bool:
    """Whether no disorder and no edge can put a state across its middle."""
    model = system.model
    if model.region or not all(model.periodic) or system.added_orbitals:
        return False
    if any(entry.removes_sites or entry.changes_bonds for entry in system.disorder):
        return False
    shift = sum(max(map(abs, entry.energy_range(model))) for entry in system.disorder)
    return bool(shift < gap / 2)


def _level_in_bands(model: Grid, filling: float) -> _Level:
    if ("level", filling) not in model.findings:
        bands = _bands_on_mesh(model)
        model.findings["level", filling] = _level_among(bands, filling)
    level: _Level = model.findings["level", filling]
    return level


def _bands_on_mesh(model: Grid) -> Floats:
    """Where it can, the mesh has the corners of hexagonal and of square zones."""
    cell, axes = model.unit_cell, len(model.grid)
    work = len(cell.orbitals) ** 3 + 10 * len(cell.hoppings)
    side = max(int(min(_MOST_WORK / work, _MOST_POINTS) ** (1 / axes)), 1)
    side -= side % 6 if side > 6 else 0
    return cell.bands(np.indices([side] * axes).reshape(axes, -1).T / side)


def _level_among(bands: Floats, filling: float) -> _Level:
    """The middle of the gap; or in a metal, the energy below which that share of states lies."""
    filled = filling * bands.shape[1]
    count = round(filled)
    if math.isclose(filled, count) and 0 < count < bands.shape[1]:
        top, bottom = bands[:, count - 1].max(), bands[:, count].min()
        if top <= bottom + _TOUCHING:
            return _Level(round(float(top + bottom) / 2, 6) + 0.0, max(float(bottom - top), 0))
    return _Level(round(float(np.quantile(bands, filling)), 6) + 0.0, -1.0)
