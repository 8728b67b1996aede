"""Rounds subnormal numbers to zero while a compiled loop runs.

A vector that starts on one site has tails that decay through the numbers below 1e-38, or 1e-308
in double precision. They are far beneath the rounding of any result, but Intel's cores take many
times longer over them. The mode belongs to a thread, and a loop puts back the one that it found,
so the user's own arithmetic never sees it. Only x86 is switched.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

CAN_FLUSH = binding.get_process_triple().startswith("x86_64")

_MODE = ir.IntType(32)
_FLUSH_TO_ZERO = _MODE(1 << 15)
"""The flush-to-zero bit of the register MXCSR."""


def _move_mode(builder: Any, instruction: str, place: Any) -> None:
    """Move the floating-point mode between MXCSR and a place in memory."""
    if CAN_FLUSH:
        kind = ir.FunctionType(ir.VoidType(), [place.type])
        name = f"llvm.x86.sse.{instruction}"
        builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [place])


@intrinsic
def flush_subnormals(_: Any) -> Any:
    """Start rounding subnormals to zero. Returns the mode that was in force, for `restore_mode`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = cgutils.alloca_once_value(builder, _MODE(0))
        _move_mode(builder, "stmxcsr", place)
        before = builder.load(place)
        builder.store(builder.or_(before, _FLUSH_TO_ZERO), place)
        _move_mode(builder, "ldmxcsr", place)
        return before

    return types.uint32(), emit


@intrinsic
def restore_mode(_: Any, mode: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _move_mode(builder, "ldmxcsr", cgutils.alloca_once_value(builder, args[0]))

    return types.void(types.uint32), emit
