"""The kinds of disorder that a job can name."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import PlainSerializer, PlainValidator, SerializationInfo, ValidationInfo

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import Refusal, suggest
from cpgf_mpi.geometry.landscape import is_swept
from cpgf_mpi.hamiltonian.terms.adatoms import Adatoms
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.hamiltonian.terms.bond_disorder import BondDisorder
from cpgf_mpi.hamiltonian.terms.defects.term import Defects
from cpgf_mpi.hamiltonian.terms.disorder import DisorderTerm, SiteDisorder
from cpgf_mpi.hamiltonian.terms.impurities import CoulombImpurities, GaussianImpurities
from cpgf_mpi.hamiltonian.terms.onsite import Onsite
from cpgf_mpi.hamiltonian.terms.strain import Strain
from cpgf_mpi.hamiltonian.terms.vacancies import Vacancies

_Kind = TypeVar("_Kind", bound=DisorderTerm)
_KINDS: dict[str, type[DisorderTerm]] = {}
_METHODS = {
    "removes_sites": ["selected"],
    "changes_energies": ["energies", "energy_range"],
    "changes_hoppings": ["factors", "factor_range"],
    "adds_phases": ["phases"],
}
"""The methods that go with each flag of a term."""


def register_disorder(term: type[_Kind]) -> type[_Kind]:
    """Let jobs name a kind of disorder by the default of its key `kind`. It works as a decorator.

    Every rank must have made this call, and so must any program that opens the result.
    docs/architecture.md has an example.
    """
    field = term.model_fields.get("kind")
    if field is None or not isinstance(field.default, str):
        raise InputError(f'{term.__name__} needs a key such as kind: Literal["mine"] = "mine"')
    _check_flags(term)
    _KINDS[field.default] = term
    return term


def _check_flags(term: type[DisorderTerm]) -> None:
    """Refuse a term whose flags and methods do not go together, since it would be ignored."""
    for flag, methods in _METHODS.items():
        own = [name for name in methods if getattr(term, name) is not getattr(SiteDisorder, name)]
        lacking = [name for name in methods if getattr(term, name) is getattr(Term, name)]
        if getattr(term, flag) and lacking:
            raise InputError(
                f"{term.__name__} has {flag} = True, and needs {' and '.join(lacking)}"
            )
        if not getattr(term, flag) and methods[0] in own and methods[0] not in lacking:
            if flag == "removes_sites" and term.added_level is not Term.added_level:
                continue
            raise InputError(f"{term.__name__} has a method {methods[0]}; set {flag} = True")


def require_registered(kinds: Iterable[str]) -> None:
    """Refuse a stored job that has a user's own term, where that has not been imported."""
    for kind in kinds:
        if kind not in _KINDS:
            raise InputError(
                f'this file holds disorder of the kind "{kind}", which is not built in; open it '
                "from a program that imports the file which registers that term"
            )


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
