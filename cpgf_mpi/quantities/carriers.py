"""The carrier density, from the moments of the density of states."""

from collections.abc import Callable

import numpy as np

from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale
from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import Energy, listed
from cpgf_mpi.base.thermal import fermi, fermi_width, hidden_heat
from cpgf_mpi.base.wording import worded
from cpgf_mpi.diagnostics.finite_size import Sensitivity
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Derived, Stored
from cpgf_mpi.estimates.formula import Form, Formula
from cpgf_mpi.estimates.labels import TEMPERATURE, Axis, Heading, Role
from cpgf_mpi.estimates.query import Query
from cpgf_mpi.estimates.samples import Average
from cpgf_mpi.hamiltonian.neutrality import Neutrality, neutrality_of
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.quantities.conductivity.base import Temperatures, per_volume

NM_A_CM = 1e7

NEUTRAL_ENERGY = Axis("neutral_energy", "eV", "E_0", "E_0", Role.CONDITION)
_TERMS_AT_ONCE = 1 << 21
_FINEST = 1e-12
"""The accuracy to which a Fermi energy is found, as a share of the spectrum's width."""


class CarrierQuery(Query):
    temperature: Temperatures | None = None
    neutral_energy: Energy | None = None


def density_unit(system: System) -> str:
    return ("1/cm", "1/cm²", "1/cm³")[len(system.geometry.grid) - 1]


def carrier_density(stored: Stored, query: CarrierQuery) -> list[Curve]:
    """n = (g_s / Ω) (Tr f - N_0), per cm² (per cm in a wire, and per cm³ in a solid).

    It is positive for electrons. f is the Fermi function, whose width is never below η/π, and N_0
    counts the filled states of the neutral sample.

    Args:
        energies: The Fermi energies E_F, in eV. `broadenings` and `moments` are as for `dos`.
        temperature: The temperature in K, or a list; by default those of the job's conductivity, or
            else 0.
        neutral_energy: The energy up to which the neutral sample is filled; by default the model's.
    """
    system = stored.ensemble.system
    heading = Heading("carrier density", density_unit(system), "n")
    neutral = neutrality(system, query.neutral_energy)
    formulas = []
    temperatures = stored.temperatures if query.temperature is None else query.temperature
    for temperature in listed(temperatures):
        filling = _Filling(stored, temperature, neutral)
        form = Form(
            heading,
            {TEMPERATURE: temperature, **neutral_label(neutral)},
            floor=filling.smallest(min(query.broadenings or stored.table.broadenings)),
            sensitivity=Sensitivity(),
        )
        bias = None if temperature else filling.hidden_heat
        blur = filling.hidden_heat if temperature else None
        formulas.append(Formula(form, filling.densities, spans_band=True, bias=bias, blur=blur))
    held = stored.ensemble, stored.estimator, stored.samples
    warnings = _neutral_warnings(stored.estimator.scale, neutral)
    return [curve.warned(*warnings) for curve in stored.table.curves_of(formulas, *held, query)]


CARRIER_DENSITY = Derived(carrier_density, CarrierQuery)


def neutrality(system: System, energy: float | None) -> Neutrality:
    """The filling of the neutral sample: the model's own, unless an evaluation names its energy."""
    if energy is not None:
        return Neutrality(energy)
    try:
        return neutrality_of(system)
    except InputError as error:
        raise InputError(
            f"{error}; or evaluate with {worded('--neutral-energy', 'neutral_energy=')}"
        ) from None


def neutral_label(neutral: Neutrality) -> dict[Axis, float]:
    return {} if neutral.energy is None else {NEUTRAL_ENERGY: neutral.energy}


def _neutral_warnings(scale: Scale, neutral: Neutrality) -> list[Notice]:
    neutral_energy = neutral.energy
    if neutral_energy is None or abs(neutral_energy - scale.centre) < scale.bound:
        return []
    state = "empty" if neutral_energy < scale.centre else "full"
    return [
        Notice(
            "neutral-outside",
            f"neutral_energy = {neutral_energy:g} eV is outside the spectrum, which lies within "
            f"{scale.centre:g} ± {scale.bound:g} eV, so carriers are counted from {state} bands; "
            "give the Fermi energy of the neutral sample",
        )
    ]


