"""The result file. docs/formats.md describes its layout."""

import dataclasses
import os
from pathlib import Path

import h5py
import numpy as np

from cpgf_mpi._version import __version__
from cpgf_mpi.base import hdf5
from cpgf_mpi.base.files import require_same_kind
from cpgf_mpi.base.schema import opening_stored
from cpgf_mpi.estimates.samples import Label, Samples, Subtotal
from cpgf_mpi.hamiltonian.terms.kinds import require_registered
from cpgf_mpi.job.job import Job
from cpgf_mpi.results.migrations import upgraded_job, upgraded_warning
from cpgf_mpi.results.result import Case, Measurement, Result
from cpgf_mpi.results.run_info import RunInfo
from cpgf_mpi.stages.estimator import Estimator

FORMAT = "cpgf_mpi result"
FORMAT_VERSION = 3


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    """Write a result atomically, replacing any result at `path`, but no file of another kind.

    Example:
        save_result(run(job), "result.h5")
    """
    require_same_kind(Path(path), FORMAT)
    with hdf5.writing(Path(path), FORMAT, FORMAT_VERSION) as file:
        write(result, file)


def read_result(path: Path) -> Result:
    with hdf5.reading(path, FORMAT, FORMAT_VERSION) as file:
        return read(file, path.parent)


def write(result: Result, file: h5py.File) -> None:
    hdf5.put_json(file, "job", result.job.plain())
    about = {
        "package_version": __version__,
        "finished": result.finished,
        "run": dataclasses.asdict(result.run),
    }
    hdf5.put_json(file, "about", about)
    models = set()
    for index, case in enumerate(result.cases):
        group = file.create_group(f"cases/{index}")
        about = {
            "tables": list(case.measurements),
            "realisations": case.realisations,
            "warnings": [warning.plain() for warning in case.warnings],
        }
        hdf5.put_json(group, "about", about)
        surveyed = case.job.geometry.surveyed
        if id(surveyed) not in models:  # cases share a model unless its own keys are swept
            models.add(id(surveyed))
            hdf5.put_json(group, "surveyed", surveyed)
        for name, measurement in case.measurements.items():
            _write_measurement(measurement, group.create_group(name))


def read(file: h5py.File, folder: Path) -> Result:
    """Read a result from an open file. This applies no limit, chooses no method and opens no file.

    `folder` is where the result is, and so perhaps its structure too.
    """
    keys, added_warnings = upgraded_job(hdf5.get_json(file, "job"))
    about = hdf5.get_json(file, "about")
    require_registered(term["kind"] for term in keys.get("disorder", ()))
    with opening_stored():
        job = Job.model_validate(keys)
        case_jobs = job.cases
    job.model.look_for_arrays_near(folder)
    cases = []
    for index, case_job in enumerate(case_jobs):
        group = file[f"cases/{index}"]
        if "surveyed" in group:
            case_job.model.geometry.surveyed.update(hdf5.get_json(group, "surveyed"))
        facts = hdf5.get_json(group, "about")
        measurements = {name: _read_measurement(group[name]) for name in facts["tables"]}
        warnings = [upgraded_warning(one, measurements) for one in facts["warnings"]]
        cases.append(Case(case_job, measurements, facts["realisations"], warnings + added_warnings))
    return Result(job, cases, RunInfo(**about["run"]), about["finished"], about["package_version"])


def _write_measurement(measurement: Measurement, group: h5py.Group) -> None:
    samples = measurement.samples
    shape = measurement.estimator.record_shape
    labels = sorted(samples.sites)
    subtotals = sorted(samples.subtotals)
    hdf5.put_json(group, "observable", measurement.estimator.to_json())
    hdf5.put(group, "samples", np.array(labels, np.int64).reshape(-1, 3))
    hdf5.put(group, "sites", np.array([samples.sites[label] for label in labels], np.int64))
    hdf5.put(group, "batches", np.array(subtotals, np.int64).reshape(-1, 3))
    hdf5.put(
        group, "counts", np.array([samples.subtotals[label].count for label in subtotals], np.int64)
    )
    for seed, subtotal in samples.slabs.items():
        hdf5.put(group, f"slabs/{seed}", subtotal.total)
    if samples.partial_sums is not None:
        hdf5.put(group, "partial sums", samples.partial_sums)
    if measurement.estimator.pooled:  # one at a time, to make no copy of them all
        totals = hdf5.create(group, "totals", (len(subtotals), *shape), float, written=(1,))
        for index, label in enumerate(subtotals):
            totals[index] = samples.subtotals[label].total
    else:
        hdf5.put(
            group,
            "totals",
            np.reshape([samples.subtotals[label].total for label in subtotals], (-1, *shape)),
        )


def _read_measurement(group: h5py.Group) -> Measurement:
    labels, subtotals = (
        [Label(*row) for row in group[name][...].tolist()] for name in ("samples", "batches")
    )
    samples = Samples(
        dict(zip(labels, group["sites"][...], strict=True)),
        dict(
            zip(
                subtotals,
                map(Subtotal, group["counts"][...].tolist(), group["totals"][...]),
                strict=True,
            )
        ),
    )
    for seed, total in group.get("slabs", {}).items():
        samples.slabs[int(seed)] = Subtotal(
            sum(label.seed == int(seed) for label in labels), total[...]
        )
    if "partial sums" in group:
        samples.partial_sums = group["partial sums"][...]
    return Measurement(Estimator.from_json(hdf5.get_json(group, "observable")), samples)
