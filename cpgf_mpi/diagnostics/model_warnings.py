"""Warnings about a model that is valid, but may not be the one that its author meant."""

from collections.abc import Iterator

import numpy as np

from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value
from cpgf_mpi.base.units import in_percent
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import Lattice
from cpgf_mpi.wannier90 import centre_warnings

_ROUNDING_NOISE = 1e-24
_LARGE_LOSS = 0.05
"""A share of Σ|t|² whose loss is no longer a detail."""


def model_warnings(system: System) -> list[Notice]:
    """The warnings about a system, whatever is computed on it. Each names its key and remedy."""
    geometry = system.geometry
    warnings = [*system.field.warnings(geometry), *geometry.warnings(), *_dropped_hoppings(system)]
    warnings += centre_warnings(geometry.unit_cell)
    if system.disorder:
        warnings += _split_sites(geometry.unit_cell)
    for term in system.disorder:
        warnings += term.warnings(geometry)
    return warnings


def current_warnings(system: System, table: str, component: str) -> list[Notice]:
    """The warnings that matter only for a conductivity, given its `component`, such as "xy"."""
    return [*_no_current(system, table, component), *system.geometry.vacuum_warnings(table)]


def _dropped_hoppings(system: System) -> Iterator[Notice]:
    dropped = system.geometry.unit_cell.dropped_weight
    if dropped <= _ROUNDING_NOISE:
        return
    share = in_percent(dropped) if dropped > 1e-6 else f"{100 * dropped:.2g}%"
    warning = f"model.lattice: the hoppings that were left out hold {share} of the sum of |t|²"
    if dropped > _LARGE_LOSS:
        warning += "; lower the cutoff"
        if len(system.geometry.grid) < 3:
            warning += (
                ", or give model.cells three numbers to keep the hoppings along every lattice "
                "vector"
            )
    yield Notice("dropped-hoppings", warning, size=dropped)


def _split_sites(cell: Lattice) -> Iterator[Notice]:
    pairs = [(named.name, unnamed.name) for named, unnamed in cell.half_named_sites()]
    if pair := cell.ambiguous_sites or next(iter(pairs), None):
        where = (
            "from_pybinding takes sites="
            if cell.sites_guessed
            else "for Wannier90, in model.lattice.sites"
        )
        yield (
            Notice(
                "split-site",
                f"disorder: the orbitals {format_value(pair[0])} and {format_value(pair[1])} count "
                "as two sites, with a draw each; to confirm that or to join them, name each "
                f"orbital's site ({where})",
            )
        )


def _no_current(system: System, table: str, component: str) -> Iterator[Notice]:
    """A warning for each direction of the component along which the lattice does not extend.

    A wire along z gets one with the default component. A direction beyond the lattice's dimensions
    gets none, since the job must have asked for it.
    """
    geometry = system.geometry
    extent = np.abs(geometry.supercell).max(axis=0)
    for letter in dict.fromkeys(component):
        axis = "xyz".index(letter)
        if axis < len(geometry.grid) and extent[axis] < 1e-6 * extent.max():
            longest = "xyz"[extent.argmax()]
            yield (
                Notice(
                    "no-current",
                    f"{table}.component: the lattice does not extend along {letter}, so "
                    f"σ_{component} is not along it; "
                    f'that would be component = "{longest * 2}"',
                    subject=f"{table} {component}",
                )
            )
