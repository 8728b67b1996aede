"""Warnings about a model that is valid, but may not be the one that its author meant."""

import math
from collections.abc import Iterator

import numpy as np

from cpgf_mpi.base.schema import spelt
from cpgf_mpi.base.units import in_percent
from cpgf_mpi.geometry.crystal import VACUUM_WEIGHT, Crystal
from cpgf_mpi.geometry.sparse.geometry import SparseGrid
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.disorder import Scattered
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.wannier90 import doubts_about_centres

_ROUNDING_NOISE = 1e-24
_LARGE_LOSS = 0.05
"""A share of Σ|t|² whose loss is no longer a detail."""


def doubts_about(system: System) -> list[str]:
    """Each warning names its key and the remedy."""
    doubts = [*system.model.doubts(), *_dropped_hoppings(system)]
    doubts += doubts_about_centres(system.model.unit_cell)
    if system.disorder:
        doubts += _split_sites(system.model.unit_cell)
    for entry in system.disorder:
        doubts += _ambiguous_names(system, entry)
        doubts += entry.doubts(system.model)
    return doubts


def doubts_about_current(system: System, table: str, component: str) -> list[str]:
    """Those that only matter for a conductivity, such as that of the `component` "xy"."""
    doubts = [*_no_current(system, table, component), *_vacuum(system, table)]
    return [*doubts, *_thin_side(system, table)]


def _dropped_hoppings(system: System) -> Iterator[str]:
    dropped = system.model.unit_cell.dropped_weight
    if dropped <= _ROUNDING_NOISE:
        return
    share = in_percent(dropped) if dropped > 1e-6 else f"{100 * dropped:.2g}%"
    warning = f"model.lattice: the hoppings that were left out hold {share} of the sum of |t|²"
    if dropped > _LARGE_LOSS:
        warning += "; lower the cutoff"
        if len(system.model.grid) < 3:
            warning += (
                ", or give model.cells three numbers to keep the hoppings along every lattice "
                "vector"
            )
    yield warning


def _split_sites(cell: Lattice) -> Iterator[str]:
    pairs = [(named.name, unnamed.name) for named, unnamed in cell.half_named_sites()]
    if pair := cell.doubtful_sites or next(iter(pairs), None):
        where = (
            "from_pybinding takes sites="
            if cell.sites_guessed
            else "for Wannier90, in model.lattice.sites"
        )
        yield (
            f"disorder: the orbitals {spelt(pair[0])} and {spelt(pair[1])} count as two sites, "
            "with a draw each; to confirm that or to join them, name each orbital's site "
            f"({where})"
        )


def _ambiguous_names(system: System, entry: Scattered) -> Iterator[str]:
    """A site that has an orbital's name, as an unnamed one has that of its first."""
    cell, axes = system.model.unit_cell, len(system.model.grid)
    if entry.sublattice:
        key, names = "sublattice", [cell.sites[entry.chosen(system.model)[0]]]
    else:
        key, names = (
            "positions",
            [str(place[axes]) for place in entry.positions or () if len(place) == axes + 1],
        )
    for name in dict.fromkeys(names):
        members = cell.site_orbitals.get(name)
        if members is None or name not in cell.index or members == [cell.index[name]]:
            continue
        orbitals = [cell.orbitals[number].name for number in members]
        alone = f"end the place with {spelt(cell.sites[cell.index[name]])}, {spelt(name)}"
        if entry.sublattice:
            alone = f"use orbitals = {spelt([name])}"
        yield (
            f"disorder.{key}: {spelt(name)} is taken as the site with the orbitals "
            f"{spelt(orbitals)}; for the orbital of that name alone, {alone}; to confirm the "
            "site, give its orbitals a `site` of another name"
        )


def _no_current(system: System, table: str, component: str) -> Iterator[str]:
    """As for a wire along z, with the default component.

    Beyond the lattice's dimensions, the job has asked for it.
    """
    model = system.model
    extent = np.abs(model.supercell).max(axis=0)
    for letter in dict.fromkeys(component):
        axis = "xyz".index(letter)
        if axis < len(model.grid) and extent[axis] < 1e-6 * extent.max():
            longest = "xyz"[extent.argmax()]
            yield (
                f"{table}.component: the lattice does not extend along {letter}, so "
                f"σ_{component} is not along it; "
                f'that would be component = "{longest * 2}"'
            )


def _thin_side(system: System, table: str) -> Iterator[str]:
    """A flake that is not quite flat counts as a solid, with next to no volume."""
    if not isinstance(system.model, SparseGrid):
        return
    summary = system.model.summary
    widths = [math.hypot(*side) for side in summary.sides[summary.periodic_sides :]]
    if len(summary.sides) > 1 and min(widths, default=math.inf) < max(summary.bond_extents) / 2:
        yield (
            f"[{table}]: the structure is only {min(widths):.2g} nm thick, and σ is divided by "
            f"that too; to leave it out, make it with dimensions={len(summary.sides) - 1}"
        )


def _vacuum(system: System, table: str) -> Iterator[str]:
    """A wire or a sheet in a box has a conductivity that depends on the box."""
    model = system.model
    if not isinstance(model, Crystal):
        return
    weights = [
        model.unit_cell.elements.weight_across([axis])
        for axis in range(model.unit_cell.dimensions or 0)
    ]
    if not any(weights):
        return
    filled = [
        axis
        for axis, weight in enumerate(weights)
        if weight >= VACUUM_WEIGHT * max(weights) or (weight and model.cells[axis] > 1)
    ]
    if len(filled) < len(weights):
        empty = " and ".join(str(axis + 1) for axis in range(len(weights)) if axis not in filled)
        shape, unit = ("wire", "e²/h nm") if len(filled) == 1 else ("sheet", "e²/h")
        yield (
            f"[{table}]: next to nothing hops along lattice vector {empty}, and σ is divided by a "
            f"volume that includes that vacuum; for the {shape}'s own σ, in {unit}, take cells = "
            f"{[model.cells[axis] for axis in filled]} (a lattice of your own must then leave out "
            "the other vectors)"
        )
