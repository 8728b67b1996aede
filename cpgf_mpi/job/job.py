"""The class `Job`, which is also where quantities are registered."""

import functools
import itertools
import json
import zlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, TypeVar, get_args

from pydantic import (
    PrivateAttr,
    ValidationError,
    ValidationInfo,
)
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.notebook import html_table
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import (
    Advice,
    Refusal,
    Table,
    checks,
    explain,
    typed_keys,
)
from cpgf_mpi.estimates.derived import Derived
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.hamiltonian.system import System
from cpgf_mpi.job.comparison import first_difference
from cpgf_mpi.job.resolve import Resolution, resolve
from cpgf_mpi.job.sample import SampleKeys
from cpgf_mpi.job.sweep import Sweep, Sweeps, check_together
from cpgf_mpi.quantities.base import Quantity
from cpgf_mpi.quantities.chern import ChernSettings
from cpgf_mpi.quantities.conductivity.optical import OpticalSettings
from cpgf_mpi.quantities.conductivity.response import ResponseSettings
from cpgf_mpi.quantities.conductivity.second_order import SecondOrderSettings
from cpgf_mpi.quantities.conductivity.static import ConductivitySettings
from cpgf_mpi.quantities.devices.conductance import ConductanceSettings
from cpgf_mpi.quantities.devices.current_map import CurrentMapSettings
from cpgf_mpi.quantities.diffusion import DiffusionSettings
from cpgf_mpi.quantities.dos import DosSettings
from cpgf_mpi.quantities.green import GreenSettings
from cpgf_mpi.quantities.local_dos import LocalDosSettings
from cpgf_mpi.quantities.local_dos_map import LocalDosMapSettings
from cpgf_mpi.quantities.relaxation import RelaxationSettings
from cpgf_mpi.quantities.solved.densities import LocalDensitySettings
from cpgf_mpi.quantities.solved.eigenstates import EigenstatesSettings
from cpgf_mpi.quantities.solved.mean_field import MeanFieldSettings
from cpgf_mpi.quantities.spectral import SpectralSettings
from cpgf_mpi.quantities.typical_dos import TypicalDosSettings
from cpgf_mpi.quantities.wave_packet import WavePacketSettings
from cpgf_mpi.run_settings import SAMPLING_KEYS, RunSettings
from cpgf_mpi.stages.estimator import Estimator

if TYPE_CHECKING:
    from cpgf_mpi.hamiltonian.matrices import Matrices

MAX_EXACT_ORBITALS = 100_000
WITHOUT_POSITIONS = {
    "dos",
    "ldos",
    "ldos_map",
    "typical_dos",
    "spectral",
    "relaxation",
    "green",
    "eigenstates",
    "local_density",
    "mean_field",
}
"""The tables whose moments depend on H alone."""
_QuantityClass = TypeVar("_QuantityClass", bound=type[Quantity])


