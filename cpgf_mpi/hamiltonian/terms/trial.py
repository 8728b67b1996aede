"""A trial of a user's own term on a few rows, so that a slip in it gets a clear error at once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cpgf_mpi.base.arrays import Flags
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bonds import Bonds
from cpgf_mpi.geometry.sites import Sites
from cpgf_mpi.hamiltonian.terms.base import Term, TermSample

_ROWS = 4


def try_out(term: Term, geometry: Geometry) -> None:
    """Raise `InputError` if its values have the wrong shape or type, or leave their range."""
    sample = TermSample(term, geometry, seed=0, realisation=0, number=0)
    middle = max(geometry.rows - _ROWS, 0) // 2
    rows = next(geometry.pieces(range(geometry.rows)[middle : middle + _ROWS]))
    sites, exists = Sites(geometry, rows), geometry.exists(rows)
    if term.removes_sites and _values(term.selected, sample, sites).dtype != bool:
        raise InputError(f"{term.selected.__qualname__} must return True or False for each orbital")
    if term.changes_energies:
        _check_numbers(term.energies, sample, sites, exists, term.energy_range)
    for bonds in geometry.bonds(rows) if term.changes_hoppings or term.adds_phases else ():
        counts = np.broadcast_to(bonds.is_real & bonds.touching(sample.chosen), bonds.shape)
        if term.changes_hoppings and counts.any():
            _check_numbers(term.factors, sample, bonds.forward, counts, term.factor_range)
        if term.adds_phases and counts.any():
            _check_numbers(term.phases, sample, bonds.forward, counts)


def _values(method: Callable[..., Any], sample: TermSample, where: Sites | Bonds) -> Any:
    values = np.asarray(method(sample, where))
    try:
        return np.broadcast_to(values, where.shape)
    except ValueError:
        raise InputError(
            f"{method.__qualname__} returned the shape {values.shape}; it needs the `shape` of "
            f"the sites or bonds that it is given, here {where.shape}"
        ) from None


def _check_numbers(
    method: Callable[..., Any],
    sample: TermSample,
    where: Sites | Bonds,
    counts: Flags,
    stated_range: Callable[[Geometry], tuple[float, float]] | None = None,
) -> None:
    values = _values(method, sample, where)[counts]
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{method.__qualname__} must return real and finite numbers")
    if stated_range and values.size:
        low, high = stated_range(sample.geometry)
        margin = 1e-9 * (high - low)
        if values.min() < low - margin or values.max() > high + margin:
            raise InputError(
                f"{method.__qualname__} gives values from {values.min():.4g} to "
                f"{values.max():.4g}; make its {stated_range.__name__}, now {low:.4g} to "
                f"{high:.4g}, hold them all"
            )
