"""The spectral function A(k, E)."""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import doubled
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import listed_or_spaced
from cpgf_mpi.base.schema import (
    Count,
    Number,
    Refusal,
    Table,
    checks,
    format_value,
    listed,
    suggest,
)
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.engines.base import Vector
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import Axis, Backdrop, Heading, column_of, in_text
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.bipartite import Sublattice
from cpgf_mpi.geometry.sparse.primitive import Primitive
from cpgf_mpi.hamiltonian.starts import Start
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.lattices.lattice import Coordinates, Name
from cpgf_mpi.quantities.base import check_value_count
from cpgf_mpi.quantities.density import Density, DensityQuery
from cpgf_mpi.quantities.local_dos import most_local_moments
from cpgf_mpi.stages import momenta, unfolding
from cpgf_mpi.stages.base import Seed, Stage
from cpgf_mpi.stages.estimator import MomentEstimator, Sums, VectorBudget
from cpgf_mpi.stages.momenta import Momentum, PlaneWave, Reduced, Zone
from cpgf_mpi.stages.recursions import Moments

MAX_MOMENTA = 10_000
_NOT_UNFOLDED = Notice(
    "not-unfolded",
    "no primitive cell is found in the structure, so A(k, E) has one wave for all orbitals of a "
    "name; if it is a crystal, give spectral.primitive",
)
_MOST_RECURSIONS = 200_000
_DEFAULT_STEPS = 100
_BAND_POINTS = 400
_MOST_BANDS_DRAWN = 100
_SEAM = 0.01
"""The turns by which a wave may fail to close, as it does with a momentum of few digits."""
_SMALLEST_OF_A_PEAK = 0.25
"""The share of a clean peak against which the tails between the bands are judged."""

_MOMENTUM = Axis("momentum", symbol="k", words="k = {}")
_DISTANCE = Axis("distance", "1/nm", "along the path")
_KX, _KY = Axis("kx", "1/nm", "kx", "k_x"), Axis("ky", "1/nm", "ky", "k_y")

_Momenta = Annotated[
    tuple[Momentum, ...], Field(min_length=1, max_length=MAX_MOMENTA), BeforeValidator(listed)
]
_Values = Annotated[
    tuple[Number, ...], Field(min_length=1, max_length=1000), BeforeValidator(listed_or_spaced)
]
_Names = Annotated[tuple[Name, ...], Field(min_length=1), BeforeValidator(listed)]


@dataclass(frozen=True)
class Spectral(MomentEstimator):
    """A record is Σ_α <k α|T_n(h)|k α> for waves of amplitude 1, with shape (momenta, moments)."""

    momenta: tuple[Reduced, ...]
    components: tuple[int, ...]
    is_complex: bool
    """Whether H is complex. A real H takes a wave's cosine and its sine apart, in real vectors."""
    sublattices: tuple[int, ...] | None = None
    """Each component's sublattice, for starts on one sublattice. If None, it is the component."""
    twist: tuple[float, ...] | None = None
    """The twist with which the momenta fit the torus, if the model's own does not."""
    primitive: Primitive | None = None
    """The cell on which a structure unfolds. Without one, each component has a wave of its own."""
    orbitals: tuple[tuple[int, tuple[int, ...]], ...] = ()
    """The orbitals of the primitive cell, as `unfolding.orbitals_of` gives them."""

    kind = "spectral"
    is_trace = False

    @property
    def seam_twist(self) -> tuple[float, ...] | None:
        return self.twist

    @property
    def record_shape(self) -> tuple[int, ...]:
        return len(self.momenta), self.moments

    def stages(self, budget: VectorBudget) -> list[Stage]:
        """The stages. The recursions of one momentum add into one sum."""
        parts: list[Literal["whole", "real", "imaginary"]] = ["real", "imaginary"]
        if self.is_complex:
            parts = ["whole"]
        stages: list[Stage] = []
        for index, momentum in enumerate(self.momenta):
            for start, sublattice in self._waves(momentum, parts):
                wave = Vector("k", Sublattice(sublattice) if self.one_sublattice else None)
                stages += [Seed(wave, start), Moments(f"momentum {index}", wave, self.moments)]
        return stages

    def _waves(self, momentum: Reduced, parts: list[Any]) -> Iterator[tuple[Start, int]]:
        """The starts of one momentum, each with its sublattice."""
        if self.primitive:
            for (site, components), part in itertools.product(self.orbitals, parts):
                yield unfolding.BlochWave(momentum, self.primitive, site, components, part), 0
            return
        for component, part in itertools.product(self.components, parts):
            sublattice = self.sublattices[component] if self.sublattices else component
            yield PlaneWave(momentum, component, part), sublattice

    def record(self, sums: Sums) -> Floats:
        names = (f"momentum {index}" for index in range(len(self.momenta)))
        return np.array([doubled(sums[name], self.moments) for name in names])

    def describe(self) -> str:
        return f"spectral function at {len(self.momenta)} momenta from {self.moments} moments"


