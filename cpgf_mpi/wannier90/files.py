"""Which files belong to a seed name."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from cpgf_mpi.base.errors import InputError

_STANDARD_ENDING = r"(?i)(_hr\.dat|_tb\.dat|\.win|_centres\.xyz|_wsvec\.dat)$"
_OTHER_ENDING = r"(?i)((_hr|_tb)(\.dat)?)?(\.dat|\.txt)?$"


class Files(NamedTuple):
    hamiltonian: Path
    win: Path | None
    centres: Path | None
    wsvec: Path | None


def find_files(name: str | os.PathLike[str]) -> Files:
    """The files of a seed name, or of the run that the named file belongs to.

    Letter case may differ.
    """
    named = Path(name)
    neighbours = sorted(named.parent.glob("*")) if os.path.isdir(named.parent) else []
    by_name = {path.name.lower(): path for path in neighbours} | {
        path.name: path for path in neighbours
    }

    def find(file_name: str) -> Path | None:
        return by_name.get(file_name) or by_name.get(file_name.lower())

    seed = re.sub(_STANDARD_ENDING, "", named.name)
    hamiltonian = find(f"{seed}_hr.dat")
    if not named.name.lower().endswith("_hr.dat"):
        hamiltonian = find(f"{seed}_tb.dat") or hamiltonian
    if hamiltonian is None:
        is_companion = named.name.lower().endswith((".win", "_centres.xyz", "_wsvec.dat"))
        if is_companion or not os.path.isfile(named):
            raise InputError(
                f"there is no {named.parent / seed}_hr.dat or {named.parent / seed}_tb.dat"
            )
        hamiltonian = named
        seed = re.sub(_OTHER_ENDING, "", named.name)
    return Files(
        hamiltonian, find(f"{seed}.win"), find(f"{seed}_centres.xyz"), find(f"{seed}_wsvec.dat")
    )
