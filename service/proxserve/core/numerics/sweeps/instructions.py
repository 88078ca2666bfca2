"""Each recorded operation as LLVM instructions on vectors, which LLVM fits to the processor.

None is reordered or fused but `multiply_add`, so a formula rounds as it does in numpy.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from proxserve.core.numerics.sweeps.tracing import Instruction

DOUBLE, INTEGER = ir.DoubleType(), ir.IntType(64)
_MANTISSA_BITS, _BIAS = 52, 1023
# Adding this to a number's bits carries into its exponent from a mantissa of sqrt(2) on.
_CARRY = (_BIAS << _MANTISSA_BITS) - struct.unpack("q", struct.pack("d", math.sqrt(0.5)))[0]


class Vectors:
    """An IR builder for vectors of `lanes` entries."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes
        self.numbers, self.integers = ir.VectorType(DOUBLE, lanes), ir.VectorType(INTEGER, lanes)

    def constant(self, number: float) -> Any:
        kind = self.numbers if isinstance(number, float) else self.integers
        return ir.Constant(kind, [kind.element(number)] * self.lanes)

    def shuffled(self, first: Any, second: Any, order: Sequence[int]) -> Any:
        places = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), list(order))
        return self.builder.shuffle_vector(first, second, places)

    def splat(self, scalar: Any) -> Any:
        empty = ir.Constant(ir.VectorType(scalar.type, self.lanes), ir.Undefined)
        first = self.builder.insert_element(empty, scalar, INTEGER(0))
        return self.shuffled(first, empty, [0] * self.lanes)

    def intrinsic(self, name: str, returns: Any, *operands: Any, **options: Any) -> Any:
        kind = ir.FunctionType(returns, [operand.type for operand in operands])
        name = f"llvm.{name}.v{self.lanes}f64"
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, operands, **options)

    def any(self, mask: Any) -> Any:
        bits = self.builder.bitcast(mask, ir.IntType(self.lanes))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def no_lanes(self) -> Any:
        return ir.Constant(ir.VectorType(ir.IntType(1), self.lanes), None)

    def label(self) -> Any:
        block = self.builder.append_basic_block()
        self.builder.branch(block)
        self.builder.position_at_end(block)
        return block

    def jump_if(self, condition: Any, label: Any) -> None:
        onward = self.builder.append_basic_block()
        self.builder.cbranch(condition, label, onward)
        self.builder.position_at_end(onward)

    def on_bits(self, x: Any, *operations: tuple[str, int]) -> Any:
        bits = self.builder.bitcast(x, self.integers)
        for name, operand in operations:
            bits = getattr(self.builder, name)(bits, self.constant(operand))
        return self.builder.bitcast(bits, self.numbers)

    def run(self, instructions: Sequence[Instruction], inputs: Sequence[Any]) -> list[Any]:
        """The result of each instruction."""
        results: list[Any] = []
        for operation, arguments in instructions:
            if operation == "input":
                results.append(inputs[arguments[0]])
            elif operation == "constant":
                results.append(self.constant(float.fromhex(arguments[0])))
            else:
                results.append(OPERATIONS[operation](self, *(results[i] for i in arguments)))
        return results


def _two_to(to: Vectors, k: Any) -> Any:
    """For a whole k from -1022 to 1023. Adding 2^52 moves a whole number to the last bits."""
    return to.on_bits(to.builder.fadd(k, to.constant(2.0**52 + _BIAS)), ("shl", _MANTISSA_BITS))


def _exponent(to: Vectors, x: Any) -> Any:
    """k of a positive normal x = 2^k m, where m is within a factor of sqrt(2) of 1."""
    whole = ("or_", (_BIAS + 52) << _MANTISSA_BITS)  # the reverse of `_two_to`
    raised = to.on_bits(x, ("add", _CARRY), ("lshr", _MANTISSA_BITS), whole)
    return to.builder.fsub(raised, to.constant(2.0**52 + _BIAS))


def _mantissa(to: Vectors, x: Any) -> Any:
    """That m."""
    least = (_BIAS << _MANTISSA_BITS) - _CARRY
    return to.on_bits(x, ("add", _CARRY), ("and_", 2**_MANTISSA_BITS - 1), ("add", least))


def _built(method: str, *first: str) -> Callable[..., Any]:
    return lambda to, *operands: getattr(to.builder, method)(*first, *operands)


def _called(name: str) -> Callable[..., Any]:
    return lambda to, *operands: to.intrinsic(name, to.numbers, *operands)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "add": _built("fadd"),
    "subtract": _built("fsub"),
    "multiply": _built("fmul"),
    "divide": _built("fdiv"),
    "negative": _built("fneg"),
    "absolute": _called("fabs"),
    "sqrt": _called("sqrt"),
    "copysign": _called("copysign"),
    "multiply_add": _called("fmuladd"),
    "less": _built("fcmp_ordered", "<"),
    "less_equal": _built("fcmp_ordered", "<="),
    "greater": _built("fcmp_ordered", ">"),
    "greater_equal": _built("fcmp_ordered", ">="),
    "equal": _built("fcmp_ordered", "=="),
    "not_equal": _built("fcmp_unordered", "!="),
    "bitwise_and": _built("and_"),
    "bitwise_or": _built("or_"),
    "invert": _built("not_"),
    "where": _built("select"),
    "two_to": _two_to,
    "exponent": _exponent,
    "mantissa": _mantissa,
    "cell": lambda to, initial: cgutils.alloca_once_value(to.builder, initial),
    "read": _built("load"),
    "write": lambda to, cell, x: to.builder.store(x, cell),
    "label": Vectors.label,
    "jump_if_any": lambda to, mask, label: to.jump_if(to.any(mask), label),
}
