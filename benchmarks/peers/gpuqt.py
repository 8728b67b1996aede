"""GPUQT (github.com/brucefan1983/gpuqt), from a build that the user supplies.

For a fair race build it in single precision: `nvcc -O3 -arch=sm_90 -DUSE_SP src/*.cu`. Its vectors
are always complex, each product with the Hamiltonian gives it one moment, and its indices have 32
bits.
"""

import math
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

HOPPING = 2.7
BOUND = 3 * HOPPING * 1.005
"""Our own spectral bound in eV, so that equal moments give equal resolution."""

_WIDTH = math.sqrt(3)
_HEIGHT = 1.5
"""The base and the height of the two-site cell, in bond lengths."""
_AREA_PER_SITE = _WIDTH * _HEIGHT / 2
_NEIGHBOURS = 3
_LONGEST_VECTOR = (2**31 - 1) // 4
"""The longest vector in single precision, since GPUQT counts bytes in a signed 32-bit integer."""
_BLOCK = 512
"""The sites of a block. GPUQT keeps a partial sum for each moment and block, in one vector."""


@dataclass(frozen=True)
class Outcome:
    dos_per_area: NDArray[np.float64]
    seconds: float


class Gpuqt:
    """Periodic graphene of two-site cells, with random vacancies.

    `sites` counts the vacant ones too.
    """

    def __init__(self, program: Path, cells: tuple[int, int], concentration: float) -> None:
        self._program = program.resolve()
        self._cells = cells
        self.sites = 2 * math.prod(cells)
        self._vacancies = round(concentration * self.sites)
        if not 0 < self.sites <= _LONGEST_VECTOR:
            raise ValueError(f"GPUQT takes 1 to {_LONGEST_VECTOR} sites, not {self.sites}")

    def dos(self, energies: ArrayLike, moments: int) -> NDArray[np.float64]:
        """ν in states per eV and site, with spin, from the Jackson kernel and the bound 8.1 × 1.005
        eV.

        GPUQT gives 2 Tr δ(E − H) over the sample's area, and we divide the same trace by the clean
        lattice's sites. The factor between them is the area of a site, 3√3/4 = 1.299 squared bond
        lengths.
        """
        return _AREA_PER_SITE * self._run(energies, moments).dos_per_area

    def dos_rate(self, few: int, many: int) -> float:
        """Site-moments a second, with the set-up taken off.

        The extra moments must outlast the set-up's jitter.
        """
        short = self._run([0.0], few)
        long = self._run([0.0], many)
        seconds = long.seconds - short.seconds
        if seconds <= 0:
            raise SystemExit(
                f"GPUQT took no longer for {many} moments than for {few}; set them further apart"
            )
        return self.sites * (many - few) / seconds

    def _run(self, energies: ArrayLike, moments: int) -> Outcome:
        """Run GPUQT on one realisation and one random vector."""
        most = _LONGEST_VECTOR // math.ceil(self.sites / _BLOCK)
        if not 2 <= moments <= most:
            raise ValueError(
                f"GPUQT takes 2 to {most} moments on {self.sites} sites, not {moments}"
            )
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "folders.txt").write_text(".\n")
            Path(folder, "para.in").write_text(self._parameters(moments))
            Path(folder, "lattice.in").write_text(self._lattice())
            Path(folder, "energy.in").write_text(_energy_list(energies))
            command = [self._program, "folders.txt"]
            started = time.perf_counter()
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
            seconds = time.perf_counter() - started
            if done.returncode:
                raise SystemExit(
                    f"GPUQT ended with status {done.returncode}:\n{done.stdout[-500:]}{done.stderr}"
                )
            values = np.loadtxt(Path(folder, "dos.out"), ndmin=1)
        return Outcome(values, seconds)

    def _parameters(self, moments: int) -> str:
        lines = [
            "model 1",  # built from lattice.in
            "number_of_random_vectors 1",
            f"number_of_moments {moments}",
            f"energy_max {BOUND}",
        ]
        if self._vacancies:  # it refuses a count of 0
            lines.append(f"vacancy_disorder {self._vacancies}")
        return "\n".join(lines)

    def _lattice(self) -> str:
        """GPUQT's cells are rectangles.

        Ours is sheared into one of equal area, which leaves the DOS as it is.
        """
        lines = [
            f"{self._cells[0]} {self._cells[1]} 1",
            "1 1 0 0",  # periodic along x and y, open along z, transport along x
            f"{_WIDTH} {_HEIGHT} 1",
            f"2 {_NEIGHBOURS}",  # the sites of a cell, and the most neighbours of a site
            "0 0 0",  # the two sites' positions
            "0 1 0",
        ]
        for neighbour, step in ((1, -1), (0, 1)):
            lines.append(f"{_NEIGHBOURS}")
            for x, y in ((0, 0), (step, 0), (0, step)):
                lines.append(f"{x} {y} 0 {neighbour} {-HOPPING} 0")
        return "\n".join(lines)


def _energy_list(energies: ArrayLike) -> str:
    values = np.ravel(energies)
    return "\n".join(str(number) for number in (values.size, *values))
