"""The methods by which a result, or one case of it, gives each quantity's curve."""

import functools
import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from cpgf_mpi.base.chebyshev import Kernel
from cpgf_mpi.base.notices import Notice, condensed
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.job.job import derived_quantities, known_quantities

log = logging.getLogger("cpgf_mpi")

EnergiesLike = ArrayLike | Mapping[str, Any]
"""Energies as in a job: a number, a list, or `{"start": ..., "stop": ..., "count": ...}`."""


class Curves(ABC):
    """Curves with error bars, evaluated from stored samples. Omitted options are as in the job.

    Every registered quantity has a method of its table's name, whether or not it is written out
    here. So has each derived quantity, such as `mobility`.
    """

    @abstractmethod
    def curve(self, name: str, **query: Any) -> Curve:
        """The curve of the job's table `name`."""

    @abstractmethod
    def _stored_warnings(self) -> list[Notice]:
        """The warnings that the run has logged already."""

    def _announced(
        self, name: str, energies: Any = None, broadenings: Any = None, **query: Any
    ) -> Curve:
        """The curve, after logging those of its warnings that are new."""
        curve = self.curve(name, energies=energies, broadenings=broadenings, **query)
        stored = set(self._stored_warnings())
        self.log_once(warning for warning in curve.warnings if warning not in stored)
        return curve

    def log_once(self, warnings: Iterable[Notice]) -> None:
        """Log those warnings that this object has not logged before."""
        logged = vars(self).setdefault("_logged", set())
        fresh = [warning for warning in warnings if warning not in logged]
        logged.update(fresh)
        for warning in condensed(fresh):
            log.warning(warning)

    def __getattr__(self, name: str) -> Callable[..., Curve]:
        described = _described()
        if name not in described:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        method = functools.partial(self._announced, name)
        method.__doc__ = described[name]
        return method

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *_described()})

    def dos(
        self,
        energies: EnergiesLike | None = None,
        broadenings: ArrayLike | None = None,
        *,
        moments: int | Sequence[int] | None = None,
        kernel: Kernel | None = None,
    ) -> Curve:
        """ν(E) = g_s Tr A / (π D), in states per eV and orbital, with A = η / ((E - H)² + η²).

        Args:
            energies: The energies E, in eV. Any may be given, as all come from the stored moments.
            broadenings: The broadenings η, in eV. Any may be given.
            moments: One or several smaller counts at which to cut the series.
            kernel: "jackson" or "lorentz", for the kernel polynomial method's curve instead.

        Example:
            result.dos(energies=[0, 0.1], broadenings="20 meV").value
        """
        return self._announced("dos", energies, broadenings, moments=moments, kernel=kernel)

    def ldos(
        self,
        energies: EnergiesLike | None = None,
        broadenings: ArrayLike | None = None,
        *,
        moments: int | Sequence[int] | None = None,
        kernel: Kernel | None = None,
    ) -> Curve:
        """ρ_i(E) = g_s <i|A|i> / π for each orbital, in states per eV. The options are `dos`'s.

        Example:
            result.ldos(energies=0).where(site="3 4").value
        """
        return self._announced("ldos", energies, broadenings, moments=moments, kernel=kernel)

    def conductivity(
        self,
        energies: EnergiesLike | None = None,
        broadenings: ArrayLike | None = None,
        *,
        moments: int | Sequence[int] | None = None,
        temperature: ArrayLike | None = None,
        component: str | Sequence[str] | None = None,
    ) -> Curve:
        """σ(E) = (2 g_s / Ω) Tr[A Kᴴ A K], in e²/h (times nm in a wire, and per nm in a solid).

        A full spectrum gives any energies, broadenings, temperatures and smaller counts. A
        single-energy run gives its own points, and the `moments` of its `convergence` key.

        Args:
            energies: The Fermi energies, in eV.
            broadenings: The broadenings η, in eV.
            moments: One or several smaller counts at which to cut the series.
            temperature: One or several temperatures, in K.
            component: One or several of the job's components, such as "xy".

        Example:
            result.conductivity(temperature=[0, 300], component="xy").to_xarray()
        """
        options = {"moments": moments, "temperature": temperature, "component": component}
        return self._announced("conductivity", energies, broadenings, **options)

    def optical(
        self,
        energies: EnergiesLike | None = None,
        broadenings: ArrayLike | None = None,
        *,
        moments: int | Sequence[int] | None = None,
        temperature: ArrayLike | None = None,
        fermi_energy: EnergiesLike | None = None,
        component: str | Sequence[str] | None = None,
    ) -> Curve:
        """The complex σ(ω), with the units and the options of `conductivity`.

        Args:
            energies: The photons' ħω, in eV.
            fermi_energy: One or several Fermi energies, in eV.

        Example:
            result.optical(fermi_energy=[0, 0.4]).value.real
        """
        options = {"moments": moments, "temperature": temperature, "component": component}
        return self._announced(
            "optical", energies, broadenings, fermi_energy=fermi_energy, **options
        )


def _described() -> dict[str, str | None]:
    """The docstring of every quantity, by its name."""
    own = {name: kind.__doc__ for name, kind in known_quantities().items()}
    return own | {name: one.curves.__doc__ for name, (_, one) in derived_quantities().items()}
