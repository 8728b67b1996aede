"""The reference pages' text, made from the package's own tables, docstrings and commands."""

import contextlib
import inspect
import io
import re
import textwrap
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

import cpgf_mpi
from cpgf_mpi.base.ranges import Range
from cpgf_mpi.base.schema import Table
from cpgf_mpi.cli.main import app, main
from cpgf_mpi.geometry.sparse.twisted_bilayer import TwistParameters
from cpgf_mpi.hamiltonian.named_operators import OperatorElement
from cpgf_mpi.hamiltonian.terms.defects.pattern_tables import Added, EnergyChange, NewHopping
from cpgf_mpi.hamiltonian.terms.disorder import SiteDisorder
from cpgf_mpi.job.job import derived_quantities, known_quantities
from cpgf_mpi.lattices.presets import PRESETS
from cpgf_mpi.models.twisted_bilayer import TwistedBilayer
from cpgf_mpi.quantities.spectral import MomentumGrid
from cpgf_mpi.wannier90.reader import Wannier90

PUBLIC = {name: getattr(cpgf_mpi, name) for name in cpgf_mpi.__all__}
DESCRIBED_BY = {
    Wannier90: cpgf_mpi.read_wannier90,
    TwistParameters: cpgf_mpi.twisted_bilayer_graphene,
}
"""Tables whose keys are the arguments of a function."""
MEMBERS = {
    "Job": "replaced matrices swept_values model_warnings plain",
    "Lattice": "bands",
    "Structure": "save vectors",
    "Result": "job cases finished version warnings curve plot dos ldos conductivity optical",
    "Notice": "plain",
    "DisorderTerm": "selected energies energy_range factors factor_range phases",
    "Case": "job realisations curves matrices",
    "Curve": (
        "value error error_note error_source truncation site position unit "
        "where at scaled split to_pandas to_xarray plot"
    ),
}
"""Those that are meant for users. Any other class shows all of its own."""


def is_table(thing: Any) -> bool:
    return isinstance(thing, type) and issubclass(thing, Table)


def tables() -> dict[str, dict[str, type[Table]]]:
    """Every table of a job under its heading, section by section."""
    kinds = [
        table for table in PUBLIC.values() if is_table(table) and issubclass(table, SiteDisorder)
    ]
    return {
        "The job": {
            "Its tables": cpgf_mpi.Job,
            "[run]": cpgf_mpi.RunSettings,
            "[[sweep]]": cpgf_mpi.Sweep,
            "A range": Range,
        },
        "The model": {
            "[model] of graphene": cpgf_mpi.Graphene,
            "[model] of any crystal": cpgf_mpi.Crystal,
            "[model.lattice]": cpgf_mpi.Lattice,
            "An orbital": cpgf_mpi.Orbital,
            "A hopping": cpgf_mpi.Hopping,
            "A position element": cpgf_mpi.PositionElement,
            "[model.lattice] from Wannier90": Wannier90,
            "[model] of a structure": cpgf_mpi.Structure,
            "[model] of a twisted bilayer": TwistedBilayer,
            "A twisted bilayer's parameters": TwistParameters,
            "[model.superconductor]": cpgf_mpi.Superconductor,
            "[[leads]]": cpgf_mpi.Lead,
            "A lead of listed orbitals": cpgf_mpi.ListedLead,
        },
        "Disorder": {
            **{f"[[disorder]] {kind.model_fields['kind'].default}": kind for kind in kinds},
            "An orbital that a defect adds": Added,
            "A hopping that a defect sets": NewHopping,
            "An energy that a defect changes": EnergyChange,
        },
        "Quantities": {
            **{f"[{name}]": table for name, table in known_quantities().items()},
            "A grid of momenta": MomentumGrid,
            "[operators.NAME]": cpgf_mpi.OperatorSettings,
            "An element of an operator": OperatorElement,
        },
    }


# ---- Docstrings


def _section(docstring: str, title: str) -> str:
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n?|\n)+)", docstring, re.MULTILINE)
    return textwrap.dedent(found[1]).strip() if found else ""


def _arguments(thing: Any) -> dict[str, str]:
    """The entries under "Args:" in its own docstring."""
    text = _section(inspect.cleandoc(thing.__doc__ or ""), "Args")
    entries = re.findall(r"^(\w+): (.*(?:\n +.*)*)", text, re.MULTILINE)
    return {name: " ".join(words.split()) for name, words in entries}


def descriptions(table: type[Table]) -> dict[str, str]:
    """Of each key, from the table's docstring or else from that of a class that it extends."""
    found: dict[str, str] = {}
    for source in (*reversed(table.__mro__), DESCRIBED_BY.get(table, table)):
        found |= _arguments(source)
    keys = {field.alias or name: name for name, field in table.model_fields.items()}
    return {key: found.get(name, found.get(key, "")) for key, name in keys.items()}


def escaped(text: str) -> str:
    """Markdown in which <i|A|i> is no HTML and f_n no emphasis. Code stays as it is."""
    pieces = re.split(r"(`[^`]*`|^ {4}.*$)", text, flags=re.MULTILINE)
    pieces[::2] = [re.sub(r"([*_])", r"\\\1", piece).replace("<", "&lt;") for piece in pieces[::2]]
    return "".join(pieces)


