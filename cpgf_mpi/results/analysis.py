"""The paper's tools for judging a result: electron-hole asymmetry, and the lengths L* and ξ*."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.labels import Origin, numbered, repeated
from cpgf_mpi.models.choice import Model
from cpgf_mpi.results.result import Case, Result


def asymmetry(result: Result | Case, table: str = "dos", **query: Any) -> Curve:
    """|f(E) - f(-E)| over the job's energies, for the DOS or a full-spectrum conductivity.

    It vanishes for the exact trace of a lattice with electron-hole symmetry, so it shows the noise
    of even a single random vector. The run needs `sublattices = "both"`.

    Args:
        result: A result without a sweep, or one case.
        table: The name of the job's table that gives f.
        query: The options of that table's method, such as those of `Result.dos`.

    Example:
        asymmetry(result, broadenings=0.05).value.max()
    """
    case = result.case if isinstance(result, Result) else result
    if not case.job.system.is_bipartite:
        raise InputError(
            "this model has no electron-hole symmetry, so its asymmetry says nothing of the error"
        )
    own = case.curve(table, **query)
    if case.measurements[table].estimator.one_sublattice:
        remedy = 'run with run.sublattices = "both"'
        raise InputError(f"a start on one sublattice is symmetric by construction; {remedy}")
    if reason := case.job.quantities[table].reason_against_asymmetry():
        raise InputError(reason)

    energies = np.unique(own.energy)
    query["broadenings"] = np.unique(own.broadening)
    above = case.curve(table, **query | {"energies": energies})
    below = case.curve(table, **query | {"energies": -energies})
    heading = dataclasses.replace(above.heading, reference=None, localises=False)
    return dataclasses.replace(
        above,
        value=np.abs(above.value - below.value),
        error=None,
        truncation=None,
        error_source=None,
        error_note="",
        origins=repeated(Origin(heading), len(above)),
    )


def broadening_length(model: Model, broadening: ArrayLike) -> Floats:
    """L* = πħv_F / η in nm: the size of a clean graphene flake whose level spacing is η.

    Args:
        model: A `Graphene` model, which gives the Fermi velocity.
        broadening: η in eV, as a number or an array.

    Example:
        broadening_length(job.model, 0.005)
    """
    velocity = model.geometry.fermi_velocity
    if velocity is None:
        raise InputError('L* needs the Fermi velocity of lattice = "graphene"')
    return np.asarray(np.pi * velocity / np.asarray(broadening), float)


class LocalisationFit(NamedTuple):
    """σ = amplitude · exp(-L* / length), with `length` and its standard `error` in nm."""

    length: float
    error: float | None
    amplitude: float


def fit_localisation_length(model: Model, curve: Curve) -> LocalisationFit:
    """The paper's ξ* in nm, from a fit of σ ∝ exp(-L*/ξ*).

    Args:
        model: A `Graphene` model, which turns broadenings into lengths L*.
        curve: The conductivity at one energy and several broadenings. It may be `Curve.joined`
            from several runs.

    Example:
        fit_localisation_length(job.model, result.conductivity().where(energy=0.1)).length
    """
    return fit_to_lengths(broadening_length(model, curve.broadening), curve)


def fit_to_lengths(lengths: Floats, curve: Curve) -> LocalisationFit:
    """The fit of σ ∝ exp(-L*/ξ*) to a curve, given L* for each of its values."""
    if len(set(curve.energy)) != 1 or len(set(curve.broadening)) < 2 or _is_mixed(curve):
        raise InputError(
            "the fit needs one energy and at least two broadenings, and one label on any other "
            "axis; select them with Curve.where"
        )
    if (curve.value <= 0).any():
        raise InputError("the fit needs positive conductivities; take more samples")
    logs = np.log(curve.value)
    weights = np.ones(len(curve))
    is_weighted = False
    if curve.error is not None and (curve.error > 0).all():
        weights = curve.value / curve.error
        is_weighted = True
    (slope, offset), covariance = np.polyfit(lengths, logs, 1, w=weights, cov="unscaled")
    if slope >= 0:
        raise InputError(
            "the conductivity does not fall with L*, so there is no localisation length to fit"
        )

    # Where the points scatter by more than their error bars, the scatter sets the error.
    residuals = weights * (logs - slope * lengths - offset)
    misfit = np.sum(residuals**2) / max(len(curve) - 2, 1)
    if is_weighted:
        misfit = max(misfit, 1)
    error = None
    if is_weighted or len(curve) > 2:
        error = float(np.sqrt(covariance[0, 0] * misfit) / slope**2)
    return LocalisationFit(float(-1 / slope), error, float(np.exp(offset)))


def _is_mixed(curve: Curve) -> bool:
    """Whether a curve has several quantities, or several labels on an axis such as temperature."""
    titles = {piece.heading.title for piece in curve.split()}
    others = [axis.name for axis in curve.axes if axis.name in curve.labels and not axis.follows]
    return len(titles) > 1 or any(len(numbered(curve[name])[0]) > 1 for name in others)
