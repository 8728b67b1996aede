"""Values with error bars, evaluated from stored samples."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.errors import InputError
from cpgf_mpi.job import Job
from cpgf_mpi.observables.base import Observable, spacing_warnings, truncation_warnings
from cpgf_mpi.observables.conductivity import prefactor
from cpgf_mpi.observables.dos import Dos
from cpgf_mpi.observables.full_spectrum import FullSpectrum
from cpgf_mpi.observables.settings import MAX_VALUES, ConductivitySettings, DosSettings
from cpgf_mpi.observables.single_energy import SingleEnergy
from cpgf_mpi.results.samples import Samples
from cpgf_mpi.schema import AnyCase, Broadenings, Energies, MomentCount, Table, Temperature, listed


@dataclass(frozen=True)
class Curve:
    """Arrays of equal length, one entry for each value. Energies and broadenings are in eV."""

    energy: Floats
    broadening: Floats
    moments: NDArray[np.int64]
    value: Floats
    error: Floats | None
    """The standard error of the mean, or None if there is only one sample."""
    warnings: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.value)

    def where(
        self, *, energy: float | None = None, broadening: float | None = None, moments: int | None = None
    ) -> "Curve":
        """The entries with the given energy, broadening or number of moments."""
        keep = np.ones(len(self), bool)
        for column, wanted in ((self.energy, energy), (self.broadening, broadening), (self.moments, moments)):
            if wanted is not None:
                keep &= np.isclose(column, wanted, rtol=1e-9, atol=1e-12)
        columns = {name: column[keep] for name, column in vars(self).items() if isinstance(column, np.ndarray)}
        return dataclasses.replace(self, **columns)  # type: ignore[arg-type]


class Query(Table):
    """What to evaluate. Whatever is left out is as in the job."""

    energies: Energies | None = None
    broadenings: Broadenings | None = None
    moments: (
        Annotated[tuple[MomentCount, ...], Field(min_length=1, max_length=1000), BeforeValidator(listed)] | None
    ) = None
    kernel: Annotated[Literal["jackson", "lorentz"], AnyCase] | None = None
    temperature: Temperature | None = None

    def pairs(self, default: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
        if self.energies is None and self.broadenings is None:
            return list(default)
        energies = self.energies or dict.fromkeys(e for e, _ in default)
        broadenings = self.broadenings or dict.fromkeys(eta for _, eta in default)
        if len(energies) * len(broadenings) * len(self.moments or [1]) > MAX_VALUES:
            raise InputError(f"these energies and broadenings make more than {MAX_VALUES} values; take fewer")
        return [(e, eta) for eta in broadenings for e in energies]

    def counts(self, stored: int) -> tuple[int, ...]:
        if self.moments and max(self.moments) > stored:
            raise InputError(
                f"moments = {max(self.moments)} is more than the {stored} stored; take fewer, or run again"
            )
        return self.moments or (stored,)


@functools.singledispatch
def evaluate(observable: Observable, samples: Samples, job: Job, query: Query) -> Curve:
    """The curve of any observable."""
    raise NotImplementedError(type(observable))


@evaluate.register
def _(dos: Dos, samples: Samples, job: Job, query: Query) -> Curve:
    assert job.dos

    def values(records: Floats, energies: Floats, broadening: float, count: int) -> Floats:
        return dos.values(job.model, records[:, :count], energies, broadening, query.kernel)

    pairs, counts = query.pairs(job.dos.pairs), query.counts(dos.moments)
    cases = [] if query.kernel else [(eta, min(counts)) for _, eta in pairs]  # a kernel sets its own resolution
    return _grid_curve(values, samples, job, pairs, counts, _warnings(dos, job, job.dos, cases))


@evaluate.register
def _(spectrum: FullSpectrum, samples: Samples, job: Job, query: Query) -> Curve:
    assert job.conductivity
    temperature = job.conductivity.temperature if query.temperature is None else query.temperature

    def values(records: Floats, energies: Floats, broadening: float, count: int) -> Floats:
        return prefactor(job.model) * spectrum.traces(records, energies, broadening, count, temperature)

    pairs, counts = query.pairs(job.conductivity.pairs), query.counts(spectrum.moments)
    cases = [(eta, min(counts)) for _, eta in pairs]
    return _grid_curve(values, samples, job, pairs, counts, _warnings(spectrum, job, job.conductivity, cases))


@evaluate.register
def _(single: SingleEnergy, samples: Samples, job: Job, query: Query) -> Curve:
    assert job.conductivity
    if query.energies or query.broadenings or query.temperature:
        raise InputError(
            "a single-energy conductivity holds only its own points, so other energies, broadenings or "
            'temperatures need a run with conductivity.method = "full-spectrum"'
        )
    points = single.points
    if missing := set(query.moments or ()) - {point.moments for point in points}:
        raise InputError(f"moments = {min(missing)} was not computed; add it to conductivity.convergence and run again")
    own = range(len(set(job.conductivity.pairs)))  # the points of the convergence study come after these
    chosen = [index for index, point in enumerate(points) if point.moments in query.moments] if query.moments else own
    mean, error = samples.estimate(lambda records: prefactor(job.model) * records[:, chosen], job.system.is_random)
    energy, broadening, moments = zip(*(dataclasses.astuple(points[index]) for index in chosen), strict=True)
    warnings = _warnings(single, job, job.conductivity, zip(broadening, moments, strict=True))
    return Curve(np.array(energy), np.array(broadening), np.array(moments), mean, error, warnings)


def _grid_curve(
    values: Callable[[Floats, Floats, float, int], Floats],
    samples: Samples,
    job: Job,
    pairs: list[tuple[float, float]],
    counts: tuple[int, ...],
    warnings: tuple[str, ...],
) -> Curve:
    """Evaluate `values(records, energies, broadening, moments)` at every pair and count."""
    energy, broadening = np.tile(np.array(pairs).T, len(counts))
    moments = np.repeat(counts, len(pairs))

    def all_values(records: Floats) -> Floats:
        table = np.empty((len(records), len(energy)))
        for count in set(counts):
            for eta in np.unique(broadening):
                some: Any = (broadening == eta) & (moments == count)
                table[:, some] = values(records, energy[some], float(eta), count)
        return table

    with np.errstate(all="ignore"):
        mean, error = samples.estimate(all_values, job.system.is_random)
    if not np.isfinite(mean).all():
        raise InputError(f"broadenings = {broadening.min():g} is too small to evaluate; raise it")
    return Curve(energy, broadening, moments, mean, error, warnings)


def _warnings(
    observable: Observable, job: Job, settings: DosSettings | ConductivitySettings, cases: Iterable[tuple[float, int]]
) -> tuple[str, ...]:
    if not (distinct := set(cases)):
        return ()
    return (
        *truncation_warnings(settings.table, observable.scale, distinct, settings.tolerance, settings.factors),
        *spacing_warnings(settings.table, job.model, min(distinct)[0]),
    )


def expected_warnings(job: Job) -> list[str]:
    """The warnings that a job's own curves will carry, known before it runs."""
    warnings: list[str] = []
    for name, observable in job.observables().items():
        settings = getattr(job, name)
        if isinstance(observable, SingleEnergy):
            cases = [(point.broadening, point.moments) for point in observable.points[: len(set(settings.pairs))]]
        else:
            cases = [(eta, observable.moments) for _, eta in settings.pairs]  # type: ignore[attr-defined]
        warnings += _warnings(observable, job, settings, cases)
    return warnings
