"""From stored samples to curves, with their warnings."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cpgf_mpi.chebyshev import Floats
from cpgf_mpi.errors import InputError
from cpgf_mpi.job import Job
from cpgf_mpi.observables import kubo
from cpgf_mpi.observables.base import Observable, spacing_warnings, truncation_warnings
from cpgf_mpi.observables.conductivity import prefactor
from cpgf_mpi.observables.dos import Dos
from cpgf_mpi.observables.full_spectrum import BOLTZMANN, FullSpectrum
from cpgf_mpi.observables.local_dos import LocalDos
from cpgf_mpi.observables.settings import MAX_VALUES
from cpgf_mpi.observables.single_energy import SingleEnergy
from cpgf_mpi.results.curves import Curve, Query
from cpgf_mpi.results.samples import Samples
from cpgf_mpi.schema import spelt

_Values = Callable[[Floats, Floats, float, int], Floats]
"""(records, energies, broadening, moments) to an array (records, energies), or (records, channels, energies)."""


def evaluate(table: str, observable: Any, samples: Samples, job: Job, query: Query) -> Curve:
    """The curve of one of a job's tables."""
    if isinstance(observable, SingleEnergy):
        return _single_energy(observable, samples, job, query)
    settings = getattr(job, table)
    pairs, counts = query.pairs(settings.pairs), query.counts(observable.moments)
    channels = len(observable.slots) if table == "ldos" else 2 if table == "optical" else 1
    if channels * len(pairs) * len(counts) > 2 * MAX_VALUES:
        raise InputError(f"this would make {channels * len(pairs) * len(counts)} values; take fewer energies")
    warnings = _warnings(observable, job, settings, [(eta, min(counts)) for _, eta in pairs])
    if query.kernel == "jackson":
        width = np.pi * observable.scale.bound / max(counts)
        warnings = (f"{table}: the Jackson kernel ignores the broadening; its width is πW/N, here {width:.2g} eV",)
    curve = _on_grid(_FORMULAS[table](observable, job, query), channels, samples, job, pairs, counts)
    curve = dataclasses.replace(curve, warnings=warnings)
    return (
        _as_complex(curve) if table == "optical" else _with_sites(curve, observable, job) if table == "ldos" else curve
    )


def _dos(dos: Dos, job: Job, query: Query) -> _Values:
    return lambda records, energies, eta, count: dos.values(job.model, records[:, :count], energies, eta, query.kernel)


def _local_dos(local: LocalDos, job: Job, query: Query) -> _Values:
    spin = job.model.spin_degeneracy
    return lambda records, energies, eta, count: (
        spin * local.scale.density(records[..., :count], energies, eta, query.kernel)
    )


def _conductivity(spectrum: FullSpectrum, job: Job, query: Query) -> _Values:
    assert job.conductivity
    temperature = job.conductivity.temperature if query.temperature is None else query.temperature

    def values(records: Floats, energies: Floats, eta: float, count: int) -> Floats:
        sigma = prefactor(job.model) * spectrum.traces(records, energies, eta, count, temperature)
        if spectrum.imaginary:
            sums = [
                kubo.hall(spectrum.matrix(one, count), spectrum.scale, energies, eta, BOLTZMANN * temperature)
                for one in records
            ]
            sigma += job.model.spin_degeneracy / job.model.volume * np.array(sums)
        return sigma

    return values


def _optical(spectrum: FullSpectrum, job: Job, query: Query) -> _Values:
    assert job.optical
    thermal = BOLTZMANN * (job.optical.temperature if query.temperature is None else query.temperature)
    fermi_energy = job.optical.fermi_energy if query.fermi_energy is None else query.fermi_energy

    def values(records: Floats, photons: Floats, eta: float, count: int) -> Floats:
        matrices = (spectrum.matrix(record, count) for record in records)
        sums = kubo.optical(matrices, spectrum.scale, photons, eta, fermi_energy, thermal)
        return job.model.spin_degeneracy / job.model.volume * np.stack([sums.real, sums.imag], axis=1)

    return values


_FORMULAS: dict[str, Callable[[Any, Job, Query], _Values]] = {
    "dos": _dos,
    "ldos": _local_dos,
    "conductivity": _conductivity,
    "optical": _optical,
}


