"""The kinds of disorder that a job can ask for, one file each.

A kind is a subclass of `Scattered` that is named in `Disorder` below. It supplies its own mask,
values and bounds, so nothing outside this package asks which kind an entry is.
"""

from collections.abc import Mapping
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator, ValidationInfo

from cpgf_mpi.base.schema import Refusal, suggest
from cpgf_mpi.geometry.landscape import is_swept
from cpgf_mpi.hamiltonian.terms.adatoms import Adatoms
from cpgf_mpi.hamiltonian.terms.bond_disorder import BondDisorder
from cpgf_mpi.hamiltonian.terms.defects.term import Defects
from cpgf_mpi.hamiltonian.terms.disorder import Scattered
from cpgf_mpi.hamiltonian.terms.impurities import CoulombImpurities, GaussianImpurities
from cpgf_mpi.hamiltonian.terms.onsite import Onsite
from cpgf_mpi.hamiltonian.terms.strain import Strain
from cpgf_mpi.hamiltonian.terms.vacancies import Vacancies

__all__ = [
    "Adatoms",
    "BondDisorder",
    "CoulombImpurities",
    "Defects",
    "Disorder",
    "GaussianImpurities",
    "Onsite",
    "Scattered",
    "Strain",
    "Vacancies",
]

_AnyKind = (
    Vacancies
    | Onsite
    | BondDisorder
    | Adatoms
    | GaussianImpurities
    | CoulombImpurities
    | Defects
    | Strain
)
_KINDS = {kind.model_fields["kind"].default: kind for kind in get_args(_AnyKind)}


def _by_kind(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, Scattered):
        if is_swept(info) or not given.holds_python_values:
            return given
        given = given.given_keys()  # so that each job has its own records of them
    keys = {}
    if isinstance(given, Mapping):
        keys = {str(key).lower(): value for key, value in given.items()}
    kind = str(keys.get("kind", "vacancies")).strip().lower()
    if kind not in _KINDS:
        raise Refusal("kind", keys["kind"], f"is not known; {suggest(kind, _KINDS)}")
    return _KINDS[kind].model_validate(given, context=info.context)


Disorder = Annotated[_AnyKind, BeforeValidator(_by_kind)]
