"""Reading text files as editors save them."""

import codecs
import re
from pathlib import Path

from cpgf_mpi.base.errors import InputError
from cpgf_mpi.base.wording import worded

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int) -> str:
    """With plain line ends and spaces, whatever the encoding."""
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
    try:
        text = raw.decode(
            next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8-sig")
        )
    except UnicodeDecodeError:
        # Keys are ASCII, so at worst a comment is misread.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not text in a known encoding; save it as UTF-8")
    return re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").removesuffix("\x1a")
