"""The static conductivity, against the Fermi energy."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.ranges import Broadenings, Energies
from cpgf_mpi.base.schema import (
    AnyCase,
    Energy,
    MomentCount,
    PositiveEnergy,
    Refusal,
    checks,
    listed,
)
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import ErrorBars
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import TEMPERATURE, Heading, Reference
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.geometry.graphene import SIGMA_ZEM
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.base import check_value_count
from cpgf_mpi.quantities.conductivity.base import (
    SMALLEST_HALL,
    Conductivity,
    ConductivityQuery,
    per_volume,
    static_formula,
    units_of,
)
from cpgf_mpi.quantities.conductivity.components import OneComponent, members_of, together
from cpgf_mpi.quantities.conductivity.full_spectrum import FullSpectrum
from cpgf_mpi.quantities.conductivity.method import cheaper_method
from cpgf_mpi.quantities.conductivity.single_energy import MAX_POINTS, SingleEnergy
from cpgf_mpi.quantities.conductivity.transport import MEASURED
from cpgf_mpi.quantities.conductivity.windowed import Windowed
from cpgf_mpi.stages.estimator import Estimator, Point

_ZEM = Reference(SIGMA_ZEM, "value_over_zem", "σ/σ_ZEM", r"\sigma\,/\,\sigma_\mathrm{ZEM}")

_Pairs = Annotated[
    tuple[tuple[Energy, PositiveEnergy], ...], Field(min_length=1, max_length=MAX_POINTS)
]
_Counts = Annotated[tuple[MomentCount, ...], Field(max_length=100), BeforeValidator(listed)]


class ConductivitySettings(Conductivity, Windowed):
    """The Kubo conductivity, in e²/h (times nm in a wire, and per nm in a solid):

        σ_xx(E) = (2 g_s / Ω) Tr[A Kᴴ A K],    A = η / ((E - H)² + η²),    K = [x, H].

    A temperature averages it over -∂f/∂E, and a Hall component adds Bastin's sum over the filled
    states. g_s is the spin degeneracy, and Ω the area.

    Args:
        energies: The Fermi energies in eV, as a list or a range.
        broadenings: η in eV. `tolerance` and `moments` are as for `DosSettings`.
        points: A list of pairs (E, η), instead of the grid of `energies` and `broadenings`.
        component: The component of σ, such as "xx" or "xy"; or a list, whose members share their
            recursions.
        temperature: The temperature in K, or a list. Further values need no further recursion.
        current: An operator O, such as "spin_z". The measured velocity becomes (O v + v O) / 2.
        method: "single-energy" or "full-spectrum"; by default the cheaper.
        window: The lowest and the highest energy that the full spectrum is to hold. The run is
            then many times faster, and gives no values outside.
        estimator: The estimator of single-energy points: "symmetric", or the paper's "product".
        convergence: Further numbers of moments at which each single-energy point is computed.

    Example:
        ConductivitySettings(energies=[0, 0.1], broadenings=0.02, component=["xx", "xy"])
    """

    table = "conductivity"
    query = ConductivityQuery
    derived = MEASURED
    misplaced: ClassVar = {"fermi_energy": "this table's energies are the Fermi energies"}

    energies: Energies | None = None
    broadenings: Broadenings | None = None
    points: _Pairs | None = None
    method: Annotated[Literal["single-energy", "full-spectrum"], AnyCase] | None = None
    estimator: Annotated[Literal["symmetric", "product"], AnyCase] | None = None
    convergence: _Counts = ()

    @checks
    def _check_grid(self) -> Self:
        for key in ("energies", "broadenings"):
            if self.points is None and getattr(self, key) is None:
                raise Refusal(key, None, "is missing; give energies and broadenings, or points")
            if self.points is not None and getattr(self, key) is not None:
                raise Refusal(key, None, "cannot stand beside points; remove one of them")
        count = len(self.points or ()) + len(self.energies or ()) * len(self.broadenings or ())
        check_value_count(count)
        conditions = len(self.components) * len(listed(self.temperature))
        check_value_count(count * conditions, "broadenings, components and temperatures")
        self._check_window()
        return self

    @checks
    def _check_method(self) -> Self:
        key = self._full_spectrum_key
        if self._single_energy_key and (key or self.method == "full-spectrum"):
            why = "belongs to the single-energy method, for one direction at zero temperature"
            key = self._single_energy_key
            raise Refusal(key, getattr(self, key), f"{why}; remove it")
        if key and self.method == "single-energy":
            raise Refusal(key, getattr(self, key), 'needs method = "full-spectrum"')
        return self

    @property
    def _single_energy_key(self) -> str | None:
        """The first key that only the single-energy method can follow."""
        return next((key for key in ("estimator", "convergence") if getattr(self, key)), None)

    @property
    def _full_spectrum_key(self) -> str | None:
        if self.window:
            return "window"
        if any(listed(self.temperature)):
            return "temperature"
        if self.current:
            return "current"
        return "component" if self.is_hall else None

    @property
    def pairs(self) -> list[tuple[float, float]]:
        if self.points:
            return list(self.points)
        return [(energy, eta) for eta in self.broadenings or () for energy in self.energies or ()]

    # ---- The method

    def choose_method(self, ensemble: Ensemble) -> tuple[str, str]:
        """The method, and the reason for it."""
        if self.method:
            return self.method, "the job asks for it"
        if self.window:
            return "full-spectrum", "the job sets its key window"
        if self.is_hall or self.current:
            return "full-spectrum", "the Kubo-Bastin formula needs all energies"
        if self._full_spectrum_key:
            return "full-spectrum", "a temperature needs all energies"
        if self._single_energy_key:
            return "single-energy", f"the job sets its key {self._single_energy_key}"
        broadenings = {broadening for _, broadening in self.pairs}
        counts = {eta: self.moments_for(ensemble.scale, eta) for eta in broadenings}
        return cheaper_method(ensemble, self.pairs, counts)

    def note(self, ensembles: Sequence[Ensemble]) -> str:
        reasons = dict(map(self.choose_method, ensembles))
        choices = (f"the {method} method: {reason}" for method, reason in reasons.items())
        note = "the conductivity uses " + "; and in other cases of the sweep ".join(choices)
        return "; ".join(filter(None, [note, self.window_note(ensembles)]))

    def estimator_for(self, ensemble: Ensemble) -> Estimator:
        method, _ = self.choose_method(ensemble)
        if method == "full-spectrum":
            return together(self.narrowed(self.spectra(ensemble, self.matrix_limit)))
        shared = ensemble.scale, ensemble.one_sublattice, self._single_points(ensemble)
        members = [
            SingleEnergy(*shared, axis, self.estimator or "symmetric")
            for axis, _ in self.directions(ensemble.system)
        ]
        if ensemble.run.sublattices == "one" and members[0].support is None:
            why = "would be wrong for the symmetric estimator at E ≠ 0"
            remedy = 'remove it, or use estimator = "product"'
            raise Refusal("run.sublattices", "one", f"{why}; {remedy}")
        return together([*members])

    def _single_points(self, ensemble: Ensemble) -> tuple[Point, ...]:
        """The job's own points, and then those of the study of convergence."""
        if len(self.pairs) * (1 + len(self.convergence)) > MAX_POINTS:
            why = f"make more than {MAX_POINTS} single-energy points"
            remedy = 'take fewer, or method = "full-spectrum"'
            raise Refusal("conductivity.energies", None, f"{why}; {remedy}")
        points = [Point(e, eta, self.moments_for(ensemble.scale, eta)) for e, eta in self.pairs]
        points += [Point(e, eta, count) for count in self.convergence for e, eta in self.pairs]
        return tuple(dict.fromkeys(points))

    # ---- Evaluation

    def formulas(
        self, ensemble: Ensemble, estimator: FullSpectrum, query: ConductivityQuery
    ) -> list[Formula]:
        return [
            static_formula(
                self._form(ensemble.system, estimator.component, kelvin),
                estimator,
                kelvin,
                per_volume(ensemble.system),
            )
            for kelvin in self.temperatures(query)
        ]

    def _form(self, system: System, component: str, temperature: float) -> Form:
        is_signed = component[0] != component[1] or bool(self.current)
        title, tex, labels = self.naming("conductivity", component)
        unit, figure_unit = units_of(system)
        has_zero_modes = system.geometry.fermi_velocity is not None and not is_signed
        reference = _ZEM if has_zero_modes else None
        return Form(
            Heading(title, unit, tex, figure_unit, reference, localises=True),
            {TEMPERATURE: temperature, **labels},
            floor=SMALLEST_HALL if is_signed else 0.0,
            sensitivity=Sensitivity(is_transport=True, directions=component),
        )

    def transforms(self, spectrum: FullSpectrum) -> bool:
        return spectrum.imaginary

    def component_curves(
        self, ensemble: Ensemble, member: OneComponent, samples: Samples, query: ConductivityQuery
    ) -> list[Curve]:
        if isinstance(member, FullSpectrum):
            return super().component_curves(ensemble, member, samples, query)
        chosen = self._chosen_points(member, query)
        points = member.points_at(chosen)
        form = self._form(ensemble.system, member.component, 0.0)
        bars = ErrorBars.of(ensemble, member, samples, points.broadening.min())
        found = member.estimates(bars, 2 * per_volume(ensemble.system)).at(np.array(chosen))
        relative = form.noticeable_truncation(found)
        warnings = self.warnings_at(points, form, ensemble, member.scale, relative)
        return [form.curve(points, found, bars, warnings)]

    def expected_warnings(self, ensemble: Ensemble, estimator: Any) -> list[Notice]:
        member = members_of(estimator)[0]
        if isinstance(member, FullSpectrum):
            return super().expected_warnings(ensemble, estimator)
        points = member.points_at(self._chosen_points(member, ConductivityQuery()))
        form = self._form(ensemble.system, member.component, 0.0)
        return self.warnings_at(points, form, ensemble, member.scale, None)

    def _chosen_points(self, single: SingleEnergy, query: ConductivityQuery) -> list[int]:
        if query.energies or query.broadenings or any(self.temperatures(query)):
            raise InputError(
                "a single-energy conductivity holds only its own points, so other energies, "
                "densities, broadenings or temperatures need a run with "
                'conductivity.method = "full-spectrum"'
            )
        if not query.moments:
            return list(range(len(set(self.pairs))))
        counts = [point.moments for point in single.points]
        if missing := set(query.moments) - set(counts):
            remedy = "add it to conductivity.convergence and run again"
            raise InputError(f"moments = {min(missing)} was not computed; {remedy}")
        return [index for index, count in enumerate(counts) if count in query.moments]

    def reason_against_asymmetry(self) -> str | None:
        if self.is_hall or self.current:
            return (
                "the Hall conductivity is not even in the energy, so its asymmetry says nothing "
                "of the error"
            )
        return None
