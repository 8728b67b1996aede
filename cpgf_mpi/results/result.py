"""A result: a job, its samples, and the curves that they give."""

import dataclasses
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import cpgf_mpi
from cpgf_mpi._version import __version__
from cpgf_mpi.base.errors import InputError, NotStoredError
from cpgf_mpi.base.notebook import html_table
from cpgf_mpi.base.notices import MISSED_TARGET, Notice
from cpgf_mpi.base.units import in_seconds
from cpgf_mpi.base.wording import worded
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.derived import Stored
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.hamiltonian.doubling import OwnValues
from cpgf_mpi.hamiltonian.realisation import Realisation
from cpgf_mpi.job.job import Job, derived_quantities, table_behind
from cpgf_mpi.results.curves import Curves
from cpgf_mpi.results.run_info import RunInfo
from cpgf_mpi.stages.estimator import Estimator
from cpgf_mpi.stages.solved import Densities

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from cpgf_mpi.hamiltonian.matrices import Matrices


@dataclass
class Measurement:
    """The samples of one quantity, and how they were taken."""

    estimator: Estimator
    samples: Samples = field(default_factory=Samples)


@dataclass(repr=False)
class Case(Curves):
    """The samples of one model: the job's own, or that of one combination of swept values."""

    job: Job
    measurements: dict[str, Measurement]
    realisations: int
    """The number of realisations wanted. A target error raises it as the run goes."""
    warnings: list[Notice] = field(default_factory=list)

    @classmethod
    def empty(cls, job: Job) -> "Case":
        """A case without samples, with the warnings that are known before the run."""
        measurements = {name: Measurement(one) for name, one in job.resolved.estimators.items()}
        return cls(job, measurements, job.ensemble.realisations, list(job.resolved.warnings))

    @property
    def sample_count(self) -> int:
        return sum(len(measurement.samples) for measurement in self.measurements.values())

    def _stored_warnings(self) -> list[Notice]:
        return self.warnings

    def mean_fields(self) -> dict[int, OwnValues] | None:
        """What a mean field adds to each realisation of the job's seed on which it converged."""
        found = next((one for one in self.measurements.values() if one.estimator.changes_h), None)
        if found is None:
            return None
        solver = found.estimator
        assert isinstance(solver, Densities)
        return {
            label.realisation: solver.own_values(self.job.system, one.total)
            for label, one in found.samples.subtotals.items()
            if label.seed == self.job.run.seed and solver.has_converged(one.total)
        }

    def matrices(self, realisation: int = 0) -> "Matrices":
        """The matrices of `Job.matrices`, with any mean field that was found."""
        from cpgf_mpi.hamiltonian.matrices import matrices_of  # scipy is slow to import

        if (found := self.mean_fields()) is None:
            return self.job.matrices(realisation)
        if not (own := found.get(realisation)):
            raise InputError(
                f"realisation {realisation} has no converged mean field in this result"
            )
        return matrices_of(Realisation.of(self.job.system, self.job.run.seed, realisation, own))

    def forget_missed_target(self) -> None:
        """Drop the warning of a missed target, which holds only for its own samples and target."""
        self.warnings = [one for one in self.warnings if one.code != MISSED_TARGET]

    def lasting_warnings(self) -> list[Notice]:
        """The warnings about the job itself. A curve's are made anew whenever it is evaluated."""
        return [one for one in self.warnings if one.table is None]

    def present_warnings(self) -> list[Notice]:
        """The warnings that hold for the samples at hand, in the order in which they were found."""
        holding = self.lasting_warnings() + self._curve_warnings()
        return [warning for warning in self.warnings if warning in holding] + holding

    def _curve_warnings(self) -> list[Notice]:
        warnings: list[Notice] = []
        for name in (name for name, one in self.measurements.items() if one.samples):
            try:
                warnings += self.curve(name).warnings
            except NotStoredError as error:
                warnings.append(
                    Notice("not-stored", f"[{name}] cannot be evaluated: {error}", subject=name)
                )
        return warnings

    def curve(self, name: str, **query: Any) -> Curve:
        return Curve.joined(self.curves(name, **query))

    def curves(self, name: str, **query: Any) -> list[Curve]:
        """One curve for each set of conditions, such as a component at a temperature."""
        stored = self._stored(table_behind(name))
        given = {key: value for key, value in query.items() if value is not None}
        if name in derived_quantities():
            _, derived = derived_quantities()[name]
            curves = derived.curves(stored, derived.query(**given))
        else:
            held = stored.ensemble, stored.estimator, stored.samples
            curves = stored.table.curves(*held, stored.table.query(**given))
        return [curve.warned(*self.job.geometry.volume_warnings()) for curve in curves]

    def _stored(self, name: str) -> Stored:
        if name not in self.measurements:
            table = worded(f"a [{name}] table", f"{name}={{...}}")
            raise InputError(f"this result has no {name}; add {table} to the job and run it")
        found, quantity = self.measurements[name], self.job.quantities[name]
        if not found.samples:
            raise InputError(f"no sample of the {name} has finished yet")
        held = self.job.ensemble, found.estimator, found.samples
        kelvin = self.job.conductivity.temperature if self.job.conductivity else 0.0
        return Stored(quantity, *held, self._stored, kelvin)

    def __repr__(self) -> str:
        return f"<Case of {', '.join(self.measurements)}: {self.sample_count} sample(s)>"


