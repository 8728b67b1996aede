"""Density of states and Kubo conductivity of huge disordered lattices. See docs/python.md.

Names are imported when first used, so that importing the package is quick and starts nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

from cpgf_mpi._version import __version__ as __version__

if TYPE_CHECKING:
    from cpgf_mpi.errors import CpgfError as CpgfError
    from cpgf_mpi.errors import DivergenceError as DivergenceError
    from cpgf_mpi.errors import InputError as InputError
    from cpgf_mpi.errors import StoppedEarly as StoppedEarly
    from cpgf_mpi.errors import StorageError as StorageError
    from cpgf_mpi.job import Job as Job
    from cpgf_mpi.job import RunSettings as RunSettings
    from cpgf_mpi.job import Sweep as Sweep
    from cpgf_mpi.jobfile import load_job as load_job
    from cpgf_mpi.model.disorder import Vacancies as Vacancies
    from cpgf_mpi.model.graphene import SIGMA_ZEM as SIGMA_ZEM
    from cpgf_mpi.model.graphene import Graphene as Graphene
    from cpgf_mpi.observables.settings import ConductivitySettings as ConductivitySettings
    from cpgf_mpi.observables.settings import DosSettings as DosSettings
    from cpgf_mpi.results.analysis import LocalisationFit as LocalisationFit
    from cpgf_mpi.results.analysis import asymmetry as asymmetry
    from cpgf_mpi.results.analysis import broadening_length as broadening_length
    from cpgf_mpi.results.analysis import fit_localisation_length as fit_localisation_length
    from cpgf_mpi.results.curves import Curve as Curve
    from cpgf_mpi.results.merge import merge as merge
    from cpgf_mpi.results.plots import plot as plot
    from cpgf_mpi.results.result import Case as Case
    from cpgf_mpi.results.result import Result as Result
    from cpgf_mpi.results.storage import save_result as save_result
    from cpgf_mpi.runner.conductor import Progress as Progress
    from cpgf_mpi.runner.driver import run as run
    from cpgf_mpi.runner.planning import Plan as Plan
    from cpgf_mpi.runner.planning import plan as plan
    from cpgf_mpi.runner.store import load_result as load_result

_EXPORTS = {
    "errors": ["CpgfError", "DivergenceError", "InputError", "StoppedEarly", "StorageError"],
    "job": ["Job", "RunSettings", "Sweep"],
    "jobfile": ["load_job"],
    "model.disorder": ["Vacancies"],
    "model.graphene": ["SIGMA_ZEM", "Graphene"],
    "observables.settings": ["ConductivitySettings", "DosSettings"],
    "results.analysis": ["LocalisationFit", "asymmetry", "broadening_length", "fit_localisation_length"],
    "results.curves": ["Curve"],
    "results.merge": ["merge"],
    "results.plots": ["plot"],
    "results.result": ["Case", "Result"],
    "results.storage": ["save_result"],
    "runner.conductor": ["Progress"],
    "runner.driver": ["run"],
    "runner.planning": ["Plan", "plan"],
    "runner.store": ["load_result"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)  # noqa: PLE0605


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
