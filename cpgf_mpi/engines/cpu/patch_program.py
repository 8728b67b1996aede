"""The shape of a sheet's patches, and the code that each pass calls for them."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpgf_mpi.base.arrays import Indices
from cpgf_mpi.base.jit import local_processor
from cpgf_mpi.engines.cpu import fourier
from cpgf_mpi.engines.cpu.line_code import Mode
from cpgf_mpi.engines.cpu.line_program import LineProgram
from cpgf_mpi.engines.cpu.lines import LineLayout
from cpgf_mpi.engines.cpu.patch_code import patch_function
from cpgf_mpi.engines.cpu.patches import Extras, Patch, Visit
from cpgf_mpi.engines.cpu.schedule import LAG, PART, STEP
from cpgf_mpi.engines.cpu.stencil_loops import COEFFICIENT, SOURCE_TERM, PatchCalls

NO_PATCHES = PatchCalls(np.zeros((0, 1), np.int64), rows=1, sweeps=1)
FEWEST_PATCHED_ORBITALS = 200_000
"""The size below which patches would not repay their compiling."""


class _Shape(NamedTuple):
    rows: int
    steps: int
    most_carried: int
    """The registers, of 32, that it may carry and still be the fastest shape."""


_SHAPES = (_Shape(4, 2, 12), _Shape(2, 2, 20), _Shape(1, 1, 20))
"""The best first. More rows outgrow the L1 cache, and more steps gain nothing."""


class _Kind(NamedTuple):
    """What the patches of one pass have in common."""

    mode: Mode
    is_halved: bool
    extras: tuple[Extras, ...]


class PatchProgram:
    """The patches of one operator. Where there are none, a pass goes line by line."""

    def __init__(self, lines: LineLayout, program: LineProgram) -> None:
        self._lines, self._program = lines, program
        setup = lines.setup
        is_large = setup.system.geometry.orbitals_in_all * setup.copies >= FEWEST_PATCHED_ORBITALS
        self._is_used = (
            is_large and lines.suits_patches and program.is_written and not fourier.is_used(lines)
        )
        self._shapes: dict[tuple[bool, Mode], _Shape | None] = {}
        self._functions: dict[tuple[Any, ...], Indices] = {}

    def calls(
        self, wavefront: Indices, numbers: NDArray[Any], mode: Mode, is_halved: bool
    ) -> PatchCalls:
        """The patches of a pass with this table of numbers, from any wavefront of it."""
        is_used = self._is_used and len(numbers) > 1  # a single step waits for memory
        if not (shape := self._shape(wavefront, mode, is_halved) if is_used else None):
            return NO_PATCHES
        sweeps = shape.steps * len(wavefront) // len(numbers)
        by_patch = numbers[: len(numbers) // shape.steps * shape.steps]
        by_patch = by_patch.reshape(-1, shape.steps, numbers.shape[1])
        has_extra = np.asarray(by_patch[..., SOURCE_TERM:].any(axis=0))
        is_even = (by_patch[..., COEFFICIENT] == by_patch[:, :1, COEFFICIENT]).all(axis=1)
        key = (
            mode,
            is_halved,
            len(numbers),
            wavefront[0, PART],
            has_extra.tobytes(),
            is_even.tobytes(),
        )
        if key not in self._functions:
            extras = tuple(Extras(first, tuple(others)) for first, *others in has_extra.tolist())
            kind, period = _Kind(mode, is_halved, extras), len(self._program.usual_classes)
            functions = np.zeros((math.ceil(len(wavefront) / sweeps), period), np.int64)
            for group in np.flatnonzero(is_even):
                some = wavefront[group * sweeps :][:sweeps]
                for front in range(0, period, shape.rows):
                    patch = self._patch(some, shape.rows, front, kind)
                    functions[group, front] = patch_function(patch)
            self._functions[key] = functions
        return PatchCalls(self._functions[key], shape.rows, sweeps)

    def _shape(self, wavefront: Indices, mode: Mode, is_halved: bool) -> _Shape | None:
        """The best shape whose values fit in the registers."""

        def fits(shape: _Shape) -> bool:
            sweeps = wavefront[wavefront[:, STEP] < shape.steps]
            kind = _Kind(mode, is_halved, (Extras(False, ()),) * shape.steps)
            return self._patch(sweeps, shape.rows, 0, kind).carried_registers <= shape.most_carried

        if (is_halved, mode) not in self._shapes:
            shapes = (shape for shape in _SHAPES if shape.steps == 2 or not is_halved)
            self._shapes[is_halved, mode] = next(filter(fits, shapes), None)
        return self._shapes[is_halved, mode]

    def _patch(self, sweeps: Indices, rows: int, front: int, kind: _Kind) -> Patch:
        """The patch of some sweeps, when the wavefront is at a row like the stored row `front`."""
        lines, classes = self._lines, self._program.usual_classes
        lowest = front - int(sweeps[:, LAG].max())
        first_alike: dict[bytes, int] = {}
        visits = []
        for step, part, lag in sweeps[:, [STEP, PART, LAG]].tolist():
            for row in range(front - lag, front - lag + rows):
                code, line = classes[row % len(classes)], row - lowest
                has_own_weights = len(code.weights) > 1
                alike = (
                    line
                    if has_own_weights
                    else first_alike.setdefault(code.weights.tobytes(), line)
                )
                written = code.written[part]
                assert written
                visits.append(Visit(step - int(sweeps[0, STEP]), line, written, alike))
        return Patch(
            processor=local_processor(),
            itemsize=lines.itemsize,
            planes=lines.planes,
            copies=lines.setup.copies,
            mode=kind.mode,
            visits=tuple(visits),
            extras=kind.extras,
            is_halved=kind.is_halved,
            line_size=math.prod(lines.vector_shape(0)[3:]),
            table_line_size=math.prod(lines.table_shape(0)[3:]),
        )
