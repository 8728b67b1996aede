"""KITE, in single precision on one thread, from a build that the user supplies.

For a fair race build it with `-O3 -march=native -DTILE=128 -DMEMORY=64`. Its front end needs
pybinding.
"""

import contextlib
import importlib.util
import io
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import psutil

from benchmarks.common import CONCENTRATION, ONE_THREAD
from benchmarks.peers.pybinding import graphene_lattice
from cpgf_mpi.base.arrays import Floats
from cpgf_mpi.base.chebyshev import Scale


@dataclass(frozen=True)
class Outcome:
    data: Any
    seconds: float
    peak_bytes: int


class Kite:
    """A model as KITE runs it.

    `disorder` takes KITE's front end and the lattice, and returns its keywords.
    """

    def __init__(
        self,
        folder: Path,
        cells: tuple[int, ...],
        scale: Scale,
        lattice: Any = None,
        disorder: Callable[[Any, Any], dict[str, Any]] | None = None,
        is_complex: bool = False,
    ) -> None:
        spec = importlib.util.spec_from_file_location("kite", folder / "kite.py")
        assert spec is not None
        assert spec.loader is not None
        self._kite = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(self._kite)
        self._program, self._cells, self._complex, self.scale = (
            folder.resolve() / "build/KITEx",
            cells,
            is_complex,
            scale,
        )
        self._lattice, self._disorder = lattice or graphene_lattice(), disorder or vacancies
        self.sites = int(np.prod(cells)) * len(self._lattice.sublattices)

    def run(self, quantity: str, dataset: str, **options: Any) -> Outcome:
        """Run KITE on one realisation and one random vector, from a fresh seed."""
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kite.h5")
            self._configure(path, quantity, options)
            started, peak = time.perf_counter(), 0
            with psutil.Popen(
                [self._program, path], env=ONE_THREAD, stdout=subprocess.DEVNULL, cwd=folder
            ) as process:
                while process.poll() is None:
                    with contextlib.suppress(psutil.Error):
                        peak = max(peak, process.memory_info().rss)
                    time.sleep(0.01)
            seconds = time.perf_counter() - started
            with h5py.File(path) as file:
                return Outcome(file[f"Calculation/{quantity}/{dataset}"][...], seconds, peak)

    def _configure(self, path: Path, quantity: str, options: dict[str, Any]) -> None:
        kite, scale, dimensions = self._kite, self.scale, len(self._cells)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            setup = kite.Configuration(
                divisions=[1] * dimensions,
                length=list(self._cells),
                boundaries=["periodic"] * dimensions,
                is_complex=self._complex,
                precision=0,
                spectrum_range=[scale.centre - scale.bound, scale.centre + scale.bound],
            )
            calculation = kite.Calculation(setup)
            getattr(calculation, quantity)(num_random=1, **options)
            kite.config_system(
                self._lattice,
                setup,
                calculation,
                filename=str(path),
                **self._disorder(kite, self._lattice),
            )

    def dos_moments(self, moments: int) -> Outcome:
        return self.run("dos", "MU", num_points=10, num_moments=moments)

    def dos(self, energies: Floats, broadening: float) -> Floats:
        """ν for one spin and for each orbital that is present."""
        count = 2 * (self.scale.moments_for(broadening, 1e-3) // 2 + 1)
        return (
            self.scale.lorentzian(energies, broadening, count)
            @ self.dos_moments(count).data.real.ravel()
            / np.pi
        )

    def dos_rate(self, moments: int) -> tuple[float, int]:
        """Site-moments a second, with the start-up taken off, and the peak memory."""
        short, long = self.dos_moments(2), self.dos_moments(2 + moments)
        return self.sites * moments / (long.seconds - short.seconds), long.peak_bytes


def vacancies(kite: Any, lattice: Any) -> dict[str, Any]:
    kinds = [kite.StructuralDisorder(lattice, concentration=CONCENTRATION) for _ in "AB"]
    for kind, sublattice in zip(kinds, "AB", strict=True):
        kind.add_vacancy(sublattice)
    return {"disorder_structural": kinds}
