"""Reading a job from a TOML file, as editors save it."""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.schema import explain, format_value
from cpgf_mpi.base.text import read_text
from cpgf_mpi.job.job import Job

MAX_FILE_BYTES = 4 << 20
MAX_NESTING = 12

_SYNTAX_ADVICE = (
    (r"[\u201c\u201d\u2018\u2019]", 'use straight quotes (")'),
    (
        r"=\s*[-+]?[\d.]+(e[-+]?\d+)?\s*(%|[a-zµ]*eV|K)",
        'a value with a unit goes in quotes, as in "5 meV" or "0.4%"',
    ),
    (r"=\s*[-+]?\d+,\d", "the decimal mark is a point, and a list goes in [brackets]"),
    (r"(?<![\d.])\.\d|\d\.(?!\d)", "a decimal point needs a digit on both sides, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[A-Za-z]", 'words go in quotes, as in "graphene"'),
)


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read and validate a job file. Any fault in it raises `InputError`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"a job file is named by a path, not a {type(path).__name__}; try Job(**tables) for a "
            "dict"
        )
    path = Path(path)
    if not path.exists():
        raise InputError(
            f"cannot read the job file {path}: there is none; `cpgf init` writes an example"
        )
    text = read_text(path, MAX_FILE_BYTES)
    try:
        return Job.model_validate(_parse(text), context={"folder": path.parent})
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, in_file=True)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def checked_job(job: Job | str | os.PathLike[str], **run: Any) -> Job:
    """A job or the job at a path, with those keys of its [run] table replaced that are not None."""
    job = job if isinstance(job, Job) else load_job(job)
    given = {key: value for key, value in run.items() if value is not None}
    return job.replaced(run=given) if given else job.checked()


def _parse(text: str) -> dict[str, Any]:
    too_deep = InputError(f"tables and lists are nested deeper than the limit of {MAX_NESTING}")
    # The parser's time is quadratic in the parts of a dotted key, so those are counted first.
    if re.search(rf"(?m)^[ \t\[]*+(?:[^\s.=#,]++[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}", text):
        raise too_deep
    try:
        data = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        advice = [
            advice
            for pattern, advice in _SYNTAX_ADVICE
            if re.search(pattern, line[:500].split("#")[0])
        ]
        shown = f" in {format_value(line)}" if line else ""
        raise InputError(
            "; ".join([f"not valid TOML: {str(error)[:200]}{shown}", *advice[:1]])
        ) from None
    level: list[Any] = [data]
    for _ in range(MAX_NESTING):
        nests = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for nest in nests for item in nest if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return data
