"""The key `window` of the static responses: its estimator, and what it cannot give."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from cpgf_mpi.base.constants import BOLTZMANN
from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Energy, Refusal, without_numpy
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.estimates.formula import Formula
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.quantities.conductivity.components import members_of
from cpgf_mpi.quantities.conductivity.full_spectrum import MAX_MATRIX_MOMENTS, FullSpectrum
from cpgf_mpi.quantities.conductivity.window import Window
from cpgf_mpi.stages.basis import MARGIN, Accuracy, Basis, Region, spanning_basis

MAX_WINDOW_MOMENTS = 200_000

_LARGEST_SHARE = 0.4
"""The largest rank of a basis, as a share of the number of orders.

Above it, the whole matrix costs about as little.
"""
_SHARE_OF_TOLERANCE = 0.01
"""The basis's accuracy, as a share of the tolerance. With more, a metal's Bastin sum would miss."""
_FINEST, _COARSEST = 1e-10, 1e-4
_COARSER_SEGMENTS = 100
"""How many times coarser the segments may be if no component is a plain σ_aa.

What segments miss lies far from the window, and shows only in the tiny σ_aa of a gap.
"""
_FURTHER_TAIL = 5
"""How much further the thermal tails count than the tolerance alone asks, in units of kT.

The thermal conductivity weights the tails of -∂f/∂E with (E - μ)².
"""
_ROUNDING = 1e-9


def _two_energies(value: Any) -> Any:
    value = without_numpy(value)
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("must be the lowest and the highest energy, such as [-0.3, 0.3]")
    return value


class Windowed(Quantity):
    """A table against the Fermi energy, which may keep only a window of the spectrum."""

    window: Annotated[tuple[Energy, Energy], BeforeValidator(_two_energies)] | None = None

    @abstractmethod
    def temperatures(self, query: Any) -> list[float]:
        """The temperatures of a query, or else the job's, in K."""

    def _check_window(self) -> None:
        """Refuse a window that does not hold the job's own energies and their thermal tails."""
        if self.window is None:
            return
        if self.window[0] > self.window[1]:
            raise Refusal("window", list(self.window), "must have the lower energy first")
        energies = [energy for energy, _ in self.pairs]
        if why := self._beyond_window(energies, max(self.temperatures(self.query()))):
            raise Refusal("window", list(self.window), why)

    # ---- The estimator

    @property
    def matrix_limit(self) -> int:
        """The most moments that the matrix may have."""
        return MAX_WINDOW_MOMENTS if self.window else MAX_MATRIX_MOMENTS

    def narrowed(self, spectra: Sequence[FullSpectrum]) -> list[FullSpectrum]:
        """The `spectra`, which differ only in their axes, cut to the window if that saves work."""
        basis = self._basis(spectra)
        if basis is None:
            self.moments_for(spectra[0].scale, self.least_broadening, MAX_MATRIX_MOMENTS)
            return list(spectra)
        return [Window.of(spectrum, basis) for spectrum in spectra]

    def _basis(self, spectra: Sequence[FullSpectrum]) -> Basis | None:
        if self.window is None:
            return None
        region = Region(*self.window, self.least_broadening, self.widest_broadening)
        parities, side, _ = spectra[0].record_shape
        accuracy = self._accuracy(spectra)
        most = int(_LARGEST_SHARE * side)
        return spanning_basis(region, spectra[0].scale, parities, side, accuracy, most)

    def _accuracy(self, spectra: Sequence[FullSpectrum]) -> Accuracy:
        fine = min(max(_SHARE_OF_TOLERANCE * self.tolerance, _FINEST), _COARSEST)
        if all(one.is_hall or one.measured for one in spectra):
            return Accuracy(poles=fine, segments=_COARSER_SEGMENTS * fine)
        return Accuracy(poles=fine, segments=fine)

    def window_note(self, ensembles: Sequence[Ensemble]) -> str | None:
        if self.window is None:
            return None
        estimators: list[Any] = [self.estimator_for(ensemble) for ensemble in ensembles]
        if all(isinstance(members_of(one)[0], Window) for one in estimators):
            return None
        return f"{self.table}.window saves no work on so few moments, so the whole spectrum is kept"

    # ---- Evaluation

    def curves_of(
        self,
        formulas: list[Formula],
        ensemble: Ensemble,
        estimator: Any,
        samples: Samples,
        query: Any,
    ) -> list[Curve]:
        members = members_of(estimator)
        if isinstance(members[0], Window):
            has_sea = any(isinstance(one, Window) and one.imaginary for one in members)
            self._check_query(query, members[0].moments, has_sea)
        return super().curves_of(formulas, ensemble, estimator, samples, query)

    def _check_query(self, query: Any, stored: int, has_sea: bool) -> None:
        points = query.points(self.pairs, stored)
        if points.moments.min() < stored:
            raise InputError(
                f"moments = {points.moments.min()} cannot be cut from a window's {stored}; run "
                f"again with that {self.table}.moments, or without {self.table}.window"
            )
        least = points.broadening.min()
        if least < self.least_broadening * (1 - _ROUNDING):
            raise InputError(
                f"broadenings = {least:g} is below the {self.least_broadening:g} eV that the "
                f"window was made for; raise it, or add it to {self.table}.broadenings and run "
                "again"
            )
        # The Fermi function is as wide as η, and the basis has room for the job's own.
        excess = max(points.broadening.max() - self.widest_broadening, 0) if has_sea else 0
        if why := self._beyond_window(points.energy, max(self.temperatures(query)), excess):
            assert self.window
            raise InputError(
                f"{self.table}.window = {list(self.window)} {why} and run again, or ask for "
                "values inside it"
            )

    def _beyond_window(self, energies: Any, kelvin: float, excess: float = 0.0) -> str | None:
        """The reason why the window does not hold these energies, or None if it does.

        `excess` is how far the broadening is above the job's widest.
        """
        assert self.window
        tail = (math.log(1 / self.tolerance) + _FURTHER_TAIL) * BOLTZMANN * kelvin
        reach = tail + MARGIN * excess
        low, high = min(energies) - reach, max(energies) + reach
        if self.window[0] - _ROUNDING <= low and high <= self.window[1] + _ROUNDING:
            return None
        what = f"the energy {min(energies) if low < self.window[0] else max(energies):g} eV"
        if tail:
            what += f" with its thermal tails at {kelvin:g} K"
        if excess:
            what += f" at a broadening of {self.widest_broadening + excess:g} eV"
        low, high = min(low, self.window[0]), max(high, self.window[1])
        wider = [math.floor(1e4 * low + 1e-6) / 1e4, math.ceil(1e4 * high - 1e-6) / 1e4]
        return f"does not hold {what}; widen it to {wider}"
