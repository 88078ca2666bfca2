"""The loop of a sweep, in LLVM's IR.

numba would take several times as long to compile it from Python, and vectorises neither a formula
that iterates nor parameters that may or may not be arrays.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils

from proxserve.core.numerics.sweeps.instructions import DOUBLE, INTEGER, Vectors
from proxserve.core.numerics.sweeps.tracing import Instruction

# Entries at a time: 8 fill the widest register. A polynomial or an iteration is a long chain of
# dependent steps, and keeps a processor busy only on several registers.
_LANES, _LANES_OF_A_CHAIN = 8, 32
# Entries whose terms are summed apart, so that a million lose no more digits than a thousand.
_BLOCK = 2048
_TRUTH = ir.IntType(1)


class Program(NamedTuple):
    instructions: Sequence[Instruction]
    parts: list[int]
    """Where in them the result is: one number, or a real and an imaginary part."""
    terms: list[int]
    doubtful: int
    parameters: int
    screen: Sequence[Instruction]
    """From one parameter to whether it makes an entry doubtful, which is the last result."""


def loop_type(parameters: int) -> Any:
    """Takes x, the totals, v and the parameters, each as an address and a size."""
    return ir.FunctionType(_TRUTH, [DOUBLE.as_pointer(), INTEGER] * (3 + parameters))


class Loop:
    """Writes a function of `loop_type`, which returns whether it doubted no entry."""

    def __init__(self, function: Any, program: Program) -> None:
        # Vectors that are kept on the stack would straddle cache lines. llvmlite lacks the name.
        set.add(function.attributes, '"stackrealign"')
        self._program, self._builder = program, ir.IRBuilder(function.append_basic_block())
        is_chain = any(step.operation in ("multiply_add", "label") for step in program.instructions)
        self._to = Vectors(self._builder, _LANES_OF_A_CHAIN if is_chain else _LANES)
        arrays = zip(function.args[::2], function.args[1::2], strict=True)
        (self._x, numbers), (self._totals, totals), (self._v, _), *self._parameters = arrays
        self._points = self._builder.udiv(totals, INTEGER(len(program.terms)))
        self._width = INTEGER(len(program.parts))
        self._size = self._builder.udiv(numbers, self._builder.mul(self._points, self._width))

    def write(self) -> None:
        b, to, zero = self._builder, self._to, INTEGER(0)
        self._numbers = [to.splat(b.load(address)) for address, _ in self._parameters]
        self._run, self._barred = INTEGER(_BLOCK), to.no_lanes()
        for number, (_, count) in zip(self._numbers, self._parameters, strict=True):
            is_array = b.icmp_signed(">", count, INTEGER(1))
            self._run = b.select(is_array, INTEGER(to.lanes), self._run)
            self._barred = b.select(is_array, self._barred, self._screened(self._barred, number))
        self._doubted = cgutils.alloca_once_value(b, to.no_lanes())
        with self._range(zero, self._points, INTEGER(1)) as point:
            totals = self._point(b.mul(point, self._size))
            for row, total in enumerate(totals):
                reduction = "vector.reduce.fadd", DOUBLE, DOUBLE(0.0), b.load(total)
                address = b.gep(self._totals, [b.add(b.mul(INTEGER(row), self._points), point)])
                b.store(to.intrinsic(*reduction, fastmath=("reassoc",)), address)
        b.ret(b.not_(to.any(b.load(self._doubted))))

    def _point(self, first: Any) -> list[Any]:
        """The sums of the point at `first`. What is left of whole vectors is a block of its own."""
        b, lanes, totals = self._builder, INTEGER(self._to.lanes), self._zeros()
        counter, top = cgutils.alloca_once_value(b, INTEGER(0)), self._to.label()
        left = b.sub(self._size, start := b.load(counter))
        whole = self._least(b.and_(left, b.neg(lanes)), INTEGER(_BLOCK))
        stop = b.add(start, b.select(b.icmp_signed("<", left, lanes), left, whole))
        self._add(totals, self._block(first, start, stop))
        b.store(stop, counter)
        self._to.jump_if(b.icmp_signed("<", stop, self._size), top)
        return totals

    def _block(self, first: Any, start: Any, stop: Any) -> list[Any]:
        """The sums of one block, which is one run, or a run for each vector if there are arrays.

        A run reads the parameters once, so LLVM takes the arithmetic on them alone out of the
        innermost loop.
        """
        b, to, totals = self._builder, self._to, self._zeros()
        count = b.sub(stop, start)
        length, exists = self._least(count, self._run), self._first(count)
        # Masks are slow to combine, so padding passes for doubted until the block ends.
        left_out = b.or_(self._barred, b.not_(exists))
        doubted = cgutils.alloca_once_value(b, to.no_lanes())
        with self._range(start, stop, length) as run:
            parameters, barred = self._read(first, run, count, left_out)
            with self._range(run, b.add(run, length), INTEGER(to.lanes)) as i:
                terms, doubtful = self._entries(b.add(first, i), count, parameters, barred)
                self._add(totals, terms)
                b.store(b.or_(b.load(doubted), doubtful), doubted)
        b.store(b.or_(b.load(self._doubted), b.and_(b.load(doubted), exists)), self._doubted)
        return [b.load(total) for total in totals]

    def _zeros(self) -> list[Any]:
        zero = self._to.constant(0.0)
        return [cgutils.alloca_once_value(self._builder, zero) for _ in self._program.terms]

    def _add(self, totals: list[Any], terms: list[Any]) -> None:
        for total, term in zip(totals, terms, strict=True):
            self._builder.store(self._builder.fadd(self._builder.load(total), term), total)

    def _least(self, a: Any, b: Any) -> Any:
        return self._builder.select(self._builder.icmp_signed("<", a, b), a, b)

    @contextmanager
    def _range(self, start: Any, stop: Any, step: Any) -> Iterator[Any]:
        """It runs at least once, which leaves LLVM fewer cases to compile."""
        b = self._builder
        counter = cgutils.alloca_once_value(b, start)
        top = self._to.label()
        yield (index := b.load(counter))
        b.store(following := b.add(index, step), counter)
        self._to.jump_if(b.icmp_signed("<", following, stop), top)

    def _screened(self, barred: Any, parameter: Any) -> Any:
        return self._builder.or_(barred, self._to.run(self._program.screen, [parameter])[-1])

    def _read(self, first: Any, start: Any, left: Any, left_out: Any) -> tuple[Any, Any]:
        """The parameters from `start` on, in the point at `first`, and which entries they bar."""
        b = self._builder
        barred = cgutils.alloca_once_value(b, left_out)
        vectors = [cgutils.alloca_once_value(b, number) for number in self._numbers]
        for (address, count), vector in zip(self._parameters, vectors, strict=True):
            with b.if_then(b.icmp_signed(">", count, INTEGER(1))):
                is_shared = b.icmp_signed("==", count, self._size)
                place = b.select(is_shared, start, b.add(first, start))
                read = self._load(b.gep(address, [place]), left)
                b.store(read, vector)
                b.store(self._screened(b.load(barred), read), barred)
        return [b.load(vector) for vector in vectors], b.load(barred)

    def _entries(self, place: Any, left: Any, parameters: Any, barred: Any) -> tuple[Any, Any]:
        """Write a vector of x, of which `left` entries may exist. Give its terms and doubts."""
        b, to, program = self._builder, self._to, self._program
        width, lanes = len(program.parts), to.lanes
        place, numbers = b.mul(place, self._width), b.mul(left, self._width)
        pieces = [
            (b.add(place, INTEGER(skipped)), b.sub(numbers, INTEGER(skipped)))
            for skipped in range(0, width * lanes, lanes)
        ]
        read = [self._load(b.gep(self._v, [start]), count) for start, count in pieces]
        v = [to.shuffled(read[0], read[-1], range(k, width * lanes, width)) for k in range(width)]
        results = to.run(program.instructions, v + parameters)
        doubtful = b.or_(results[program.doubtful], barred)
        x = [b.select(doubtful, to.constant(math.nan), results[part]) for part in program.parts]
        order = [k * lanes + lane for lane in range(lanes) for k in range(width)]
        for k, (start, count) in enumerate(pieces):
            vector = to.shuffled(x[0], x[-1], order[k * lanes : (k + 1) * lanes])
            self._store(vector, b.gep(self._x, [start]), count)
        terms = [b.select(doubtful, to.constant(0.0), results[term]) for term in program.terms]
        return terms, doubtful

    def _first(self, count: Any) -> Any:
        numbers = ir.Constant(self._to.integers, list(range(self._to.lanes)))
        return self._builder.icmp_signed("<", numbers, self._to.splat(count))

    def _whole_or_not(self, count: Any) -> Any:
        """Only the end of a point takes masked instructions, which some processors lack."""
        is_whole = self._builder.icmp_signed(">=", count, INTEGER(self._to.lanes))
        return self._builder.if_else(is_whole, likely=True)

    def _load(self, address: Any, count: Any) -> Any:
        """At most `count` numbers, padded with ones."""
        b, to = self._builder, self._to
        address = b.bitcast(address, to.numbers.as_pointer())
        vector = cgutils.alloca_once(b, to.numbers)
        with self._whole_or_not(count) as (whole, part):
            with whole:
                b.store(b.load(address, align=8), vector)
            with part:
                masking = ir.IntType(32)(8), self._first(count), to.constant(1.0)
                b.store(to.intrinsic("masked.load", to.numbers, address, *masking), vector)
        return b.load(vector)

    def _store(self, vector: Any, address: Any, count: Any) -> None:
        b, to = self._builder, self._to
        address = b.bitcast(address, to.numbers.as_pointer())
        with self._whole_or_not(count) as (whole, part):
            with whole:
                b.store(vector, address, align=8)
            with part:
                masking = ir.IntType(32)(8), self._first(count)
                to.intrinsic("masked.store", ir.VoidType(), vector, address, *masking)
