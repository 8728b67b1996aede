"""The mean square displacement, and the diffusion coefficient, free path and σ(t) that follow."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale, doubled
from cpgf_mpi.base.constants import HBAR
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Refusal, checks
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.diagnostics.model_warnings import current_warnings
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import TIME, Heading
from cpgf_mpi.estimates.query import Points
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.estimates.series import ratio
from cpgf_mpi.hamiltonian.operators import velocity
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import check_value_count
from cpgf_mpi.quantities.conductivity.base import per_volume, units_of
from cpgf_mpi.quantities.density import Density, DensityQuery
from cpgf_mpi.quantities.directions import DIRECTION, Direction, axes_named
from cpgf_mpi.quantities.energy_filter import filtered, states_formula, states_of
from cpgf_mpi.quantities.local_dos import most_local_moments
from cpgf_mpi.quantities.times import Times, check_longest
from cpgf_mpi.stages.base import Apply, Combine, Seed, Stage
from cpgf_mpi.stages.commutators import WORKING_VECTORS, FilterCommutator
from cpgf_mpi.stages.estimator import MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.recursions import MOST_ACCUMULATORS, Moments
from cpgf_mpi.stages.series import evolution

_LAST_STEP = 0.8
"""The time that gives the last time its slope, as a share of the last time."""
_COLLISIONS = np.geomspace(1e-3, 1e4, 4000)
"""The times t/τ at which `_LAGS` is tabulated, where τ is the time between collisions."""
_LAGS = 1 + np.expm1(-_COLLISIONS) / _COLLISIONS
"""ΔX² / 2Dt at each of `_COLLISIONS`, if the velocity's correlation falls as exp(-t/τ)."""
_FEWEST_COLLISIONS = 2
_LATEST_LAG = 0.8
_SPREADS_A_SIDE = 4
"""A side this many times the root of ΔX² keeps a Gaussian's wrapped weight under 5%."""


