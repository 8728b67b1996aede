"""What follows from the keys of one case: its Hamiltonians, its estimators and its warnings."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

from cpgf_mpi.base.notices import Notice
from cpgf_mpi.diagnostics.model_warnings import model_warnings
from cpgf_mpi.estimates.ensemble import Ensemble
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.stages.estimator import Estimator


@dataclass(frozen=True)
class Resolution:
    """The choices and warnings of one case. A job makes them once, for the plan, run and result."""

    ensemble: Ensemble
    quantities: Mapping[str, Quantity]
    estimators: Mapping[str, Estimator]
    """The estimators, by the names of the quantities' tables."""

    @functools.cached_property
    def model_warnings(self) -> list[Notice]:
        """Warnings that the model or its disorder may not be what was meant."""
        system = self.ensemble.system
        warnings = model_warnings(system)
        for quantity in self.quantities.values():
            warnings += quantity.warnings(system)
        closed = [name for name, quantity in self.quantities.items() if not quantity.uses_leads]
        if system.leads and closed:
            text = (
                f"the {' and the '.join(closed)} belong(s) to the closed sample, without its "
                "leads; for the open device take the conductance"
            )
            warnings.append(Notice("closed-sample", text))
        return list(dict.fromkeys(warnings))

    @functools.cached_property
    def warnings(self) -> list[Notice]:
        """All warnings that are known before the run.

        They can need a band structure, so they are found only when asked for.
        """
        warnings = list(self.model_warnings)
        for name, estimator in self.estimators.items():
            warnings += self.quantities[name].expected_warnings(self.ensemble, estimator)
        return list(dict.fromkeys(warnings))


def resolve(ensemble: Ensemble, quantities: Mapping[str, Quantity]) -> Resolution:
    """Choose how each quantity is sampled. Raises `Refusal` for one that does not fit the model."""
    for quantity in quantities.values():
        quantity.check_fits(ensemble.system)
    estimators = {name: quantity.estimator_for(ensemble) for name, quantity in quantities.items()}
    return Resolution(ensemble, quantities, estimators)