class FermiLevel:
    """The Fermi energy at a density: the inverse of `carrier_density`, for the mean record."""

    def __init__(
        self, stored: Stored, broadening: float, temperature: float, neutral_energy: float | None
    ) -> None:
        scale, system = stored.estimator.scale, stored.ensemble.system
        self._filling = _Filling(stored, temperature, neutrality(system, neutral_energy))
        self._mean = Average(stored.samples, system.is_random).record[None]
        self._broadening = broadening
        self._unit = density_unit(system)
        self._edges = np.array([scale.centre - scale.bound, scale.centre + scale.bound])

    def _densities(self, energies: Floats) -> Floats:
        count = self._mean.shape[1]
        return np.asarray(self._filling.densities(self._mean, energies, self._broadening, count)[0])

    def check(self, densities: Floats) -> None:
        fewest, most = self._densities(self._edges)
        if densities.min() < fewest or densities.max() > most:
            span = f"{fewest:.3g} to {most:.3g} {self._unit}"
            raise InputError(f"densities must lie within the band, {span}")

    def at(self, densities: Floats) -> Floats:
        """The Fermi energy of each density, in eV. A density beyond the band gets its edge."""
        from scipy.optimize import elementwise  # slow to import

        def excess(energies: Floats, wanted: Floats) -> Floats:
            return self._densities(energies) - wanted

        fewest, most = self._densities(self._edges)
        low, high = self._edges
        tolerances = {"xatol": _FINEST * (high - low)}
        root = elementwise.find_root(excess, (low, high), args=(densities,), tolerances=tolerances)
        beyond = [densities <= fewest, densities >= most]
        return np.asarray(np.select(beyond, [low, high], root.x), float)


class _Filling:
    """How many carriers a record of moments holds."""

    def __init__(self, stored: Stored, temperature: float, neutral: Neutrality) -> None:
        system = stored.ensemble.system
        if stored.table.operator:
            raise InputError("a carrier density needs the whole DOS; run it without dos.operator")
        if system.has_holes:
            raise InputError(
                "a superconductor's energies count from its Fermi energy; for its density "
                "take [local_density]"
            )
        if not system.geometry.unit_cell.has_positions:
            raise InputError("a carrier density needs the lattice's vectors and positions")
        self._scale: Scale = stored.estimator.scale
        self._thermal = BOLTZMANN * temperature
        self._neutral = neutral
        self._factor = per_volume(system) * NM_A_CM ** len(system.geometry.grid)
        self._orbitals = system.orbital_count

    def smallest(self, broadening: float) -> float:
        """The mean density within one broadening.

        The carrier density passes through zero, so no smaller size counts in a relative error.
        """
        return self._factor * self._orbitals * broadening / (2 * self._scale.bound)

    def densities(self, records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        """The carrier densities. The ions' charge does not depend on the temperature."""
        energy, filling = self._neutral
        width = fermi_width(self._thermal, eta)

        def added(nodes: Floats, excess: Floats) -> Floats:
            if filling is None:
                return fermi(excess, width) - fermi(nodes - (energy or 0), fermi_width(0, eta))
            return fermi(excess, width) - filling

        return self._traces(added, records[:, :count], energies, eta)

    def hidden_heat(self, records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        def change(nodes: Floats, excess: Floats) -> Floats:
            return hidden_heat(excess, self._thermal, eta)

        return self._traces(change, records[:, :count], energies, eta)

    def _traces(
        self,
        function: Callable[[Floats, Floats], Floats],
        moments: Floats,
        energies: Floats,
        eta: float,
    ) -> Floats:
        """The traces of a function of the energy and of its excess over each of the `energies`."""
        nodes, weights = self._scale.on_nodes(moments, self._scale.moments_for(eta, 1e-6))
        pieces = min(1 + len(energies) * len(nodes) // _TERMS_AT_ONCE, len(energies))
        sums = [
            weights @ function(nodes, nodes - some[:, None]).T
            for some in np.array_split(energies, pieces)
        ]
        return np.asarray(self._factor * np.hstack(sums))
