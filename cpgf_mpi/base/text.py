"""Reading text files as editors save them."""

import math
import re
from pathlib import Path

import charset_normalizer

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.wording import worded

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
"""The encodings that editors save in, likeliest first. A guess from the letters garbles Å and µ."""


def read_text(path: Path, most_bytes: int) -> str:
    """A file's text, with plain line ends and spaces."""
    try:
        with path.open("rb") as file:
            raw = file.read(min(path.stat().st_size or most_bytes, most_bytes) + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if raw.startswith(b"\x89HDF"):
        reader = worded("`cpgf show`", "load_result")
        raise InputError(
            f"{path} is an HDF5 file, not text; if this is a result, {reader} reads it"
        )
    if len(raw) > most_bytes:
        raise InputError(f"{path} is above the limit of {most_bytes >> 20} MiB")
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf)
    match = min(matches, key=lambda one: _ENCODINGS.index(one.encoding), default=None)
    text = str(match)
    if match is None or "\0" in text:
        raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").removesuffix("\x1a")
