"""KITE's second version, in complex single precision on one thread, from a build that the user
supplies.

For a fair race build it with `-O3 -march=native -DTILE=128 -DMEMORY=64`. The sides of the lattice
must then be multiples of 128 cells, and the moments of a matrix a multiple of 64.
"""

import contextlib
import importlib
import io
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import cpgf_mpi
from benchmarks.common import ONE_THREAD
from cpgf_mpi.base.arrays import Floats

Request = Callable[[Any, int], None]
"""Asks one of KITE's `Calculation`s for a quantity, from a number of samples."""


class Kite2:
    """The lattice of a job in KITE, on our spectral bound, with uniform on-site disorder of the
    full `width`.
    """

    def __init__(self, folder: Path, job: cpgf_mpi.Job, width: float) -> None:
        self._program = folder.resolve() / "build/KITEx"
        if not self._program.exists():
            raise SystemExit(f"there is no {self._program}; build KITE's second version first")
        sys.path.insert(0, str(folder / "src"))
        self._kite, self._custom, self._lattices = (
            importlib.import_module(name) for name in ("kite", "kite.custom", "kite.lattice")
        )
        self._cell = job.geometry.unit_cell
        self._cells = job.model.cells
        self._orbitals = job.geometry.orbitals_in_all
        self._width = width
        self.scale = job.system.scale()

    def spin_hall_moments(self, moments: int) -> tuple[Floats, float]:
        """Take one sample of Re V + Im V, and its time.

        V_nm = Tr[j_x T_n v_y T_m] is in eV² nm², and j is the current of σ_z.
        """

        def request(calculation: Any, samples: int) -> None:
            for index, orbital in enumerate(self._cell.orbitals):
                calculation.add_orbital_index(orbital.name, index)
            for orbital in self._cell.orbitals:
                spin = 1 if orbital.spin == "up" else -1
                calculation.add_orbital_coupling(orbital.name, orbital.name, spin, "l0")
            # The first vertex acts once and the second at each step, so the dearer comes first.
            spin_current = self._custom.Vertex(moments, [[0.5, "vx.l0"], [0.5, "l0.vx"]])
            velocity = self._custom.Vertex(moments, [[1.0, "vy"]])
            calculation.custom_two([spin_current, velocity], 1, samples, 10, 0)

        gamma, seconds = self._sample(request, "CustomTwo/Gamma")
        # KITE leaves the i out of each velocity, and stores the matrix by columns.
        matrix = -gamma.T.astype(complex) * self.scale.bound**2 * self._orbitals
        return matrix.real + matrix.imag, seconds

    def spectral_moments(self, momenta: Floats, moments: int) -> tuple[Floats, float]:
        """Take one sample of Σ_α <k α|T_n|k α>, with shape (momenta, moments), and its time.

        KITE takes one orbital α in a run, and each run draws its own disorder.
        """
        wave_vectors = momenta @ (2 * np.pi * np.linalg.inv(self._cell.vectors).T)
        total, seconds = np.zeros((len(momenta), moments)), 0.0
        for weights in np.eye(len(self._cell.orbitals)):

            def request(calculation: Any, samples: int, weights: Floats = weights) -> None:
                calculation.arpes(wave_vectors, weights, moments, samples)

            share, spent = self._sample(request, "arpes/kMU")
            total += share.real
            seconds += spent
        return total, seconds

    def _sample(self, request: Request, dataset: str) -> tuple[Any, float]:
        """Take one sample from a fresh seed. Its seconds are less those of a run of no samples."""
        _, start_up = self._run(request, 0, dataset)
        data, seconds = self._run(request, 1, dataset)
        return data, seconds - start_up

    def _run(self, request: Request, samples: int, dataset: str) -> tuple[Any, float]:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "kite.h5")
            with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._configure(path, request, samples)
            command = [self._program, path]
            started = time.perf_counter()
            subprocess.run(command, env=ONE_THREAD, cwd=folder, capture_output=True, check=True)
            seconds = time.perf_counter() - started
            with h5py.File(path) as file:
                return file[f"Calculation/{dataset}"][...], seconds

    def _configure(self, path: Path, request: Request, samples: int) -> None:
        kite, scale = self._kite, self.scale
        setup = kite.Configuration(
            divisions=[1, 1],
            length=list(self._cells),
            boundaries=["periodic", "periodic"],
            is_complex=True,
            precision=0,
            spectrum_range=[scale.centre - scale.bound, scale.centre + scale.bound],
        )
        calculation = kite.Calculation(setup)
        request(calculation, samples)
        lattice = self._lattice()
        disorder = self._disorder(lattice)
        kite.config_system(lattice, setup, calculation, filename=str(path), disorder=disorder)

    def _lattice(self) -> Any:
        lattice = self._lattices.Lattice(*self._cell.vectors)
        for orbital, offset in zip(self._cell.orbitals, self._cell.offsets, strict=True):
            lattice.add_one_sublattice(orbital.name, offset[:2], orbital.onsite)
        for hop in self._cell.hoppings:
            if any(hop.value):
                lattice.add_one_hopping(hop.cell, hop.from_, hop.to, complex(*hop.value))
        return lattice

    def _disorder(self, lattice: Any) -> Any:
        """The orbitals of a site share a draw, as ours do."""
        sites: dict[str, list[str]] = {}
        for orbital in self._cell.orbitals:
            sites.setdefault(orbital.site or orbital.name, []).append(orbital.name)
        disorder = self._kite.Disorder(lattice)
        for names in sites.values():
            disorder.add_disorder(names, "Uniform", 0.0, self._width / np.sqrt(12))
        return disorder
