"""Sizes and durations, to and from text."""

import math
import re

import numpy as np

from cpgf_mpi.base.errors import InputError


def in_bytes(size: float) -> str:
    """A size as text, such as "14.9 GB"."""
    power = min(int(math.log10(max(size, 1) * 1.0005)) // 3, 5)
    return f"{size / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def in_seconds(seconds: float) -> str:
    """A duration as text, such as "4.2 s", "13 min" or "2.5 h"."""
    for unit, size, from_count in (("days", 86400, 2), ("h", 3600, 1.5), ("min", 60, 2)):
        if seconds >= size * from_count:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s" if seconds >= 10 else f"{seconds:.2g} s"


def in_percent(fraction: float) -> str:
    """A fraction as text, such as "0.0042%": two digits, and never an exponent."""
    return np.format_float_positional(100 * fraction, precision=2, fractional=False, trim="-") + "%"


def parse_duration(text: str) -> float:
    """Seconds, from [D-]HH:MM:SS or MM:SS.

    A bare number is refused: to SLURM it would mean minutes.
    """
    match = re.fullmatch(
        r"(?:(?:(\d{1,5})-)?(\d{1,6}):)?(\d{1,6}):(\d{1,6}(?:\.\d{1,9})?)", text.strip()
    )
    if match is None:
        raise InputError(
            f"the time limit {text[:40]!r} is not HH:MM:SS; for 90 minutes write 01:30:00"
        )
    return sum(
        float(part or 0) * size
        for part, size in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
    )


def parse_bytes(text: str) -> float:
    """Bytes, from "500 MB", "16G" or "2 GiB"."""
    match = re.fullmatch(r"(\d{1,12}(?:\.\d{1,9})?)\s*([kmgt])(i?)b?", text.strip().lower())
    if match is None:
        raise InputError(
            f"the memory {text[:40]!r} is not a size with a unit; write it like 500MB or 16GB"
        )
    return float(match[1]) * float((1024 if match[3] else 1000) ** (1 + "kmgt".index(match[2])))
