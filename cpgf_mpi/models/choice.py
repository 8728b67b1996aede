"""The kinds of model that a job's [model] table can be."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, ValidationError, ValidationInfo

from cpgf_mpi.base.schema import Refusal, suggest
from cpgf_mpi.lattices.presets import PRESETS
from cpgf_mpi.models.base import ModelTable
from cpgf_mpi.models.crystal import Crystal, LargeCellError, preset_name
from cpgf_mpi.models.graphene import Graphene
from cpgf_mpi.models.structure import Structure, is_structure
from cpgf_mpi.models.twisted_bilayer import TWISTED_BILAYER, TwistedBilayer


def _by_lattice(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, ModelTable):
        return given
    if isinstance(given, list | tuple):
        given = {"structure": given}
    keys = {}
    if isinstance(given, Mapping):
        keys = {str(key).lower(): value for key, value in given.items()}
    if keys.keys() & {"structure", "hamiltonian", "positions"}:
        return Structure.model_validate(given, context=info.context)
    lattice = keys.get("lattice", "graphene")
    if is_structure(lattice):
        return _in_place_of_the_lattice(lattice, given, info)
    if isinstance(lattice, str) and preset_name(lattice) == TWISTED_BILAYER:
        return TwistedBilayer.model_validate(given, context=info.context)
    if isinstance(lattice, str) and preset_name(lattice) == "graphene":
        return Graphene.model_validate(given, context=info.context)
    if isinstance(lattice, str) and preset_name(lattice) not in PRESETS:
        why = f"is not known; {suggest(lattice, ['graphene', *PRESETS, TWISTED_BILAYER])}"
        raise Refusal("lattice", lattice, why)
    try:
        return Crystal.model_validate(given, context=info.context)
    except ValidationError as errors:
        for error in errors.errors():
            if isinstance(cause := error.get("ctx", {}).get("error"), LargeCellError):
                return _in_place_of_the_lattice(cause.structure, given, info)
        raise


def _in_place_of_the_lattice(structure: Structure, given: Any, info: ValidationInfo) -> Structure:
    others = {key: value for key, value in given.items() if str(key).lower() != "lattice"}
    return Structure.model_validate(others | {"structure": structure}, context=info.context)


Model = Annotated[Graphene | Crystal | Structure | TwistedBilayer, BeforeValidator(_by_lattice)]
