"""A small made-up model as Wannier90 files, and the folder of the real ones."""

import os
from pathlib import Path

import numpy as np
import pytest

import cpgf_mpi
from support.runs import ROOT

REAL = Path(os.environ.get("CPGF_WANNIER90_DATA", ROOT.parent / "shared/data/wannier90"))
needs_real_files = pytest.mark.skipif(not REAL.is_dir(), reason="no real Wannier90 files")

HOP = np.array([[0.1, 0.4 + 0.2j], [0.0, -0.3]])
BLOCKS = [
    ((-1, 0, 0), 2, HOP.conj().T),
    ((0, 0, -1), 1, 0.05 * np.eye(2)),
    ((0, 0, 0), 1, np.array([[0.5, -1], [-1, -0.5]])),
    ((0, 0, 1), 1, 0.05 * np.eye(2)),
    ((1, 0, 0), 2, HOP),
]
HEADER = "made up\n 2\n 5\n" + "".join(f"{degeneracy:5}" for _, degeneracy, _ in BLOCKS) + "\n"
PAIRS = [(1, 1), (2, 1), (1, 2), (2, 2)]


def entry(block, degeneracy, m, n):
    value = degeneracy * complex(block[m - 1, n - 1])
    return f"{m:5}{n:5}{value.real:12.6f}{value.imag:12.6f}\n"


def point(cell):
    return "".join(f"{step:5}" for step in cell)


FILES = {
    "_hr.dat": HEADER
    + "".join(point(cell) + entry(block, d, *pair) for cell, d, block in BLOCKS for pair in PAIRS),
    ".win": (
        "num_wann = 2\nbegin unit_cell_cart\nang ! unit\n2 0 0\n0 3 0\n0 0 9\nend unit_cell_cart\n"
    ),
    "_centres.xyz": "3\ncentres\nX 0 0 0\nX 1 0.5 0\nC 0 0 0\n",
}


def position(cell, m, n):
    """A line of the positions. The second orbital is a point at (1, 0.5, 0) Å."""
    x = int(m == n == 2 and not np.any(cell))
    return f"{m} {n} {x} 0 {x / 2} 0 0 0\n"


TB = (
    HEADER.replace("up\n", "up\n2 0 0\n0 3 0\n0 0 9\n")
    + "".join(
        f"\n{point(cell)}\n" + "".join(entry(block, d, *pair) for pair in PAIRS)
        for cell, d, block in BLOCKS
    )
    + "".join(
        f"\n{point(cell)}\n" + "".join(position(cell, *pair) for pair in PAIRS)
        for cell, _, _ in BLOCKS
    )
)


def read(folder, files=FILES, **options):
    for suffix, text in files.items():
        (folder / f"toy{suffix}").write_bytes(text.encode())
    return cpgf_mpi.read_wannier90(folder / "toy", spin_degeneracy=2, **options)