def _single_energy(single: SingleEnergy, samples: Samples, job: Job, query: Query) -> Curve:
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


def _on_grid(
    values: _Values,
    channels: int,
    samples: Samples,
    job: Job,
    pairs: list[tuple[float, float]],
    counts: tuple[int, ...],
) -> Curve:
    """At every pair and count, one channel after another."""
    energy, broadening = np.tile(np.array(pairs).T, len(counts))
    moments = np.repeat(counts, len(pairs))

    def all_values(records: Floats) -> Floats:
        table = np.empty((len(records), channels, len(energy)))
        for count in set(counts):
            for eta in np.unique(broadening):
                some: Any = (broadening == eta) & (moments == count)
                table[..., some] = values(records, energy[some], float(eta), count).reshape(len(records), channels, -1)
        return table.reshape(len(records), -1)

    with np.errstate(all="ignore"):
        mean, error = samples.estimate(all_values, job.system.is_random)
    if not (np.isfinite(mean).all() and (error is None or np.isfinite(error).all())):
        raise InputError(f"broadenings = {broadening.min():g} is too small to evaluate; raise it")
    return Curve(np.tile(energy, channels), np.tile(broadening, channels), np.tile(moments, channels), mean, error)


def _as_complex(curve: Curve) -> Curve:
    size = len(curve) // 2
    error = None if curve.error is None else curve.error[:size] + 1j * curve.error[size:]
    value = curve.value[:size] + 1j * curve.value[size:]
    return Curve(curve.energy[:size], curve.broadening[:size], curve.moments[:size], value, error, curve.warnings)


def _with_sites(curve: Curve, local: LocalDos, job: Job) -> Curve:
    model, each = job.model, len(curve) // len(local.slots)
    rows = {row: model.positions(range(row, row + 1))[0] for row in {slot[0] for slot in local.slots}}
    names = np.repeat([model.name_of(slot) for slot in local.slots], each)
    positions = np.repeat([rows[row][component, column] for row, component, column in local.slots], each, axis=0)
    return dataclasses.replace(curve, site=names, position=positions)


def _warnings(observable: Observable, job: Job, settings: Any, cases: Iterable[tuple[float, int]]) -> tuple[str, ...]:
    distinct = set(cases)
    return (
        *truncation_warnings(settings.table, observable.scale, distinct, settings.tolerance, settings.error_factor),
        *spacing_warnings(settings.table, job.system, min(distinct)[0]),
    )


def evaluation_bytes(job: Job) -> int:
    """The most that `evaluate` takes beside the samples, for any of a job's tables."""
    return max(_working_bytes(table, observable) for table, observable in job.observables().items())


def _working_bytes(table: str, observable: Observable) -> int:
    """If a record is large: two copies of one, or one copy and its plain matrix twice."""
    if isinstance(observable, FullSpectrum) and (table == "optical" or observable.imaginary):
        return observable.record_bytes + 2 * 8 * observable.moments**2
    return 2 * observable.record_bytes


def expected_warnings(job: Job) -> list[str]:
    """The warnings that a job's own curves will carry, known before it runs."""
    warnings: list[str] = []
    if dropped := job.model.unit_cell.dropped_weight:
        warnings.append(f"model.lattice: the hoppings that were left out hold {100 * dropped:.2g}% of the sum of |t|²")
    if job.disorder and (pair := job.model.unit_cell.doubtful_sites):
        warnings.append(
            f"disorder: the orbitals {spelt(pair[0])} and {spelt(pair[1])} count as two sites, with a draw each; to "
            "confirm that or to join them, name each orbital's site (for Wannier90, in model.lattice.sites)"
        )
    for name, observable in job.observables().items():
        settings = getattr(job, name)
        if isinstance(observable, SingleEnergy):
            cases = [(point.broadening, point.moments) for point in observable.points[: len(set(settings.pairs))]]
        else:
            cases = [(eta, observable.moments) for _, eta in settings.pairs]  # type: ignore[attr-defined]
        warnings += _warnings(observable, job, settings, cases)
    return warnings