class MomentumGrid(Table):
    """Every combination of some `kx` and `ky`, in 1/nm. Each is a list or a range.

    Args:
        kx: The momenta along x.
        ky: The momenta along y.
    """

    kx: _Values
    ky: _Values


class _Chosen(NamedTuple):
    """The momenta of a table, their labels, and the axes that they are drawn over."""

    momenta: list[Reduced]
    labels: dict[Axis, NDArray[Any]]
    drawn_over: tuple[str, ...] = ()


class SpectralSettings(Density):
    """The spectral function, per eV:

        A(k, E) = (g_s / π) Σ_α <k α|A|k α>,    A = η / ((E - H)² + η²).

    |k α> has the amplitude exp(ik·r) / √cells on each present orbital α. Give one of `momenta`,
    `path` and `grid`. With `momenta` the torus is twisted so that they fit it. With `path` or
    `grid` each momentum moves to the nearest that fits.

    A structure that is a supercell unfolds on its primitive cell, which is found from its sites.

    Args:
        momenta: A list of momenta, each in reciprocal lattice vectors or a name such as "K".
        path: The corners of a path, each given as for `momenta`. It gets `steps` points in all.
        grid: A grid of momenta, as `{"kx": ..., "ky": ...}` in 1/nm, each a list or a range.
        orbitals: The names of the α to sum over; by default all of a cell's.
        energies: E in eV. `broadenings`, `tolerance` and `moments` are as for `DosSettings`.
        primitive: The vectors of a structure's primitive cell, in nm. Numbers in `momenta` and
            `path` are then in its reciprocal vectors, and no longer in those of the box.
        steps: The number of points of a `path` in all; by default 100.

    Example:
        SpectralSettings(path=["G", "K", "M"], energies=[-1, 0, 1], broadenings=0.05)
    """

    table = "spectral"
    error_factor = 8
    """The truncation error in units of exp(-κN).

    A level's series leaves out up to 2 exp(-κN) peaks, which is judged against a quarter of one.
    """

    momenta: _Momenta | None = None
    path: _Momenta | None = None
    steps: Annotated[Count, Field(ge=2, le=MAX_MOMENTA)] | None = None
    grid: MomentumGrid | None = None
    orbitals: _Names | None = None
    primitive: Annotated[tuple[Coordinates, ...], Field(min_length=1, max_length=3)] | None = None

    @checks
    def _check_momenta(self) -> Self:
        if sum(given is not None for given in (self.momenta, self.path, self.grid)) != 1:
            raise Refusal("momenta", None, "or path or grid must be given, and only one of them")
        if self.steps and not self.path:
            raise Refusal("steps", self.steps, "counts the points of a path; remove it")
        count = len(self.momenta or ()) or self.steps or _DEFAULT_STEPS
        if self.grid:
            count = len(self.grid.kx) * len(self.grid.ky)
        if count > MAX_MOMENTA:
            raise Refusal("grid", None, f"has {count} momenta, above the limit of {MAX_MOMENTA}")
        check_value_count(count * len(self.pairs), "broadenings and momenta")
        return self

    # ---- Momenta

    def _zone(self, geometry: Geometry, primitive: Primitive | None) -> Zone:
        return Zone(geometry, primitive.steps if primitive else (), bool(self.primitive))

    def _refuse_named_points(self) -> None:
        for key in ("momenta", "path"):
            for point in getattr(self, key) or ():
                if isinstance(point, str) and point != "Γ":
                    why = (
                        "is a point of a crystal, and none is found in this structure; give "
                        "spectral.primitive, or numbers in the reciprocal vectors of its box"
                    )
                    raise Refusal(f"spectral.{key}", point, why)

    def _chosen(self, system: System, zone: Zone) -> _Chosen:
        geometry = system.geometry
        if self.momenta:
            given = (zone.reduced("spectral.momenta", one) for one in self.momenta)
            distinct = list(dict.fromkeys(given))
            return _Chosen(distinct, {_MOMENTUM: column_of(zone.as_typed(distinct))})
        if self.grid:
            geometry.require_positions("spectral.grid")
            pairs = itertools.product(dict.fromkeys(self.grid.kx), dict.fromkeys(self.grid.ky))
            vectors = np.array([(kx, ky, 0) for kx, ky in pairs], float)
            wanted = momenta.reduced_from(geometry, vectors)
            labels = {_KX: vectors[:, 0], _KY: vectors[:, 1]}
            drawn_over = _KX.name, _KY.name
        else:
            distances, wanted = _Path.of(zone, self.path or ()).at(self.steps or _DEFAULT_STEPS)
            labels = {_DISTANCE: distances}
            drawn_over = _DISTANCE.name, "energy"
        allowed = list(map(tuple, momenta.nearest_allowed(system, wanted).tolist()))
        labels[replace(_MOMENTUM, follows=drawn_over[0], is_printed=True)] = column_of(
            zone.as_typed(allowed)
        )
        return _Chosen(allowed, labels, drawn_over)

    def _fitting_twist(self, system: System, zone: Zone) -> tuple[float, ...] | None:
        """The turns with which the waves of the listed momenta close, unless they do already."""
        geometry = system.geometry
        if system.field and geometry.has_loops_around_z:
            why = "makes the spectral function depend on the gauge, since k is not conserved"
            raise system.field.refusal(f"{why}; remove it, or take the [dos]")
        if system.twist.is_random:
            why = "fits none of the spectral function's momenta; remove it"
            raise Refusal("model.twist", "random", why)
        if not self.momenta:
            return None
        given = np.array(self._chosen(system, zone).momenta)
        turns = momenta.wave_vectors(geometry, given) @ geometry.supercell.T / (2 * np.pi)
        turns *= system.wrapping
        if not _misses(turns - system.twist.fixed_turns(geometry) * system.wrapping).any():
            return None
        can_twist = not system.twist
        if can_twist and not _misses(turns - turns[0]).any():
            return tuple((turns[0].round(9) % 1).tolist())
        first = _misses(turns - system.twist.fixed_turns(geometry) * system.wrapping).argmax()
        asked, nearest = zone.as_typed(
            [given[first], momenta.nearest_allowed(system, given)[first]]
        )
        why = (
            f"does not fit the periodic sides, where its wave would break; take "
            f"{format_value(nearest)}, or change model.{geometry.size_key}"
        )
        alone = ", or give it a job of its own" if can_twist else ""
        raise Refusal("spectral.momenta", asked, why + alone)

    # ---- Values

    def estimator_for(self, ensemble: Ensemble) -> Spectral:
        primitive = unfolding.primitive_of(ensemble.system, self.primitive)
        if not primitive and ensemble.geometry.may_be_a_supercell:
            self._refuse_named_points()
        zone = self._zone(ensemble.geometry, primitive)
        twist = self._fitting_twist(ensemble.system, zone)
        index = ensemble.geometry.unit_cell.index
        system = ensemble.system.twisted(twist)
        for name in self.orbitals or ():
            if name not in index:
                why = f"names no orbital; {suggest(name, index)}"
                raise Refusal("spectral.orbitals", name, why)
        components = tuple(sorted({index[name] for name in self.orbitals or index}))
        distinct = tuple(dict.fromkeys(self._chosen(system, zone).momenta))
        if len(distinct) * len(components) > _MOST_RECURSIONS:
            why = f"needs more than {_MOST_RECURSIONS} recursions; take fewer momenta or orbitals"
            raise Refusal("spectral", None, why)
        limit = most_local_moments(len(distinct))
        count = self.moments_for(ensemble.scale, self.least_broadening, limit)
        whole = Spectral(
            ensemble.scale, False, count, distinct, components, system.is_complex, twist=twist
        )
        if primitive:
            orbitals = unfolding.orbitals_of(system.geometry, primitive, set(components))
            return replace(whole, primitive=primitive, orbitals=orbitals)
        halves = system.sublattices
        if not (halves and ensemble.one_sublattice) or any(halves.swaps):
            return whole  # on a chessboard, a wave of one orbital covers both sublattices
        return replace(whole, one_sublattice=True, sublattices=halves.first)

    def curves(
        self, ensemble: Ensemble, estimator: Any, samples: Samples, query: DensityQuery
    ) -> list[Curve]:
        """The curves, scaled by the number of cells that a wave covers.

        A structure with no primitive cell has none to count, so its samples tell that number.
        """
        curves = super().curves(ensemble, estimator, samples, query)
        if estimator.primitive:
            return curves
        site_counts = np.mean(list(samples.sites.values()), axis=0)
        factor = 1 / ensemble.geometry.cells_counted(
            site_counts[: ensemble.geometry.component_count]
        )
        notices = [_NOT_UNFOLDED] if ensemble.geometry.may_be_a_supercell else []
        return [curve.scaled(np.full(len(curve), factor)).warned(*notices) for curve in curves]

    def formulas(
        self, ensemble: Ensemble, estimator: Spectral, query: DensityQuery
    ) -> list[Formula]:
        geometry, zone = ensemble.geometry, self._zone(ensemble.geometry, estimator.primitive)
        chosen = self._chosen(ensemble.system, zone)
        row_of = {momentum: row for row, momentum in enumerate(dict.fromkeys(chosen.momenta))}
        rows = [row_of[momentum] for momentum in chosen.momenta]
        cells = ensemble.system.orbital_count / geometry.row_shape[0]
        if estimator.primitive:
            share = ensemble.system.orbital_count / geometry.orbitals_in_all
            cells = share * estimator.primitive.cells_a_box * geometry.boxes

        def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
            density = estimator.scale.density(records[..., :count], energies, eta, query.kernel)
            return geometry.spin_degeneracy / cells * density[:, rows]

        heading = Heading(
            "spectral function",
            "per eV",
            "A",
            "1 / eV",
            drawn_over=chosen.drawn_over,
            backdrop=_Path.of(zone, self.path).backdrop if self.path else None,
        )
        form = Form(
            heading,
            query.conditions,
            labels=chosen.labels,
            floor=_SMALLEST_OF_A_PEAK * geometry.spin_degeneracy / (np.pi * self.widest_broadening),
            # Without disorder an allowed momentum has the levels of the infinite lattice.
            sensitivity=Sensitivity() if ensemble.system.is_random else None,
        )
        return [Formula(form, values, is_damped=bool(query.kernel))]


