"""The tables that say which samples there are, whatever is computed on them."""

import functools
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from cpgf_mpi.base.schema import FrozenDict, Table, Whole, checked, checks, listed
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.geometry.base import Geometry
from cpgf_mpi.geometry.landscape import is_swept
from cpgf_mpi.hamiltonian.leads.attached import check_leads
from cpgf_mpi.hamiltonian.leads.keys import MAX_LEADS, Lead
from cpgf_mpi.hamiltonian.named_operators import OperatorSettings, named_operator
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.hamiltonian.terms.base import Term
from cpgf_mpi.hamiltonian.terms.kinds import Disorder
from cpgf_mpi.hamiltonian.terms.onsite_operator import OnsiteTimesOperators
from cpgf_mpi.lattices.lattice import Name
from cpgf_mpi.models.choice import Model
from cpgf_mpi.run_settings import RunSettings

if TYPE_CHECKING:
    from cpgf_mpi.hamiltonian.matrices import Matrices

MAX_DISORDER_TABLES = 100
MAX_OPERATORS = 100

_DisorderTerms = Annotated[
    tuple[Disorder, ...], Field(max_length=MAX_DISORDER_TABLES), BeforeValidator(listed)
]
_Leads = Annotated[tuple[Lead, ...], Field(max_length=MAX_LEADS), BeforeValidator(listed)]
_Operators = Annotated[
    dict[Name, OperatorSettings], Field(max_length=MAX_OPERATORS), AfterValidator(FrozenDict)
]


class SampleKeys(Table):
    """The keys that a `Job` and a `Hamiltonian` have in common."""

    model: Model
    disorder: _DisorderTerms = ()
    leads: _Leads = ()
    run: RunSettings = RunSettings()
    operators: _Operators = Field(default_factory=FrozenDict)

    @checks
    def _check(self, info: ValidationInfo) -> Self:
        self._check_sample(info)
        return self

    def _check_sample(self, info: ValidationInfo) -> None:
        self.system.check()
        check_leads(self.system)
        if not is_swept(info):  # a sweep's values are stored as typed, and must stay readable
            self.system.check_site_names()
        for name, operator in self.operators.items():
            operator.on(self.system, name)

    @functools.cached_property
    def system(self) -> System:
        system = self.model.system([self._with_its_operators(term) for term in self.disorder])
        return self._prepared(
            replace(system, leads=system.leads + self.leads) if self.leads else system
        )

    def _prepared(self, system: System) -> System:
        return system

    def _with_its_operators(self, term: Term) -> Term:
        if not term.operator_names:
            return term
        clean, key = self.model.system().plain, "disorder.operator"
        operators = [named_operator(clean, self.operators, key, one) for one in term.operator_names]
        return OnsiteTimesOperators.of(term, operators, clean.geometry)

    @property
    def geometry(self) -> Geometry:
        return self.system.geometry

    @functools.cached_property
    def ensemble(self) -> Ensemble:
        return Ensemble(self.system, self.run, self.operators)

    def matrices(self, realisation: int = 0) -> "Matrices":
        """H and ħv of one realisation of a small sample, as scipy sparse arrays."""
        from cpgf_mpi.hamiltonian.matrices import matrices_of  # scipy is slow to import

        number = checked(Annotated[Whole, Field(ge=0)], "realisation", realisation)
        return matrices_of(Realisation.of(self.system, self.run.seed, number))
