"""Writes a function on SIMD lanes in LLVM's language, and compiles it for this processor.

numba would take seconds to infer the types of such code, and LLVM alone compiles it in
milliseconds. So nothing of it is kept on disk.
"""

import contextlib
import functools
import secrets
from collections.abc import Iterator, Sequence
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock

from cpgf_mpi.base.jit import Processor
from cpgf_mpi.engines.cpu.simd import lane_mask

Value = Any
"""An LLVM value: a number, an address or some lanes."""

INDEX, DOUBLE = ir.IntType(64), ir.DoubleType()
_BYTE, _LANE = ir.IntType(8), ir.IntType(32)


@functools.cache
def _compiler(processor: Processor) -> tuple[Any, Any]:
    """LLVM's target machine, and the engine that holds all code for as long as the process runs."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(processor.name, processor.features, opt=2, jit=True)
    return machine, binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


class Writer:
    """A function that is being written. Its arguments are `integers` and then `doubles`.

    An address is an integer too. Nothing checks bounds.
    """

    def __init__(
        self, processor: Processor, itemsize: int, lanes: int, integers: int, doubles: int
    ) -> None:
        self.lanes = lanes
        self._processor, self._itemsize = processor, itemsize
        self._number = ir.FloatType() if itemsize == 4 else DOUBLE
        self._lanes = ir.VectorType(self._number, lanes)
        self.zero = ir.Constant(self._lanes, None)
        signature = ir.FunctionType(ir.VoidType(), [INDEX] * integers + [DOUBLE] * doubles)
        self._function = ir.Function(ir.Module(), signature, f"line_{secrets.token_hex(8)}")
        self._function.attributes.add("nounwind")
        self.arguments = self._function.args
        self.builder = ir.IRBuilder(self._function.append_basic_block())

    def compile(self, machine: Any) -> Any:
        """End the function, and return its module as made ready for LLVM's target `machine`."""
        self.builder.ret_void()
        module = binding.parse_assembly(str(self._function.module))
        passes = binding.create_new_module_pass_manager()
        passes.add_sroa_pass()  # puts the variables in registers
        passes.run(module, binding.create_pass_builder(machine, binding.PipelineTuningOptions()))
        return module

    def link(self) -> int:
        """End the function, and return the address of its code for this process."""
        with global_compiler_lock:  # or two threads could each make an engine, and one be freed
            machine, engine = _compiler(self._processor)
            engine.add_module(self.compile(machine))
            engine.finalize_object()
            return int(engine.get_function_address(self._function.name))

    # ---- Control

    @contextlib.contextmanager
    def loop(self, count: Value) -> Iterator[Value]:
        """`for index in range(count)`"""
        with cgutils.for_range(self.builder, count, intp=INDEX) as loop:
            yield loop.index

    def unless_all_set(self, bits: Value) -> contextlib.AbstractContextManager[Any]:
        """A branch for when any of `bits` is clear, marked as seldom taken."""
        return self.builder.if_then(self.builder.icmp_signed("!=", bits, bits.type(-1)), False)  # type: ignore[no-any-return]

    def variable(self, first: Value) -> Value:
        """A place that `get` reads and `set` writes."""
        return cgutils.alloca_once_value(self.builder, first)

    def get(self, variable: Value) -> Value:
        return self.builder.load(variable)

    def set(self, variable: Value, value: Value) -> None:
        self.builder.store(value, variable)

    # ---- Memory

    def integer(self, address: Value, index: Value) -> Value:
        """An entry of an array of int64."""
        return self.builder.load(self._pointer(address, INDEX, index, INDEX))

    def number(self, address: Value, index: Value) -> Value:
        return self.builder.load(self._pointer(address, self._number, index, self._number))

    def load(self, address: Value, index: Value) -> Value:
        """Load the lanes that start at entry `index` of an array."""
        return self.builder.load(self._pointer(address, self._number, index, self._lanes), align=4)

    def store(self, address: Value, index: Value, lanes: Value) -> None:
        self.builder.store(lanes, self._pointer(address, self._number, index, self._lanes), align=4)

    def bits(self, address: Value, index: Value) -> Value:
        """A bit for each lane, from byte `index` of a mask on."""
        pointer = self._pointer(address, _BYTE, index, ir.IntType(self.lanes))
        return self.builder.load(pointer, align=1)

    def beyond(self, address: Value, index: Value) -> Value:
        """The address of an entry of an array."""
        return self.builder.add(address, self.builder.mul(index, INDEX(self._itemsize)))

    def _pointer(self, address: Value, entry: Any, index: Value, kind: Any) -> Value:
        first = self.builder.inttoptr(address, entry.as_pointer())
        return self.builder.bitcast(self.builder.gep(first, [index]), kind.as_pointer())

    # ---- Arithmetic. A product and a sum may be fused.

    def add(self, left: Value, right: Value) -> Value:
        return self.builder.fadd(left, right, flags=["contract"])

    def times(self, left: Value, right: Value) -> Value:
        return self.builder.fmul(left, right, flags=["contract"])

    def minus(self, value: Value) -> Value:
        return self.builder.fneg(value)

    def rounded(self, double: Value) -> Value:
        """A double, rounded to the precision of the lanes."""
        return double if self._number is DOUBLE else self.builder.fptrunc(double, self._number)

    def splat(self, number: Value) -> Value:
        """A number in every lane."""
        first = self.builder.insert_element(self.zero, number, _LANE(0))
        return self._pick(first, [0] * self.lanes)

    def shifted(self, low: Value, high: Value, by: int) -> Value:
        """The lanes from number `by` on, of two values that are laid end to end.

        For AVX-512, LLVM would choose a permutation that needs a copy and a register of indices.
        """
        if self._processor.has_lane_masks and self.lanes * self._itemsize == 64:
            kind = ir.FunctionType(self._lanes, [self._lanes, self._lanes])
            text = f"valignd $${by * self._itemsize // 4}, $1, $2, $0"
            return self.builder.asm(kind, text, "=v,v,v", [low, high], side_effect=False)
        picked = ir.Constant(ir.VectorType(_LANE, self.lanes), list(range(by, by + self.lanes)))
        return self.builder.shuffle_vector(low, high, picked)

    def where(self, bits: Value, if_set: Value, if_clear: Value) -> Value:
        mask = lane_mask(self.builder, bits, if_set.type, self._processor)
        return self.builder.select(mask, if_set, if_clear)

    def zero_unless(self, bits: Value, values: Sequence[Value]) -> list[Value]:
        """Clear the lanes whose bit is not set, which are few.

        Without lane masks, clearing costs almost as much as a step, so a branch skips it.
        """
        if self._processor.has_lane_masks:
            return [self.where(bits, value, self.zero) for value in values]
        kept = [self.variable(value) for value in values]
        with self.unless_all_set(bits):
            for variable, value in zip(kept, values, strict=True):
                self.set(variable, self.where(bits, value, self.zero))
        return [self.get(variable) for variable in kept]

    def add_totals(self, address: Value, first: int, lanes: Value, count: int) -> None:
        """Add lane i into the double number `first` + i % `count` at an address."""
        left = self.lanes
        while left > count:
            left //= 2
            low, high = range(left), range(left, 2 * left)
            lanes = self.add(self._pick(lanes, low), self._pick(lanes, high))
        doubles = ir.VectorType(DOUBLE, count)
        if self._number is not DOUBLE:
            lanes = self.builder.fpext(lanes, doubles)
        pointer = self._pointer(address, DOUBLE, INDEX(first), doubles)
        self.builder.store(self.add(self.builder.load(pointer, align=8), lanes), pointer, align=8)

    def _pick(self, value: Value, lanes: Sequence[int]) -> Value:
        numbers = ir.Constant(ir.VectorType(_LANE, len(lanes)), list(lanes))
        return self.builder.shuffle_vector(value, value, numbers)