@dataclass(repr=False)
class Result(Curves):
    """What `run` returns and `load_result` reads: a job's samples, which give its curves.

    Each quantity has a method, such as `dos` or `conductivity`. `curve(name)` does the same, and
    takes in all the cases of a sweep, with an axis for each swept key.

    Example:
        result.conductivity().value
        result.curve("conductivity").to_xarray()
        result.plot()
    """

    job: Job
    cases: list[Case]
    """The cases of `job.cases`, in the order of `job.swept_values()`; without a sweep, only one."""
    run: RunInfo = field(default_factory=RunInfo)
    finished: bool = False
    version: str = __version__
    """The version of the package that last wrote the result."""

    @classmethod
    def empty(cls, job: Job) -> "Result":
        return cls(job, [Case.empty(case) for case in job.cases])

    @property
    def warnings(self) -> list[Notice]:
        """All warnings about the job and its own curves."""
        found = self._stored_warnings()
        if self.finished:
            found = [warning for case in self.cases for warning in case.present_warnings()]
        return list(dict.fromkeys(found))

    def _stored_warnings(self) -> list[Notice]:
        return [warning for case in self.cases for warning in case.warnings]

    def unfinished_warnings(self) -> list[Notice]:
        if self.finished:
            return []
        return [
            Notice(
                "unfinished",
                f"the run is not finished; these are its first {self.sample_count} sample(s)",
            )
        ]

    @property
    def sample_count(self) -> int:
        return sum(case.sample_count for case in self.cases)

    @property
    def case(self) -> Case:
        """The only case of a job without a sweep."""
        if self.job.sweeps:
            keys = self.job.swept_keys_in_words
            raise InputError(f"this result sweeps {keys}; take one of its .cases")
        return self.cases[0]

    def curve(self, name: str, **query: Any) -> Curve:
        """The curve of the job's table `name` over all cases, with options such as those of `dos`.

        Example:
            result.curve("dos", energies=0).where({"disorder.width": 2.0})
        """
        curves = self.curves(name, **query)
        if not curves:
            raise InputError(f"no sample of the {name} has finished yet")
        curve = Curve.joined(curves)
        return dataclasses.replace(curve, warnings=(*self.unfinished_warnings(), *curve.warnings))

    def curves(self, name: str, **query: Any) -> list[Curve]:
        """One curve for each set of conditions, in each case that has a finished sample."""
        curves, table = [], table_behind(name)
        for case, labels in zip(self.cases, self.job.case_labels, strict=True):
            if table not in case.measurements or case.measurements[table].samples:
                curves += [curve.labelled(labels) for curve in case.curves(name, **query)]
        return curves

    def plot(self, **options: Any) -> "Figure":
        """Draw the result, with the options of `cpgf_mpi.plot`, such as `ax` or `only`."""
        return cpgf_mpi.plot(self, **options)

    def _facts(self) -> dict[str, str]:
        facts = {"quantities": ", ".join(self.job.quantities)}
        if self.job.sweeps:
            facts["cases"] = f"{len(self.cases)}, over {self.job.swept_keys_in_words}"
        facts["samples"] = str(self.sample_count) + ("" if self.finished else ", not finished")
        facts["computing"] = f"{in_seconds(self.run.compute_seconds)} on {self.run.ranks} rank(s)"
        return facts

    def __repr__(self) -> str:
        facts = [f"{name}: {text}" for name, text in self._facts().items()]
        if warnings := set(self._stored_warnings()):
            facts.append(f"{len(warnings)} warning(s)")
        return f"<Result with {'; '.join(facts)}>"

    def _repr_html_(self) -> str:
        facts = self._facts()
        notes = [f"warning: {warning}" for warning in dict.fromkeys(self._stored_warnings())]
        return html_table("Result", [list(facts), list(facts.values())], notes[:10])