def _misses(turns: Floats) -> NDArray[np.bool_]:
    """A mask of the waves that fail to close, given the turns of each along each side."""
    return np.asarray(np.abs(turns - np.rint(turns)).max(axis=1) > _SEAM)


@dataclass(frozen=True, eq=False)
class _Path:
    geometry: Geometry
    names: list[str]
    corners: Floats
    distances: Floats
    """The distance along the path to each corner, in 1/nm."""

    @classmethod
    def of(cls, zone: Zone, given: tuple[str | Reduced, ...]) -> "_Path":
        geometry = zone.geometry
        corners = np.array([zone.reduced("spectral.path", one) for one in given])
        legs = np.linalg.norm(momenta.wave_vectors(geometry, np.diff(corners, axis=0)), axis=1)
        if not len(legs) or not legs.all():
            why = "needs at least two corners, and each must differ from the one before"
            raise Refusal("spectral.path", given, why)
        return cls(geometry, list(map(in_text, given)), corners, np.r_[0, np.cumsum(legs)])

    def at(self, count: int) -> tuple[Floats, Floats]:
        """The distances and the momenta of so many points: the corners, and even steps between."""
        places = np.rint(self.distances / self.distances[-1] * (count - 1))
        order = np.arange(len(places))
        places = np.maximum.accumulate(places - order) + order  # no two corners share a point
        distances = np.interp(np.arange(places[-1] + 1), places, self.distances)
        columns = [np.interp(distances, self.distances, part) for part in self.corners.T]
        return distances, np.column_stack(columns)

    @functools.cached_property
    def backdrop(self) -> Backdrop:
        """The path's ticks and clean bands. A structure, or a model of very many, gets no bands."""
        cell = self.geometry.unit_cell
        distances, points = self.at(_BAND_POINTS)
        bands = np.empty((len(distances), 0))
        if self.geometry.bloch and len(cell.orbitals) <= _MOST_BANDS_DRAWN:
            bands = cell.bands(points)
        return Backdrop(list(zip(self.distances, self.names, strict=True)), distances, bands)
