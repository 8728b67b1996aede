"""A graphics card: its memory, kernels and cuBLAS, through CuPy.

All work goes in order into one stream. A launch returns at once, and `download` waits for all
earlier work. A fault therefore shows in some later call, and from then on every call fails.
"""

import atexit
import contextlib
import functools
import os
import shutil
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cpgf_mpi.base.errors import DeviceError, InputError
from cpgf_mpi.base.wording import option, repeat
from cpgf_mpi.engines.cuda.programs import Program, by_value

DeviceArray = Any
"""A flat `cupy.ndarray`. It is only sliced here, and never computed with."""

Launch = Callable[[], None]
"""A kernel with all its arguments, which can be launched again."""

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_INSTALL = (
    'from the checkout, pip install ".[gpu]" for CUDA 13 or ".[gpu-cuda12]" for CUDA 12, as '
    "nvidia-smi shows"
)
_NO_DEVICE = 100  # cudaErrorNoDevice
_OLDEST_CARD = {12: (7, 0), 13: (7, 5)}
"""The least compute capability for each CUDA version. The kernels themselves need 7.0."""
_TRIAL = Program(
    'extern "C" __global__ void trial(float* numbers) { numbers[0] = 1 + 1.f / (1 << 16); }',
    ("--std=c++17",),
)
_TRIAL_SIDE = 64
_CONVERSIONS: dict[type, Callable[[Any], Any]] = {
    bytes: by_value,
    float: np.float64,
    int: np.int64,
    bool: np.int64,
}
"""The conversions of arguments into the types that CuPy passes to a kernel as they are."""