class Job(SampleKeys):
    """What to simulate and what to compute. A job is validated when it is made, and then frozen.

    Each table is given as its class or as a dict, with the keys of a job file. Energies are in
    eV, lengths in nm, fields in T and temperatures in K, unless a value has its own unit, as in
    "5 meV". `help` on each class lists its keys.

    Args:
        model: The sample without its disorder: `Graphene`, a `Crystal`, a `Structure`, or the keys
            of a twisted bilayer.
        disorder: One disorder term or a list: `Vacancies`, `Onsite`, `BondDisorder`, `Adatoms`,
            `GaussianImpurities`, `CoulombImpurities`, `Defects` or `Strain`.
        leads: A list of `Lead`s, the contacts of a device.
        run: `RunSettings`: the seed, the number of samples, the precision and the device.
        dos: `DosSettings`, for the density of states.
        conductivity: `ConductivitySettings`, for the Kubo conductivity.
        optical: `OpticalSettings`, for the optical conductivity.
        ldos: `LocalDosSettings`, for the local density of states.
        ldos_map: `LocalDosMapSettings`, for the local density of states of a whole region.
        typical_dos: `TypicalDosSettings`, for the geometric mean of the local density of states.
        spectral: `SpectralSettings`, for the spectral function A(k, E).
        response: `ResponseSettings`, for an operator's response to an electric field.
        second_order: `SecondOrderSettings`, for the shift current and the second harmonic.
        chern: `ChernSettings`, for the Chern marker.
        diffusion: `DiffusionSettings`, for the mean square displacement.
        relaxation: `RelaxationSettings`, for the decay of a spin and its lifetime.
        wave_packet: `WavePacketSettings`, for the motion of one packet.
        conductance: `ConductanceSettings`, for the conductances and resistances between leads.
        current_map: `CurrentMapSettings`, for a map of the current from one lead.
        green: `GreenSettings`, for the Green function between orbitals.
        eigenstates: `EigenstatesSettings`, for the levels nearest to an energy and their states.
        local_density: `LocalDensitySettings`, for the electrons on every orbital.
        mean_field: `MeanFieldSettings`, for self-consistent pairing or magnetism.
        operators: `OperatorSettings` by name, which the tables of quantities may refer to.
        sweep: A `Sweep` of one key, or a list of them for every combination.

    Example:
        Job(
            model={"lattice": "graphene", "sites": [400, 400]},
            disorder={"kind": "vacancies", "concentration": "0.4%"},
            run={"realisations": 4},
            conductivity={"energies": [0.0], "broadenings": ["50 meV"]},
        )
    """

    misplaced = dict.fromkeys(
        RunSettings.model_fields, Advice("it belongs under [run]", "it belongs in run={...}")
    )

    # A line here registers a quantity.
    dos: DosSettings | None = None
    conductivity: ConductivitySettings | None = None
    optical: OpticalSettings | None = None
    ldos: LocalDosSettings | None = None
    ldos_map: LocalDosMapSettings | None = None
    typical_dos: TypicalDosSettings | None = None
    spectral: SpectralSettings | None = None
    response: ResponseSettings | None = None
    second_order: SecondOrderSettings | None = None
    chern: ChernSettings | None = None
    diffusion: DiffusionSettings | None = None
    relaxation: RelaxationSettings | None = None
    wave_packet: WavePacketSettings | None = None
    conductance: ConductanceSettings | None = None
    current_map: CurrentMapSettings | None = None
    green: GreenSettings | None = None
    eigenstates: EigenstatesSettings | None = None
    local_density: LocalDensitySettings | None = None
    mean_field: MeanFieldSettings | None = None
    sweep: Sweeps = None

    _is_checked: bool = PrivateAttr(default=False)

    @checks
    def _check(self, info: ValidationInfo) -> Self:
        if not self.quantities:
            in_file = _any_of([f"[{table}]" for table in known_quantities()])
            in_python = _any_of([f"{table}=" for table in known_quantities()])
            why = Advice(
                f"computes nothing; add a {in_file} table", f"computes nothing; give {in_python}"
            )
            raise Refusal("the job", None, why)
        check_together(self.sweeps, self._keys())
        self._check_sample(info)
        self._check_sampling()
        self._check_snapshots()
        self.cases  # noqa: B018 (validates each of them)
        self._is_checked = True
        return self

    def checked(self) -> "Job":
        """The job, validated for a run. A job from a result has not met today's checks yet."""
        return self if self._is_checked else self.replaced()

    def _check_sampling(self) -> None:
        run = self.run
        is_closed = not all(quantity.uses_leads for quantity in self.quantities.values())
        is_large = self.geometry.orbitals_in_all > MAX_EXACT_ORBITALS
        if run.trace == "exact" and is_closed and is_large:
            why = f'is for lattices of up to {MAX_EXACT_ORBITALS} sites; use "stochastic"'
            raise Refusal("run.trace", "exact", why)
        if run.distribution == "phases" and not self.system.is_complex:
            raise Refusal("run.distribution", "phases", "needs a complex Hamiltonian; remove it")
        if run.sublattices == "one" and self.system.sublattices is None:
            why = (
                "is for a lattice with no on-site energies, whose bonds all run from one "
                "sublattice to the other; remove it"
            )
            raise Refusal("run.sublattices", run.sublattices, why)
        if any(estimator.is_trace for estimator in self.estimators().values()):
            return
        key = "trace" if run.trace == "exact" else run.random_key()
        if key:
            why = f"has no meaning for the {' or '.join(self.quantities)}; remove it"
            raise Refusal(f"run.{key}", getattr(run, key), why)

    def _check_snapshots(self) -> None:
        if not (count := len(self.system.frames)):
            return
        run, every = self.run, f"a job takes each of its {count} snapshot(s) once"
        if run.realisations not in (None, count):
            why = f"cannot be, since {every}; remove it. For more samples, raise random_vectors"
            raise Refusal("run.realisations", run.realisations, why)
        if run.target_error:
            why = f"has no realisations to add, since {every}; remove it and max_realisations"
            raise Refusal("run.target_error", run.target_error, why)
        for table, estimator in self.estimators().items():
            if estimator.places(self.system):
                why = "belongs to places, which differ between snapshots; run it on one of them"
                raise Refusal(table, None, why)

    def _prepared(self, system: System) -> System:
        for quantity in self.quantities.values():
            system = quantity.prepared(system)
        return system

    # ---- What it computes

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The quantities that the job computes, by the names of their tables."""
        return {name: table for name, table in self._keys().items() if isinstance(table, Quantity)}

    @functools.cached_property
    def resolved(self) -> Resolution:
        """The choices and the warnings of a job without a sweep, or of one case."""
        return resolve(self.ensemble, self.quantities)

    def estimators(self) -> dict[str, Estimator]:
        """How each quantity is sampled, by the name of its table."""
        return dict(self.resolved.estimators)

    def matrices(self, realisation: int = 0) -> "Matrices":
        """H and ħv of one realisation of a small lattice, as scipy sparse arrays.

        It is the very sample that a run uses.

        Example:
            levels = numpy.linalg.eigvalsh(job.matrices().hamiltonian.toarray())
        """
        if self.sweeps:
            remedy = "take the matrices of one of its .cases"
            raise InputError(f"this job sweeps {self.swept_keys_in_words}; {remedy}")
        return super().matrices(realisation)

    def model_warnings(self) -> list[Notice]:
        """Warnings that the model or its disorder may not be what was meant, over all cases."""
        warnings = (warning for case in self.cases for warning in case.resolved.model_warnings)
        return list(dict.fromkeys(warnings))

    def method_note(self) -> str | None:
        """A note on which methods were chosen for the user, and why."""
        ensembles = [case.ensemble for case in self.cases]
        notes = (quantity.note(ensembles) for quantity in self.quantities.values())
        return "; ".join(filter(None, notes)) or None

    def notes(self) -> list[str]:
        """The notes with which a run reports the choices that were made for the user."""
        notes = [
            self.method_note(),
            *(note for case in self.cases for note in case.system.field.notes()),
        ]
        return list(dict.fromkeys(filter(None, notes)))

    # ---- Sweeps

    @property
    def sweeps(self) -> tuple[Sweep, ...]:
        """The job's sweeps as a tuple, which is empty if it has none."""
        if isinstance(self.sweep, Sweep):
            return (self.sweep,)
        return self.sweep or ()

    @property
    def swept_keys_in_words(self) -> str:
        return " and ".join(sweep.key for sweep in self.sweeps)

    @functools.cached_property
    def cases(self) -> tuple["Job", ...]:
        """The job for each combination of swept values, the last sweep's changing fastest.

        Without a sweep it is just this job.
        """
        if not self.sweeps:
            return (self,)
        combinations = itertools.product(*(sweep.values for sweep in self.sweeps))
        return tuple(map(self._case, combinations))

    def _case(self, values: tuple[Any, ...]) -> "Job":
        keys = self._keys() | {"sweep": None}
        for sweep, value in zip(self.sweeps, values, strict=True):
            sweep.target(keys).put(value)
        try:
            return Job.model_validate(keys, context={"swept": True})
        except ValidationError as error:
            in_file, in_python = explain(error, in_file=True), explain(error)
            why = Advice(f"make a bad job: {in_file}", f"make a bad job: {in_python}")
            raise Refusal("sweep.values", None, why) from None

    @functools.cached_property
    def case_labels(self) -> list[dict[Axis, Any]]:
        """Each case's swept values, in their plain units.

        A magnetic field that was rounded to fit the lattice is given as rounded.
        """
        axes = [
            Axis(sweep.key, sweep.target(self._keys()).unit, role=Role.SWEEP)
            for sweep in self.sweeps
        ]
        labels = []
        for case in self.cases:
            values = (sweep.target(case._keys()).value for sweep in self.sweeps)
            plain = [to_jsonable_python(value, by_alias=True) for value in values]
            labels.append(dict(zip(axes, plain, strict=True)))
            if not case.model.round_field:
                continue
            for axis in axes:
                if axis.name == f"model.{case.system.asked_field.key}":
                    labels[-1][axis] = case.system.field.as_typed
        return labels

    def swept_values(self) -> list[Any]:
        """The swept value of each case, in its plain unit; [None] without a sweep.

        With several sweeps, each case has a dict of values by the sweeps' keys.
        """
        if len(self.sweeps) > 1:
            return [{axis.name: value for axis, value in one.items()} for one in self.case_labels]
        return [next(iter(labels.values()), None) for labels in self.case_labels]

    # ---- Copies and comparisons

    def plain(self) -> dict[str, Any]:
        """Every key, defaults included, as JSON data. `Job(**job.plain())` is the same job."""
        return self.model_dump(mode="json", by_alias=True)

    def replaced(self, **tables: Any) -> "Job":
        """A copy with some keys changed. None removes a table.

        A dict for `disorder` or `sweep` changes the job's one table, and a list replaces them all.

        Example:
            job.replaced(run={"seed": 2}, disorder={"concentration": "1%"}, dos=None)
        """
        keys = self._keys()
        for name, existing in (("disorder", self.disorder), ("sweep", self.sweeps)):
            if isinstance(tables.get(name), Mapping) and existing:
                if len(existing) > 1:
                    remedy = "give the whole new list of them"
                    raise InputError(f"this job has several {name} tables; {remedy}")
                (keys[name],) = existing
        return Job(**_merged(keys, tables))

    def difference(
        self, other: "Job", ignoring: tuple[str, ...] = ()
    ) -> tuple[str, Any, Any] | None:
        """The first key on which two jobs differ, with its two values."""
        return first_difference(self._comparable(), other._comparable(), ignoring)

    def same_samples_as(self, other: "Job") -> bool:
        """Whether a sample of one job is also a sample of the other."""
        return self.difference(other, ignoring=SAMPLING_KEYS) is None

    def _comparable(self) -> dict[str, Any]:
        """The job as plain data, without what differs only in how it was written.

        That applies to swept values, to the values that they replace, and to the names of sites.
        """
        first = self.cases[0]
        tables = first.model_dump(mode="json", by_alias=True, context={"comparing": True})
        # Where a sample is neutral changes none of its moments.
        del tables["model"]["electrons"], tables["model"]["neutral_energy"]
        if isinstance(lattice := tables["model"].get("lattice"), dict):
            del lattice["sites_guessed"], lattice["electrons"], lattice["neutral_energy"]
            elements = lattice.pop("position_elements")
            if elements and self.quantities.keys() - WITHOUT_POSITIONS:
                checksum = zlib.crc32(json.dumps(elements).encode())
                lattice["position_elements"] = f"{len(elements)} with the checksum {checksum:08x}"
            for orbital, site in zip(lattice["orbitals"], first.model.unit_cell.sites, strict=True):
                orbital["site"] = site
                # The presets' names told the spin before their orbitals declared it.
                if orbital["name"].endswith(f"_{orbital['spin']}"):
                    orbital["spin"] = None
        if not first.system.leads:  # only a device may choose an exact trace by itself
            tables["run"]["trace"] = tables["run"]["trace"] or "stochastic"
        del tables["sweep"]
        sweeps = [
            {"key": axis.name, "values": [labels[axis] for labels in self.case_labels]}
            for axis in self.case_labels[0]
        ]
        return {"sweep": sweeps or None, **tables}

    def _repr_html_(self) -> str:
        rows = [(name, repr(table)) for name, table in self.__repr_args__()]
        return html_table("Job", [("table", "keys"), *rows])


