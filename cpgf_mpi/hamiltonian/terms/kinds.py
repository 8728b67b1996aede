"""The kinds of disorder that a job can name."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal, suggest
from cpgf_mpi.geometry.landscape import is_swept
from cpgf_mpi.hamiltonian.terms.adatoms import Adatoms
from cpgf_mpi.hamiltonian.terms.bond_disorder import BondDisorder
from cpgf_mpi.hamiltonian.terms.defects.term import Defects
from cpgf_mpi.hamiltonian.terms.disorder import DisorderTerm
from cpgf_mpi.hamiltonian.terms.impurities import CoulombImpurities, GaussianImpurities
from cpgf_mpi.hamiltonian.terms.onsite import Onsite
from cpgf_mpi.hamiltonian.terms.strain import Strain
from cpgf_mpi.hamiltonian.terms.vacancies import Vacancies

_Kind = TypeVar("_Kind", bound=DisorderTerm)
_KINDS: dict[str, type[DisorderTerm]] = {}


def register_disorder(term: type[_Kind]) -> type[_Kind]:
    """Let jobs name a kind of disorder by the default of its key `kind`. It works as a decorator.

    Every rank must have made this call, and so must any program that opens the result.
    docs/architecture.md has an example.
    """
    field = term.model_fields.get("kind")
    if field is None or not isinstance(field.default, str):
        raise InputError(f'{term.__name__} needs a key such as kind: Literal["mine"] = "mine"')
    _KINDS[field.default] = term
    return term


for _built_in in (
    Vacancies,
    Onsite,
    BondDisorder,
    Adatoms,
    GaussianImpurities,
    CoulombImpurities,
    Defects,
    Strain,
):
    register_disorder(_built_in)


def _by_kind(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, DisorderTerm):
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


def _dumped(term: DisorderTerm, info: SerializationInfo) -> Any:
    return term.model_dump(mode=info.mode, by_alias=bool(info.by_alias), context=info.context)


Disorder = Annotated[DisorderTerm, PlainValidator(_by_kind), PlainSerializer(_dumped)]
