"""The neutral sample: how full it is, and where its Fermi energy lies."""

from typing import NamedTuple

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.hamiltonian.scattering import mean_shifts
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.base import Term


class Neutrality(NamedTuple):
    energy: float | None
    """The Fermi energy of the neutral sample, with the mean of its disorder, if that is known."""
    filling: float | None = None
    """The share of all states that is filled. None if just those below `energy` are."""


def neutrality_of(system: System) -> Neutrality:
    """Where a sample is neutral. Raises `InputError` if the model does not tell."""
    geometry = system.geometry
    electrons, neutral_energy = system.charge
    if neutral_energy is not None:
        return Neutrality(neutral_energy)
    filling = 0.5 if electrons is None else electrons / geometry.states_a_cell
    if filling == 0.5 and _is_symmetric(system.plain):
        return Neutrality(0.0)
    if electrons is None and not geometry.is_half_filled_at_zero():
        raise InputError(
            "this model does not say where it is neutral; give model.electrons, those of one "
            "cell, or model.neutral_energy"
        )
    if system.room:  # a mean field moves the bands
        return Neutrality(None, filling)
    level = geometry.fermi_level(filling)
    if level is None:
        return Neutrality(0.0) if electrons is None else Neutrality(None, filling)
    is_bare = not system.disorder and not geometry.region and all(geometry.periodic)
    is_exact = level.gap >= 0 if is_bare else _gap_survives(system, level.gap)
    return Neutrality(level.energy) if is_exact else _disordered(system, level.energy, filling)


def _disordered(system: System, clean: float | None, filling: float) -> Neutrality:
    """The neutral point with disorder.

    A potential moves that point by its mean, which is known only if the potential is uniform.
    """
    uneven = [term for term in system.disorder if not _is_even(term, system.geometry)]
    if clean is None or not all(term.is_plain for term in uneven):
        return Neutrality(None, filling)
    return Neutrality(round(clean + float(mean_shifts(system).mean()), 6), filling)


def _is_even(term: Term, geometry: Geometry) -> bool:
    """Whether a term lowers energies as often as it raises them, at every site."""
    if not term.changes_energies:
        return True
    return term.is_uniform and term.is_random and abs(sum(term.energy_range(geometry))) < 1e-12


def default_fermi_energy(system: System, key: str) -> float:
    """The Fermi energy of the neutral sample, for a job that leaves out this key."""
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
    is_even = all(_is_even(term, system.geometry) for term in system.disorder)
    has_energies = any(system.energies) or system.geometry.has_listed_energies
    return is_even and not has_energies and system.has_bipartite_bonds


def _gap_survives(system: System, gap: float) -> bool:
    """Whether no disorder and no edge can put a state across the middle of the gap."""
    geometry = system.geometry
    if geometry.region or not all(geometry.periodic) or system.added_orbitals:
        return False
    if any(
        term.removes_sites or term.changes_hoppings or term.adds_phases for term in system.disorder
    ):
        return False
    shift = sum(max(map(abs, term.energy_range(geometry))) for term in system.disorder)
    return bool(shift < gap / 2)
