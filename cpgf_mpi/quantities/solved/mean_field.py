"""Self-consistent s-wave pairing and collinear magnetism, from an on-site interaction."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import AnyCase, Energy, Number, Refusal, checks, suggest
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.error_bars import student_factor
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.geometry.landscape import FormulaText
from cpgf_mpi.hamiltonian.doubling import Doubling, Room, Superconductor, singlets
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.solved.base import OneRealisation, curve_of, records_of
from cpgf_mpi.quantities.solved.densities import HEADINGS, PROBING_NOTE, ProbedQuantity
from cpgf_mpi.stages.solved import Densities, Head, Probed

_ORDER_PARAMETER = Axis("order_parameter", role=Role.NAME)
_FERMI_ENERGY = Axis("fermi_energy", "eV", "μ", r"\mu")
_ITERATIONS = Axis("iterations", follows="fermi_energy", is_printed=True)


class MapQuery(OneRealisation):
    """One order parameter; by default all."""

    order_parameter: Literal["gap", "magnetisation", "density", "moment"] | None = None


def mean_field_map(stored: Stored, query: MapQuery) -> list[Curve]:
    """The gap U <c↓ c↑> or n↑ - n↓, with its sign or phase, and the density on each orbital.

    Args:
        order_parameter: "gap", "magnetisation" or "density"; by default all that the order has.
        realisation: The realisation, by default the first.
    """
    names = [name for name in stored.estimator.totals if name != "moment"]
    if wanted := "magnetisation" if query.order_parameter == "moment" else query.order_parameter:
        if wanted not in names:
            raise InputError(f'this mean field has no {wanted}; take "{names[0]}" or "density"')
        names = [wanted]
    held = stored.ensemble, stored.estimator, stored.samples
    return [
        stored.table.map_curve(name, *held, query).labelled({_ORDER_PARAMETER: name})
        for name in names
    ]


class MeanFieldSettings(ProbedQuantity):
    """The mean field of H = H₀ + U Σ (n↑ - ½)(n↓ - ½), on which the job's other tables then run.

    Its values are means over the sites: the "gap" |U <c↓ c↑>| or the "magnetisation" |n↑ - n↓|,
    and the "density" n↑ + n↓. The "moment" is the sum of n↑ - n↓. A result's `mean_field_map`
    has them on every site.

    Args:
        order: "pairing", which has the Hartree shift too, or "magnetic".
        interaction: U in eV, which is negative for pairing and positive for magnetism.
        start: The pattern that the order starts from, between -1 and 1: a formula of x, y and z, or
            a number for each orbital's name. By default a gap is uniform, and magnetism alternates.
        start_phase: The phase that the gap starts from, as a formula. A vortex needs one.

    Example:
        MeanFieldSettings(order="pairing", interaction=-3.0, fermi_energy=-1.0)
    """

    table = "mean_field"
    derived = (Derived(mean_field_map, MapQuery),)

    order: Annotated[Literal["pairing", "magnetic"], AnyCase]
    interaction: Energy
    start: FormulaText | dict[str, Annotated[Number, Field(ge=-1, le=1)]] | None = None
    start_phase: FormulaText | None = None

    @checks
    def _check(self) -> Self:
        is_pairing = self.order == "pairing"
        if (self.interaction >= 0) if is_pairing else (self.interaction <= 0):
            sign, other = ("negative", "magnetic") if is_pairing else ("positive", "pairing")
            why = f'must be {sign} for order = "{self.order}"; change it, or take "{other}"'
            raise Refusal("interaction", self.interaction, why)
        if self.start_phase and not is_pairing:
            raise Refusal("start_phase", self.start_phase, "is for pairing; remove it")
        return self

    def _occupation(
        self, system: System, given: Superconductor | None
    ) -> tuple[float, float | None, float]:
        if not given:
            energy, filling, reach = self.occupation(system)
            return energy, filling, reach and reach + abs(self.interaction) / 2
        if self.fermi_energy not in (None, given.fermi_energy):
            why = "differs from model.superconductor.fermi_energy; remove it"
            raise Refusal("mean_field.fermi_energy", self.fermi_energy, why)
        return given.fermi_energy, None, 0.0

    def prepared(self, system: System) -> System:
        given = system.doubling.superconductor if system.doubling else None
        singlets(system.geometry, "[mean_field]")  # which refuses a model without spins
        norm = abs(self.interaction) / 2
        if self.order == "magnetic":
            if given:
                raise Refusal(
                    "mean_field.order",
                    self.order,
                    "is not for a superconductor; remove one of the two",
                )
            return system.extended(
                Doubling() if system.geometry.spin_degeneracy == 2 else None,
                Room(norm, temperature=self.kelvin(system)),
            )
        energy, _, reach = self._occupation(system, given)
        room = Room(
            norm + reach,
            bool(self.start_phase) or system.has_complex_h,
            bool(reach),
            self.kelvin(system),
        )
        return system.extended(Doubling(given or Superconductor(fermi_energy=energy)), room)

    def estimator_for(self, ensemble: Ensemble) -> Densities:
        system = ensemble.system
        assert system.room
        given = system.doubling.superconductor if system.doubling else None
        energy, filling, reach = self._occupation(
            system, None if system.room.finds_fermi_energy else given
        )
        self._check_start(system)
        return Densities(
            **self._probing_fields(ensemble, 6, passes=12),
            order=self.order,
            interaction=self.interaction,
            fermi_energy=energy,
            filling=filling,
            fermi_range=reach,
            is_complex=system.room.has_complex_pairing,
            start=tuple(self.start.items()) if isinstance(self.start, dict) else self.start,
            start_phase=self.start_phase,
        )

    def _check_start(self, system: System) -> None:
        names = system.plain.component_names
        for name in self.start if isinstance(self.start, dict) else ():
            if name not in names:
                raise Refusal("mean_field.start", name, f"is no orbital; {suggest(name, names)}")
        if self.order == "magnetic" and not self.start and not system.plain.bond_sublattices:
            why = (
                'is missing, and the lattice has no two sublattices to alternate on; give "1" for '
                "a ferromagnet, a formula of position, or a sign for the name of each orbital"
            )
            raise Refusal("mean_field.start", None, why)

    def curves(
        self, ensemble: Ensemble, estimator: Densities, samples: Samples, query: Any
    ) -> list[Curve]:
        numbers = np.array([estimator.parts(one).numbers for one in records_of(samples)])
        count, warnings = len(numbers), self.probing_warnings(estimator, samples)
        totals = numbers[:, len(Head) + len(Probed) :].reshape(count, -1, 2)
        values, errors, note = (
            totals[..., 0].mean(axis=0),
            totals[..., 1].mean(axis=0),
            PROBING_NOTE,
        )
        if count > 1:
            scatter = totals[..., 0].std(axis=0, ddof=1) / math.sqrt(count)
            errors = np.hypot(errors, student_factor(count - 1) * scatter)
            note = f"error bars from {count} realisations, with those of the probes"
        elif ensemble.system.is_random:
            note += "; they leave out how realisations differ"
        energy = float(numbers[:, Probed.FERMI_ENERGY].mean())
        iterations = numbers[:, Head.ITERATIONS].max().astype(int)
        labels = {_FERMI_ENERGY: np.array([energy]), _ITERATIONS: np.array([iterations])}
        return [
            curve_of(HEADINGS[name], values[[at]], errors[[at]], note, labels, numbers[0], energy)
            .warned(*warnings)
            .labelled({_ORDER_PARAMETER: name})
            for at, name in enumerate(estimator.totals)
        ]
