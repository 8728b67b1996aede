"""What earlier formats stored, brought to the present one as it is read.

Keys and an estimator's fields that were added since need nothing here, if their defaults are what
the earlier program did.
"""

from collections.abc import Collection, Mapping
from typing import Any

from cpgf_mpi.base.notices import MISSED_TARGET, Notice
from cpgf_mpi.base.schema import listed
from cpgf_mpi.job.job import WITHOUT_POSITIONS
from cpgf_mpi.stages.estimator import Estimator

_NO_QUANTITIES = {"model", "disorder", "leads", "run", "operators", "sweep"}
_FIELD_KEYS = "magnetic_field", "magnetic_flux"

UNMOVED_SITES = Notice(
    "unmoved-sites",
    "disorder: this result's strain changed the hoppings but left the sites in place, as with "
    "moves_sites = false, so its velocities, areas and fluxes are the unstrained ones; for those "
    "of the moved sites, run its job afresh",
)


def upgraded_job(stored: dict[str, Any]) -> tuple[dict[str, Any], list[Notice]]:
    """A stored job's keys as they are today, and the warnings that this adds to its results.

    Up to format 2 a strain left the sites in place. Where that affected the moments, the job now
    says so, which keeps its samples apart from new ones.
    """
    strains = [
        term
        for term in stored.get("disorder", ())
        if term["kind"] == "strain" and "moves_sites" not in term
    ]
    tables = {name for name, table in stored.items() if table} - _NO_QUANTITIES
    sweeps = listed(stored.get("sweep") or [])
    has_field = any(
        stored["model"].get(key) or any(sweep["key"] == f"model.{key}" for sweep in sweeps)
        for key in _FIELD_KEYS
    )
    # Only the function itself could tell the strained area.
    given = (part for term in strains for part in (*term["displacement"], term["where"]))
    has_functions = any(isinstance(part, Mapping) for part in given)
    if not strains or not (has_field or has_functions or tables - WITHOUT_POSITIONS):
        return stored, []
    terms = [
        term | {"moves_sites": False} if term in strains else term for term in stored["disorder"]
    ]
    return stored | {"disorder": terms}, [UNMOVED_SITES]


def upgraded_warning(stored: str | dict[str, Any], tables: Collection[str]) -> Notice:
    """A stored warning as a `Notice`.

    Up to format 2 a warning was its text alone, whose first words told its kind.
    """
    if not isinstance(stored, str):
        return Notice(**stored)
    if stored.startswith("the target error"):
        return Notice(MISSED_TARGET, stored)
    first_words = stored.partition(":")[0]
    table = first_words if first_words in tables else None
    return Notice("earlier-format", stored, table, subject=first_words)


def upgraded_snapshot(stored: dict[str, Any], version: int, estimator: Estimator) -> dict[str, Any]:
    """A stored snapshot's keys as they are today.

    Format 1 has a digest for its algorithm, and all its algorithms were at version 1.
    """
    if version > 1:
        return stored
    return stored | {"algorithm": {"name": estimator.algorithm.name, "version": 1, "generator": 1}}
