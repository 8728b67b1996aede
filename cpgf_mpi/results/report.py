"""The curves of a whole result, as `show` and `plot` ask for them."""

import logging
from dataclasses import dataclass
from typing import Any

from cpgf_mpi.base.errors import InputError, NotStoredError
from cpgf_mpi.base.notices import Notice
from cpgf_mpi.base.schema import format_value, suggest
from cpgf_mpi.base.wording import option
from cpgf_mpi.estimates.curve import Curve
from cpgf_mpi.estimates.labels import Axis, Role
from cpgf_mpi.estimates.samples import Samples
from cpgf_mpi.job.job import derived_quantities, known_quantities, table_behind
from cpgf_mpi.results.result import Case, Result

log = logging.getLogger("cpgf_mpi")

_MOST_NAMED = 4


@dataclass(frozen=True)
class Section:
    """One quantity of one case, under one set of conditions."""

    table: str
    """The name of a table of the job, or of a quantity that is derived from one."""
    case: Case
    curve: Curve
    options: dict[str, Any]
    """The options that the curve was evaluated with."""

    @property
    def samples(self) -> Samples:
        return self.case.measurements[table_behind(self.table)].samples

    def labels(self, *roles: Role) -> dict[Axis, Any]:
        """The labels that all the section's values share, on the axes of these roles."""
        axes = (axis for axis in self.curve.axes if axis.role in roles)
        return {axis: self.curve[axis.name].item(0) for axis in axes}


def sections(result: Result, only: str | None = None, **query: Any) -> list[Section]:
    """Every curve that has a finished sample. An option that no table can use is refused."""
    tables = _chosen(result, only)
    query = {key: value for key, value in query.items() if value is not None}
    for key in query:
        _check_option(key, tables)

    found: list[Section] = []
    for table in tables:
        taken = _options()[table]
        options = {key: value for key, value in query.items() if key in taken}
        try:
            found += _sections_of(result, table, options)
        except NotStoredError as error:
            if table == tables[-1] and not found:
                raise
            log.warning(f"the {table} is left out: {error}")
        except InputError as error:
            if not found:
                raise
            remedy = f"to leave it out: {option('only', found[0].table)}"
            raise InputError(f"{error} ({remedy})") from None
    if not found:
        raise InputError("no sample of this run has finished yet")
    return found


def _chosen(result: Result, only: str | None) -> list[str]:
    """The names of the quantities to give."""
    shown, offered = [], []
    for name, table in result.job.quantities.items():
        shown += [name, *(derived.name for derived in table.derived if derived.is_shown(table))]
        offered += [name, *(derived.name for derived in table.derived)]
    if only is None:
        return shown
    if only not in offered:
        raise InputError(f"this result has no {format_value(only)}; {suggest(only, offered)}")
    return [only]


def _options() -> dict[str, list[str]]:
    """The options that each quantity takes, by the quantity's name."""
    queries = {name: kind.query for name, kind in known_quantities().items()}
    queries |= {name: derived.query for name, (_, derived) in derived_quantities().items()}
    return {name: list(query.model_fields) for name, query in queries.items()}


def _check_option(key: str, tables: list[str]) -> None:
    options = _options()
    takers = [name for name, taken in options.items() if key in taken]
    if not takers:
        known = dict.fromkeys(name for table in tables for name in options[table])
        raise InputError(f"{key} is not a known key; {suggest(key, known)}")
    if not set(takers) & set(tables):
        named = ", ".join(takers[:_MOST_NAMED]) + (" and others" if takers[_MOST_NAMED:] else "")
        why = f"applies to the {named}, and not to the {' or '.join(tables)}"
        raise InputError(f"{key} {why}; remove it")


def _sections_of(result: Result, table: str, options: dict[str, Any]) -> list[Section]:
    found = []
    for case, labels in zip(result.cases, result.job.case_labels, strict=True):
        if case.measurements[table_behind(table)].samples:
            for curve in case.curves(table, **options):
                found.append(Section(table, case, curve.labelled(labels), options))
    return found


def warnings_of(result: Result, found: list[Section]) -> list[Notice]:
    """All the warnings that a reader of these curves must be given."""
    warnings = result.unfinished_warnings()
    cases_seen = set()
    for section in found:
        warnings += section.curve.warnings
        if id(section.case) not in cases_seen:
            cases_seen.add(id(section.case))
            warnings += section.case.lasting_warnings()
    return list(dict.fromkeys(warnings))
