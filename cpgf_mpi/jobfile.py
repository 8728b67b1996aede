"""Reading a job from a TOML file, as editors save it."""

import codecs
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from cpgf_mpi.errors import InputError
from cpgf_mpi.job import Job
from cpgf_mpi.schema import explain, spelt

MAX_FILE_BYTES = 4 << 20
MAX_NESTING = 12

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SYNTAX_ADVICE = (
    (r"[\u201c\u201d\u2018\u2019]", 'use straight quotes (")'),
    (r"=\s*[-+]?[\d.]+(e[-+]?\d+)?\s*(%|[a-zµ]*eV|K)", 'a value with a unit goes in quotes, as in "5 meV" or "0.4%"'),
    (r"=\s*[-+]?\d+,\d", "the decimal mark is a point, and a list goes in [brackets]"),
    (r"(?<![\d.])\.\d|\d\.(?!\d)", "a decimal point needs a digit on both sides, as in 0.5"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true or false in lower case"),
    (r"=\s*[A-Za-z]", 'words go in quotes, as in "graphene"'),
)


def load_job(path: str | os.PathLike[str]) -> Job:
    """Read and validate a job file. Any fault in it raises `InputError`."""
    path = Path(path)
    try:
        return Job.model_validate(_parse(_read(path)), context={"folder": path.parent})
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the job file ({error.strerror}); `cpgf init` writes an example") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError("this is a result, not a job file; `cpgf show` reads it")
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"the file is above the limit of {MAX_FILE_BYTES >> 20} MiB for a job")
    try:
        text = raw.decode(next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig"))
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # keys are ASCII, so at worst a comment is misread
    if "\0" in text:
        raise InputError("the file is not text in a known encoding; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").removesuffix("\x1a")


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
        advice = [advice for pattern, advice in _SYNTAX_ADVICE if re.search(pattern, line[:500].split("#")[0])]
        shown = f" in {spelt(line)}" if line else ""
        raise InputError("; ".join([f"not valid TOML: {str(error)[:200]}{shown}", *advice[:1]])) from None
    level: list[Any] = [data]
    for _ in range(MAX_NESTING):
        nests = (item.values() if isinstance(item, dict) else item for item in level)
        level = [item for nest in nests for item in nest if isinstance(item, dict | list)]
    if level:
        raise too_deep
    return data
