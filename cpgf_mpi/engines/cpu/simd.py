"""Explicit SIMD for numba: `LANES` adjacent numbers as one value, with `+`, `-` and `*`.

The auto-vectoriser cannot turn one bit a site into a lane mask, and gives up on loops that read
and write one array. LLVM splits these portable vectors into whatever registers the processor has.
Nothing here checks bounds, and all of it is callable from compiled code only.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from cpgf_mpi.base.jit import Processor, local_processor

LANES = 32
"""The numbers in a SIMD value, one for each bit in a `uint32` of a mask.

In single precision they fill two AVX-512 or four AVX2 registers, which gives a running sum enough
independent chains to hide the latency of its additions.
"""

_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, dtype: Any, count: int = LANES) -> None:
        self.dtype = dtype
        self.count = count
        super().__init__(f"Lanes({dtype}, {count})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _address(context: Any, builder: Any, signature: Any, args: Any, count: int = LANES) -> Any:
    """The address of `args[0][args[1]]`, as a pointer to `count` lanes."""
    array = signature.args[0]
    first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
    return builder.bitcast(first, context.get_value_type(_Lanes(array.dtype, count)).as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(
        value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    )


def lane_mask(builder: Any, bits: Any, lanes: Any, processor: Processor) -> Any:
    """LLVM's mask for lanes of this type, from an integer with a bit for each.

    Without mask registers, every lane tests its own bit in a copy of the integer. LLVM finds that
    way by itself for x86, but for aarch64 it would move the bits into the lanes one by one.
    """
    if processor.has_lane_masks:
        used = builder.trunc(bits, ir.IntType(lanes.count))
        return builder.bitcast(used, ir.VectorType(ir.IntType(1), lanes.count))
    word = ir.IntType(64 if lanes.element == ir.DoubleType() else 32)
    words = ir.VectorType(word, lanes.count)
    first = builder.insert_element(words(None), builder.zext(bits, word), _INDEX(0))
    own_bits = words([1 << lane for lane in range(lanes.count)])
    tested = builder.and_(_shuffle(builder, first, [0] * lanes.count), own_bits)
    return builder.icmp_unsigned("==", tested, own_bits)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index : index + LANES]`, of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return _Lanes(array.dtype)(array, types.intp), emit


@intrinsic
def gather(_: Any, array: Any, index: Any, offsets: Any, first: Any) -> Any:
    """Lane i is `array[index + i + offsets[first + i]]`, of flat arrays.

    The lanes are loaded one by one, since the gather instruction of many processors is slower.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values, steps = (
            builder.gep(context.make_array(kind)(context, builder, data).data, [start])
            for kind, data, start in zip(signature.args[::2], args[::2], args[1::2], strict=True)
        )
        lanes = ir.Constant(context.get_value_type(signature.return_type), None)
        for lane in map(_INDEX, range(LANES)):
            step = builder.load(builder.gep(steps, [lane]))
            value = builder.load(builder.gep(builder.gep(values, [step]), [lane]))
            lanes = builder.insert_element(lanes, value, lane)
        return lanes

    return _Lanes(array.dtype)(array, types.intp, offsets, types.intp), emit


@intrinsic
def keep_rolled(_: Any) -> Any:
    """Stop the compiler from unrolling the loop that this is in, which only slows a short one."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=["convergent", "nounwind"])

    return types.void(), emit


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """`array[index : index + lanes] = value`, of a flat array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, value.count), align=4)

    return types.void(array, types.intp, value), emit


@intrinsic
def splat(_: Any, like: Any, number: Any) -> Any:
    """`number` in every lane, in the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(context.get_value_type(signature.return_type), None)
        return _shuffle(builder, builder.insert_element(empty, args[1], _INDEX(0)), [0] * LANES)

    return _Lanes(like.dtype)(like, like.dtype), emit


@intrinsic
def zero_lanes(_: Any, array: Any, width: Any) -> Any:
    """Zeros in the precision of `array`, in as many lanes as the tuple `width` has members.

    The length of a tuple is part of its type, so a loop is compiled for each width.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(array.dtype, len(width))(array, width), emit


@intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """`load`, for as many lanes as `like` has."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args, like.count), align=4)

    return like(array, types.intp, like), emit


@intrinsic
def splat_like(_: Any, like: Any, number: Any) -> Any:
    """`number` in as many lanes as `like` has, and in their precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(args[0], args[1], _INDEX(0))
        return _shuffle(builder, first, [0] * like.count)

    return like(like, like.dtype), emit


@intrinsic
def where(_: Any, bits: Any, if_set: Any, if_clear: Any) -> Any:
    """Lane i from `if_set` when bit i of `bits` is set, else from `if_clear`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        mask = lane_mask(builder, args[0], args[1].type, local_processor())
        return builder.select(mask, args[1], args[2])

    return if_set(types.uint32, if_set, if_clear), emit


@intrinsic
def times_i(_: Any, value: Any) -> Any:
    """i times the complex numbers whose real and imaginary parts take turns in the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = value.count
        lanes = [lane - 1 if lane % 2 else count + lane + 1 for lane in range(count)]
        picked = ir.Constant(ir.VectorType(_INDEX, count), lanes)
        return builder.shuffle_vector(args[0], builder.fneg(args[0]), picked)

    return value(value), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, added pairwise."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        partial, count = args[0], LANES
        while (count := count // 2) > 0:
            low, high = list(range(count)), list(range(count, 2 * count))
            partial = builder.fadd(
                _shuffle(builder, partial, low), _shuffle(builder, partial, high)
            )
        return builder.extract_element(partial, _INDEX(0))

    return value.dtype(value), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start bringing `array[index]` into the L2 cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, types.intp), emit


@intrinsic
def address(_: Any, array: Any, index: Any) -> Any:
    """The address of `array.flat[index]`, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(_address(context, builder, signature, args), cgutils.intp_t)

    return types.intp(array, types.intp), emit


@intrinsic
def call(_: Any, function: Any, arguments: Any) -> Any:
    """Run the machine code at an address, with a tuple of numbers for its arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        values = cgutils.unpack_tuple(builder, args[1])
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)

    return types.void(types.intp, arguments), emit


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            # Allows fused multiply-add.
            return getattr(builder, instruction)(*args, flags=["contract"])

        return left(left, right), emit

    @overload(operation)
    def _for_lanes(left, right):  # type: ignore[no-untyped-def]  # numba compares annotations
        if isinstance(left, _Lanes) and left == right:
            return lambda left, right: apply(left, right)
        return None


for _operations, _instruction in [
    ((operator.add, operator.iadd), "fadd"),
    ((operator.sub, operator.isub), "fsub"),
    ((operator.mul,), "fmul"),
]:
    for _operation in _operations:
        _define(_operation, _instruction)