def _summary(thing: Any) -> str:
    """A docstring up to its first section."""
    return escaped(re.split(r"^\w+:\n", inspect.getdoc(thing) or "", flags=re.MULTILINE)[0])


# ---- Job keys


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", "&#124;") for cell in cells) + " |"


def _choices(annotation: Any) -> Iterator[str]:
    if get_origin(annotation) is Literal:
        yield from get_args(annotation)
    else:
        for inner in get_args(annotation):
            yield from _choices(inner)


def _default(field: Any) -> str:
    if field.is_required():
        return "required"
    value = field.get_default(call_default_factory=True)
    if isinstance(value, tuple) and len(set(value)) == 1:
        value = value[0]
    if isinstance(value, str):
        return f'`"{value}"`'
    if isinstance(value, bool):
        return f"`{str(value).lower()}`"
    return f"`{value:g}`" if isinstance(value, int | float) else ""


def _key_rows(table: type[Table]) -> Iterator[str]:
    meanings = descriptions(table)
    written = list(_arguments(table))
    # In the docstring's order, which has the table's own keys before those that it shares.
    names = sorted(table.model_fields, key=lambda name: [*written, name].index(name))
    for name in sorted(names, key=lambda name: name != "kind"):
        field = table.model_fields[name]
        key = field.alias or name
        meaning = escaped(meanings[key])
        choices = dict.fromkeys(_choices(field.annotation))
        if len(choices) > 1 and not all(f'"{choice}"' in meaning for choice in choices):
            meaning += " Its words are " + ", ".join(f'"{choice}"' for choice in choices) + "."
        yield _row(f"`{key}`", _default(field), meaning)


def _table(heading: str, table: type[Table]) -> Iterator[str]:
    yield f"\n### {heading}\n\n{_summary(table)}\n"
    yield _row("Key", "Default", "Meaning")
    yield _row("---", "---", "---")
    yield from _key_rows(table)
    if table.__name__ in PUBLIC:
        example = _section(inspect.getdoc(table) or "", "Example")
        yield f"\nIn Python this is `cpgf_mpi.{table.__name__}`:\n\n```python\n{example}\n```"


def _presets() -> Iterator[str]:
    yield "\n## Presets\n\nThese are the names that `lattice` takes, with their `parameters`.\n"
    yield _row("Name", "Parameters and their defaults")
    yield _row("---", "---")
    for name, build in PRESETS.items():
        parameters = inspect.signature(build).parameters.values()
        yield _row(f"`{name}`", ", ".join(f"`{one.name}` {one.default:g}" for one in parameters))


def job_keys() -> Iterator[str]:
    for title, section in tables().items():
        yield f"\n## {title}"
        for heading, table in section.items():
            yield from _table(heading, table)
    yield from _presets()


# ---- The Python API


def _group(name: str, thing: Any) -> str:
    module = getattr(thing, "__module__", "cpgf_mpi.models")
    package = module.split(".")[1]
    if module == "cpgf_mpi.base.errors":
        return "Errors"
    if package == "plotting":
        return "Figures"
    if package in ("results", "estimates") or name in ("load_result", "Notice"):
        return "Results"
    if ".hamiltonian." in module or name == "register_quantity":
        return "Your own algorithms"
    is_model = package in ("models", "lattices", "geometry", "importers", "wannier90")
    return "Models" if is_model else "Jobs and runs"


def _entry(name: str, thing: Any) -> str:
    """An instruction to mkdocstrings."""
    text = f"\n::: {thing.__module__}.{name}\n"
    if name in MEMBERS:
        members = ", ".join(MEMBERS[name].split())
        text += f"    options:\n      members: [{members}]\n      inherited_members: true\n"
    return text


def api() -> Iterator[str]:
    for title in ("Jobs and runs", "Results", "Figures", "Models", "Your own algorithms", "Errors"):
        yield f"\n## {title}"
        for name, thing in PUBLIC.items():
            if _group(name, thing) != title or (is_table(thing) and name not in MEMBERS):
                continue
            is_constant = not callable(thing)
            yield f"\n### `{name}`\n\nThis is {thing!r}." if is_constant else _entry(name, thing)
    yield "\n## Derived quantities\n\nEach is a method of a `Result`, and returns a `Curve`."
    for name, (_, derived) in derived_quantities().items():
        options = ", ".join(f"`{option}`" for option in derived.query.model_fields)
        yield f"\n### `result.{name}()`\n\n{_summary(derived.curves)}\n"
        yield f"Its options are {options}." if options else "It has no options."


# ---- Commands


def commands() -> Iterator[str]:
    for name in app:
        if name.startswith("-"):
            continue
        with contextlib.redirect_stdout(io.StringIO()) as output:
            main([name, "--help"])
        yield f"\n## cpgf {name}\n\n```text\n{output.getvalue().strip()}\n```"


PAGES = {"keys.md": job_keys, "api.md": api, "commands.md": commands}
"""What is added to the end of each page."""