@dataclass(frozen=True)
class Displacements(MomentEstimator):
    """The rows of a record are Tr T_n(h), Tr[Kᴴ T_n(h) K], and Tr[Cᴴ T_n(h) C] at each time."""

    times: tuple[float, ...]
    axis: int
    further_times: tuple[float, ...] = ()
    """The added times that slopes and the time between collisions need. Their rows come last."""

    kind = "diffusion"

    @property
    def record_shape(self) -> tuple[int, ...]:
        return 2 + len(self.all_times), self.moments

    @property
    def all_times(self) -> tuple[float, ...]:
        return self.times + self.further_times

    def stages(self, budget: VectorBudget) -> list[Stage]:
        """The stages, which use C = [x, cos] - i [x, sin].

        The two parts do not mix in the trace, so a real H needs only real vectors. Several times
        share the recursion that makes C r.
        """
        r = Vector("r")
        stages: list[Stage] = [Seed(r), Moments("row 0", r, self.moments)]
        stages += [Seed(r), Apply(velocity(self.axis), r, r.partner)]
        stages += [Moments("row 1", r.partner, self.moments)]
        size = min(max((budget.vectors - WORKING_VECTORS) // 2, 1), MOST_ACCUMULATORS)
        for first in range(0, len(self.all_times), size):
            chunk = self.all_times[first : first + size]
            parts = [part for time in chunk for part in evolution(self.scale, time)]
            outputs = tuple((f"c{place}", part) for place, part in enumerate(parts))
            stages += [Seed(r), FilterCommutator(f"evolution {first}", r, self.axis, outputs)]
            for place, (name, _) in enumerate(outputs):
                stages.append(Combine(r.name, ((1, name),)))
                stages.append(Moments(f"row {2 + first + place // 2}", r, self.moments))
        return stages

    def record(self, sums: Sums) -> Floats:
        rows = range(self.record_shape[0])
        return np.array([doubled(sums[f"row {row}"], self.moments) for row in rows])

    def describe(self) -> str:
        return f"mean square displacement at {len(self.times)} time(s), {self.moments} moments"


def _further_times(scale: Scale, times: tuple[float, ...]) -> tuple[float, ...]:
    """The times to add so that each is at most twice the one before, from a few hops on."""
    further = []
    if len(times) < 2 or times[-2] < _LAST_STEP * times[-1]:
        further.append(_LAST_STEP * times[-1])
    known = sorted([*times, *further])
    for earlier, later in itertools.pairwise(known):
        steps = math.ceil(math.log2(later / earlier) - 1e-9)
        further += np.geomspace(earlier, later, steps + 1)[1:-1].tolist()
    halvings = max(math.floor(math.log2(known[0] * scale.bound / HBAR)), 0)
    further += (known[0] / 2.0 ** np.arange(1, halvings + 1)).tolist()
    return tuple(sorted({float(f"{time:.6g}") for time in further} - set(times)))


@dataclass(frozen=True)
class _Traces:
    """Traces with the energy filter under them, each of shape (records, 1 or times, energies)."""

    states: Floats
    """The trace of the filter alone; NaN where there are no states."""
    displacements: Floats
    """The traces of the square displacement at all `times`, in rising order."""
    times: Floats

    @property
    def slopes(self) -> Floats:
        """Half the rate at which the `displacements` grow, by a spline that starts at rest."""
        from scipy.interpolate import CubicSpline  # slow to import

        count = len(self.times)
        at_rest = (1, np.zeros(count)), "not-a-knot"
        spline = CubicSpline(np.r_[0, self.times], np.eye(count + 1)[:, 1:], bc_type=at_rest)
        return np.asarray(spline(self.times, 1) @ self.displacements / 2)

    def free_path_squared(self) -> Floats:
        """D τ along one direction, in nm². It is NaN unless the times span τ.

        D is the largest slope, taken on to its limit. τ is how far ΔX² / 2t lags behind it, at the
        time when that is about 1/e of D. Bands make a wave tremble too, which hardly shows by then.
        """
        slopes, times = self.slopes, self.times[:, None]
        latest = self.times[slopes.argmax(axis=1, keepdims=True)]
        steepest = limit = np.abs(slopes.max(axis=1, keepdims=True))
        for _ in range(4):
            lags = self.displacements / (2 * times * limit)
            best = np.abs(lags - 1 / math.e).argmin(axis=1, keepdims=True)
            lag = np.take_along_axis(lags, best, axis=1)
            collision = self.times[best] / np.interp(lag, _LAGS, _COLLISIONS)
            limit = steepest / -np.expm1(-np.maximum(latest / collision, _FEWEST_COLLISIONS))
        is_spanned = (self.times[-1] >= _FEWEST_COLLISIONS * collision) & (lag <= _LATEST_LAG)
        return np.where(is_spanned, limit / self.states * collision, np.nan)


def _formula(
    table: "DiffusionSettings",
    estimator: Displacements,
    query: DensityQuery,
    heading: Heading,
    of_traces: Callable[[_Traces], Floats],
    is_ratio: bool = True,
) -> Formula:
    """The formula for a function of the traces.

    Its values have a time if the `heading` is drawn over one.
    """
    scale = estimator.scale
    order = np.argsort(estimator.all_times)
    times = np.array(estimator.all_times)[order]
    asked = np.searchsorted(times, table.times)

    def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        rows = filtered(scale, records[..., :count], energies, eta, query.kernel)
        found = of_traces(_Traces(states_of(scale, records, rows), rows[:, 2 + order], times))
        return found[:, asked] if heading.drawn_over else found

    form = Form(
        heading,
        {DIRECTION: table.direction, **query.conditions},
        labels={TIME: times[asked]} if heading.drawn_over else {},
        sensitivity=Sensitivity(),
    )
    divisor = states_formula(scale, query.kernel) if is_ratio else None
    return Formula(
        form, values, is_damped=bool(query.kernel), is_linear=not is_ratio, divisor=divisor
    )


def _curves(
    stored: Stored,
    query: DensityQuery,
    heading: Heading,
    of_traces: Callable[[_Traces], Floats],
    is_ratio: bool = True,
) -> list[Curve]:
    """The curve of a function of the traces, with the mean square displacement's warnings too."""
    table = stored.table
    held = stored.ensemble, stored.estimator, stored.samples
    formula = _formula(table, stored.estimator, query, heading, of_traces, is_ratio)
    (curve,) = table.curves_of([formula], *held, query)
    (source,) = table.curves(*held, query)
    if _further_times(stored.estimator.scale, table.times) and not stored.estimator.further_times:
        curve = curve.warned(
            Notice(
                "few-times",
                "diffusion: this result lacks the further times that steady a slope, so values "
                "between distant times may be off; run it afresh",
                "diffusion",
            )
        )
    return [curve.warned(*source.warnings)]


def diffusivity(stored: Stored, query: DensityQuery) -> list[Curve]:
    """D(E, t) = ½ dΔX²/dt, in nm²/fs. The options are those of `dos`."""
    heading = Heading("diffusion coefficient", "nm²/fs", "D", drawn_over=(TIME.name,))
    return _curves(stored, query, heading, lambda traces: traces.slopes / traces.states)


def conductivity_in_time(stored: Stored, query: DensityQuery) -> list[Curve]:
    """σ(E, t) = e² ν D, with ν the states per eV and area, in the unit of `conductivity`."""
    unit, figure_unit = units_of(stored.ensemble.system)
    heading = Heading("conductivity σ(t)", unit, r"\sigma", figure_unit, drawn_over=(TIME.name,))
    factor = 2 * np.pi * HBAR * per_volume(stored.ensemble.system)
    return _curves(stored, query, heading, lambda traces: factor * traces.slopes, is_ratio=False)


def mean_free_path(stored: Stored, query: DensityQuery) -> list[Curve]:
    """ℓ = v τ in nm, with D = v² τ / d in d dimensions.

    D and the time τ between collisions both come from ΔX². It is NaN if the last time is below 2τ.
    """
    dimensions = len(stored.ensemble.geometry.grid)

    def values(traces: _Traces) -> Floats:
        return np.sqrt(dimensions * traces.free_path_squared())

    (curve,) = _curves(stored, query, Heading("mean free path", "nm", r"\ell"), values)
    if not (is_undefined := np.isnan(curve.value)).any():
        return [curve]
    warning = Notice(
        "not-diffusive",
        f"the mean free path is undefined at {is_undefined.sum()} point(s), the first at "
        f"{curve.energy[is_undefined][0]:g} eV, where no waves have turned diffusive by "
        f"{stored.table.times[-1]:g} fs; add longer diffusion.times",
    )
    return [curve.warned(warning)]


class DiffusionSettings(Density):
    """The mean square displacement, in nm²:

        ΔX²(E, t) = Tr[F Cᴴ C] / Tr F,    C = [x, exp(-iHt/ħ)].

    F is a Gaussian of E - H with the half-width η. Where it meets no state, the value is NaN.
    A result also gives `diffusivity`, `mean_free_path` and `conductivity_in_time` from it.

    Args:
        times: The times t in fs, as a list or a range.
        direction: The direction of the displacement x: "x", "y" or "z".
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.

    Example:
        DiffusionSettings(times=[5, 10, 20], energies=[0.0, 0.5], broadenings=0.05)
    """

    table = "diffusion"
    derived = tuple(
        Derived(curves, DensityQuery)
        for curves in (diffusivity, mean_free_path, conductivity_in_time)
    )

    times: Times
    direction: Direction = "x"

    @checks
    def _check_times(self) -> Self:
        if not self.times[0]:
            raise Refusal("times", 0, "has no displacement; start later")
        check_value_count(len(self.pairs) * len(self.times), "broadenings and times")
        return self

    def warnings(self, system: System) -> list[Notice]:
        return current_warnings(system, self.table, 2 * self.direction)

    def estimator_for(self, ensemble: Ensemble) -> Displacements:
        (axis,) = axes_named(ensemble.system, self.table, "direction", self.direction)
        check_longest(self.table, ensemble.scale, self.times)
        further = _further_times(ensemble.scale, self.times)
        limit = most_local_moments(len(self.times) + len(further))
        count = self.moments_for(ensemble.scale, self.least_broadening, limit)
        return Displacements(ensemble.scale, False, count, self.times, axis, further)

    def formulas(
        self, ensemble: Ensemble, estimator: Displacements, query: DensityQuery
    ) -> list[Formula]:
        heading = Heading("mean square displacement", "nm²", r"\Delta X^2", drawn_over=(TIME.name,))

        def values(traces: _Traces) -> Floats:
            return traces.displacements / traces.states

        return [_formula(self, estimator, query, heading, values)]

    def error_bars(
        self, ensemble: Ensemble, estimator: MomentEstimator, samples: Samples, points: Points
    ) -> ErrorBars:
        bars = super().error_bars(ensemble, estimator, samples, points)
        energies, eta = np.unique(points.energy), points.broadening.max()
        rows = bars.average.record[[0, 1 + len(self.times)]]
        states, latest = estimator.scale.density(rows, energies, eta, None)
        return bars.spreading(math.sqrt(np.nan_to_num(np.abs(ratio(latest, states))).max()))

    def curves(
        self, ensemble: Ensemble, estimator: MomentEstimator, samples: Samples, query: DensityQuery
    ) -> list[Curve]:
        (curve,) = super().curves(ensemble, estimator, samples, query)
        return [curve.warned(*_wrapping_warnings(ensemble.system, curve))]


def _wrapping_warnings(system: System, curve: Curve) -> list[Notice]:
    widths = system.geometry.periodic_widths
    side = min((widths[axis] for axis in widths if system.wraps(axis)), default=np.inf)
    is_wide = curve.value > (side / _SPREADS_A_SIDE) ** 2
    if not is_wide.any():
        return []
    return [
        Notice(
            "wrapped",
            f"diffusion: from {curve[TIME.name][is_wide].min():g} fs on, waves spread round the "
            f"periodic lattice, so values may depend on its size; make each side at least "
            f"{_SPREADS_A_SIDE * math.sqrt(np.nanmax(curve.value)):.3g} nm long",
            "diffusion",
            size=np.nanmax(curve.value),
        )
    ]