def known_quantities() -> dict[str, type[Quantity]]:
    """The quantities that a job can compute, by the names of their tables."""
    return {
        name: kind
        for name, field in Job.model_fields.items()
        for kind in get_args(field.annotation)
        if isinstance(kind, type) and issubclass(kind, Quantity)
    }


def derived_quantities() -> dict[str, tuple[str, Derived]]:
    """The quantities that follow from a table's samples, by name, each with that table's name."""
    return {
        derived.name: (table, derived)
        for table, kind in known_quantities().items()
        for derived in kind.derived
    }


def table_behind(name: str) -> str:
    """The name of the table whose samples give the quantity of this name."""
    table, _ = derived_quantities().get(name, (name, None))
    return table


def register_quantity(quantity: _QuantityClass) -> _QuantityClass:
    """Let jobs compute a quantity that is defined outside this package. It works as a decorator.

    It does what a line in `Job` does for one inside. Every rank must have made this call, and so
    must any program that opens the result. docs/architecture.md has an example.
    """
    name = quantity.table
    if name in Job.model_fields and name not in known_quantities():
        raise InputError(f'a quantity cannot be named "{name}", which is another table of a job')
    annotation: Any = quantity | None
    Job.model_fields[name] = FieldInfo.from_annotated_attribute(annotation, None)
    setattr(Job, name, None)  # for the jobs that exist already
    typed_keys.cache_clear()
    Job.model_rebuild(force=True)
    return quantity


def _any_of(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} or {words[-1]}"


def _merged(old: Any, new: Any) -> Any:
    """`old` with the keys of `new` merged in. Tables that do not change stay the same objects."""
    if not isinstance(new, Mapping):
        return new
    if isinstance(old, Table):
        old = old.given_keys()
    if not isinstance(old, Mapping):
        return new
    return {**old, **{key: _merged(old.get(key), value) for key, value in new.items()}}