def open_card(rank_on_node: int) -> "Card":
    """Make this thread drive one of the visible cards, and try it.

    Whatever is lacking raises `InputError`.
    """
    _prepare_environment()
    try:
        import cupy
    except ImportError as error:
        raise InputError(f"a GPU needs CuPy ({_gist(error)}); {_INSTALL}; {_or_cpu()}") from None
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except cupy.cuda.runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            raise InputError(
                f"this node has no NVIDIA driver that CuPy can use ({_gist(error)}); run on a GPU "
                "node, where nvidia-smi works; if it does work, install the CuPy for its CUDA "
                f"version: {_INSTALL}; {_or_cpu()}"
            ) from None
        count = 0
    if count == 0:
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        hidden = "" if visible is None else f' with CUDA_VISIBLE_DEVICES="{visible[:80]}"'
        raise InputError(
            f"no GPU is visible{hidden}; ask for one, as with sbatch --gpus-per-node=1; {_or_cpu()}"
        )
    number = rank_on_node % count
    try:
        cupy.cuda.Device(number).use()
        card = Card()
        _check_age(card, cupy.cuda.runtime.runtimeGetVersion() // 1000)
        _try(card)
    except (DeviceError, RuntimeError) as error:
        raise InputError(
            f"GPU {number} cannot run a trial kernel ({_gist(error.__cause__ or error)}); see "
            "whether nvidia-smi shows it full or taken; if a CUDA library is missing, "
            f"{_INSTALL}; {_or_cpu()}"
        ) from None
    return card


def _prepare_environment() -> None:
    """Set what CuPy and cuBLAS read as they load."""
    if os.environ.get("NVIDIA_TF32_OVERRIDE", "0") != "0":  # TF32 has only three digits
        os.environ["NVIDIA_TF32_OVERRIDE"] = "0"
    cache = Path(os.environ.get("CUPY_CACHE_DIR") or os.path.expanduser("~/.cupy/kernel_cache"))
    with contextlib.suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
    if not os.access(cache, os.W_OK):  # CuPy would fail as it is imported
        os.environ["CUPY_CACHE_DIR"] = tempfile.mkdtemp(prefix="cupy-")
        atexit.register(shutil.rmtree, os.environ["CUPY_CACHE_DIR"], ignore_errors=True)


def _check_age(card: "Card", cuda_version: int) -> None:
    """Refuse a card that the installed CUDA cannot compile the kernels for."""
    if card.capability >= _OLDEST_CARD[13 if cuda_version >= 13 else 12]:
        return
    problem = "the {} has compute capability {}.{}".format(card.name, *card.capability)
    if card.capability < _OLDEST_CARD[12]:
        raise InputError(f"{problem}, and 7.0 is needed; take a V100 or later; {_or_cpu()}")
    raise InputError(
        f"{problem}, which CUDA {cuda_version} has dropped; whatever version nvidia-smi shows, "
        f'install into a new environment with pip install ".[gpu-cuda12]"; {_or_cpu()}'
    )


def _try(card: "Card") -> None:
    """Use the compiler and cuBLAS, which CuPy would otherwise first load in mid-run.

    The product is large enough for tensor cores, and has digits that TF32 would lose.
    """
    side = _TRIAL_SIDE
    factor, square = card.zeros(side**2, np.float32), card.zeros(side**2, np.float32)
    card.launch(_TRIAL, "trial", (1,), 1, factor)
    card.multiply(factor, factor, square, (1, side, side), side, side, (side**2, side**2))
    if not abs(card.download(square)[0] - (1 + 2**-15)) < 2**-20:
        raise DeviceError("it gave a wrong or rounded product; unset NVIDIA_TF32_OVERRIDE")


def _or_cpu() -> str:
    return f"or use {option('device', 'cpu')}"


def _gist(error: BaseException) -> str:
    lines = [
        line.strip() for line in str(error).splitlines() if any(letter.isalpha() for letter in line)
    ]
    return lines[0][:200] if lines else type(error).__name__


def _reporting(method: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Make a method raise `DeviceError` for any failure.

    The driver, the compiler, cuBLAS and the allocator each have errors of their own.
    """

    @functools.wraps(method)
    def reported(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        try:
            return method(*arguments, **keywords)
        except DeviceError:
            raise
        except Exception as error:
            _silence_failing_frees()
            raise DeviceError(
                f"the GPU failed ({_gist(error)}); any checkpoint is intact, so {repeat()} "
                "to resume"
            ) from error

    return reported


@functools.cache
def _silence_failing_frees() -> None:
    """Hide the traceback that CuPy prints for each array that it cannot free after a fault.

    Cython reports an error in a destructor through both of Python's hooks.
    """
    excepthook, unraisablehook = sys.excepthook, sys.unraisablehook

    def on_exception(kind: type[BaseException], *details: Any) -> None:
        if not kind.__module__.startswith("cupy"):
            excepthook(kind, *details)

    def on_unraisable(event: Any) -> None:
        if not event.exc_type.__module__.startswith("cupy"):
            unraisablehook(event)

    sys.excepthook, sys.unraisablehook = on_exception, on_unraisable


class Card:
    """The card that this thread drives."""

    @_reporting
    def __init__(self) -> None:
        import cupy

        self._cupy = cupy
        self._device = cupy.cuda.Device()
        self._modules: dict[Program, Any] = {}
        self._kernels: dict[tuple[Program, str], Any] = {}
        self._recording: list[Launch] | None = None
        properties = cupy.cuda.runtime.getDeviceProperties(self._device.id)
        self.name: str = properties["name"].decode()
        self.multiprocessors: int = properties["multiProcessorCount"]
        self.capability: tuple[int, int] = properties["major"], properties["minor"]
        # CuPy reads the UUID's 16 bytes as a C string, and so may run on into whatever follows.
        self.identity = self._device.pci_bus_id, properties["uuid"][:16]
        """An identifier that ranks which share the card agree on, whatever its number in each."""

    # ---- Memory

    @_reporting
    def free_bytes(self) -> int:
        self.release()
        return int(self._device.mem_info[0])

    @_reporting
    def zeros(self, size: int, dtype: DTypeLike) -> DeviceArray:
        return self._cupy.zeros(size, dtype)

    @_reporting
    def pinned(self, size: int, dtype: DTypeLike) -> NDArray[Any]:
        """A host array that the card can copy to and from at full speed.

        It is not from CuPy's pool, which would round it up to a power of two and keep it.
        """
        memory = self._cupy.cuda.PinnedMemory(max(size, 1) * np.dtype(dtype).itemsize)
        return np.frombuffer(self._cupy.cuda.PinnedMemoryPointer(memory, 0), dtype, size)

    def release(self) -> None:
        """Give the driver back the memory of dropped arrays, so that other ranks can have it."""
        self._cupy.get_default_memory_pool().free_all_blocks()

    @_reporting
    def clear(self, array: DeviceArray) -> None:
        array.fill(0)

    @_reporting
    def upload(self, values: NDArray[Any], array: DeviceArray | None = None) -> DeviceArray:
        """Copy `values` to the card, into the start of `array` or into a new array.

        Pinned `values` must stay as they are until the next wait.
        """
        if array is None:
            array = self._cupy.zeros(max(values.size, 1), values.dtype)
        if values.size:
            array[: values.size].set(values.reshape(-1))
        return array

    @_reporting
    def download(self, array: DeviceArray, out: NDArray[Any] | None = None) -> NDArray[Any]:
        """Copy `array` to the host, into a new array or into the contiguous `out`."""
        values: NDArray[Any] = array.get(out=None if out is None else out.reshape(-1))
        return values

    @_reporting
    def wait(self) -> None:
        """Wait until the card has done all that it was given."""
        self._device.synchronize()

    # ---- Work

    @_reporting
    def launch(
        self, program: Program, name: str, blocks: tuple[int, ...], threads: int, *arguments: Any
    ) -> None:
        """Launch the kernel `name` of a program.

        Arguments are device arrays, ints and floats of 8 bytes, and structs as bytes.
        A program is compiled on first use, and CuPy keeps the code on the disk.
        """
        if (program, name) not in self._kernels:
            if program not in self._modules:
                self._modules[program] = self._cupy.RawModule(
                    code=program.source, options=program.options
                )
            self._kernels[program, name] = self._modules[program].get_function(name)
        converted = tuple(map(_as_argument, arguments))
        launch = functools.partial(self._kernels[program, name], blocks, (threads,), converted)
        if self._recording is not None:
            self._recording.append(launch)
        launch()

    def record(self, action: Callable[[], object]) -> list[Launch]:
        """Do `action`, and return the launches that it has made."""
        launches: list[Launch] = []
        self._recording = launches
        try:
            action()
        finally:
            self._recording = None
        return launches

    @_reporting
    def replay(self, launches: list[Launch]) -> None:
        for launch in launches:
            launch()

    @_reporting
    def multiply(
        self,
        left: DeviceArray,
        right: DeviceArray,
        out: DeviceArray,
        shape: tuple[int, int, int],
        length: int,
        pitch: int,
        strides: tuple[int, int],
    ) -> None:
        """out[b, j, k] ← Σ_i left[b, j, i] right[b, k, i]

        `shape` is that of `out`, and i stays below `length`.

        All three are taken as arrays of real numbers. `pitch` is the stride of j and k, and
        `strides` those of b. cuBLAS is called directly, since CuPy's own products would use TF32 if
        the environment asked for it.
        """
        from cupy.cuda import cublas

        matrices, height, width = shape
        gemm = cublas.sgemmStridedBatched if out.dtype == np.float32 else cublas.dgemmStridedBatched
        one, zero = np.ones(1, out.dtype), np.zeros(1, out.dtype)
        # cuBLAS reads matrices by columns, so it is asked for the transpose: rightᵀ · left.
        gemm(
            self._device.cublas_handle,
            cublas.CUBLAS_OP_T,
            cublas.CUBLAS_OP_N,
            width,
            height,
            length,
            one.ctypes.data,
            right.data.ptr,
            pitch,
            strides[1],
            left.data.ptr,
            pitch,
            strides[0],
            zero.ctypes.data,
            out.data.ptr,
            width,
            height * width,
            matrices,
        )

    @_reporting
    def combine(
        self,
        weights: DeviceArray,
        vectors: DeviceArray,
        out: DeviceArray,
        shape: tuple[int, int, int],
        length: int,
        strides: tuple[int, int],
        adds: bool,
    ) -> None:
        """out[b, j, i] ← Σ_k weights[j, k] vectors[b, k, i]; or with `adds`, += that.

        `shape` has the ranges of b, j and k, and `length` that of i. `strides` are those of b in
        `vectors` and in `out`, which are taken as arrays of real numbers.
        """
        from cupy.cuda import cublas

        matrices, made, taken = shape
        is_single = weights.dtype == np.float32
        gemm = cublas.sgemmStridedBatched if is_single else cublas.dgemmStridedBatched
        one, kept = np.ones(1, weights.dtype), np.full(1, adds, weights.dtype)
        gemm(
            self._device.cublas_handle,
            cublas.CUBLAS_OP_N,
            cublas.CUBLAS_OP_N,
            length,
            made,
            taken,
            one.ctypes.data,
            vectors.data.ptr,
            length,
            strides[0],
            weights.data.ptr,
            taken,
            0,
            kept.ctypes.data,
            out.data.ptr,
            length,
            strides[1],
            matrices,
        )


def address(array: DeviceArray) -> int:
    """The address of a device array, for a pointer in a struct."""
    return int(array.data.ptr)


def _as_argument(argument: Any) -> Any:
    convert = _CONVERSIONS.get(type(argument))
    return convert(argument) if convert else argument
