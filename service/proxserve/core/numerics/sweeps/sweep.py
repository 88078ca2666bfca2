"""One compiled pass over a batch, which applies a formula to each entry and sums terms of it."""

import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable

from proxserve.core.arrays import Array, Shape, rows
from proxserve.core.numerics.fingerprints import file_digest
from proxserve.core.numerics.kernels import BOOL, F8, I8, kernel, reads, writes
from proxserve.core.numerics.sweeps import elementary, instructions, loop  # noqa: F401 (its rules)
from proxserve.core.numerics.sweeps.tracing import Trace

# A product of seven such numbers neither overflows nor underflows.
_SMALL, _LARGE = 1e-40, 1e40

_PROGRAMS: dict[int, loop.Program] = {}


def is_extreme(x: Any) -> Any:
    """Whether it is neither 0 nor of a moderate size. A comparison costs more than a product."""
    size = np.abs(x)
    return ~(size <= np.minimum(size * (1 / _SMALL) * size, _LARGE))


class Sweep:
    """`formula(v, *parameters) -> (x, *terms)`, compiled for a number of parameters.

    With `pairs` the entries are complex, and the formula has v and x as a real and an imaginary
    part. With `moderate`, it doubts each entry at which a parameter `is_extreme`.
    """

    def __init__(
        self,
        formula: Callable[..., Any],
        parameters: int,
        *,
        pairs: bool = False,
        moderate: bool = False,
    ) -> None:
        trace, screen, width = Trace(), Trace(), 1 + pairs
        inputs = [trace.input(number) for number in range(width + parameters)]
        x, *terms = formula(inputs[:2] if pairs else inputs[0], *inputs[width:])
        parts = x if pairs else [x]
        if moderate:
            is_extreme(screen.input(0))
        results = [part.position for part in parts], [term.position for term in terms]
        program = loop.Program(
            trace.instructions, *results, trace.doubtful.position, parameters, screen.instructions
        )
        self._address, self._call = cache(_compiled(program)), _caller(parameters)
        self._formula, self._pairs, self._terms = formula, pairs, len(terms)
        self.iterates = any(operation == "label" for operation, _ in trace.instructions)

    def __call__(self, v: Array, *parameters: Array) -> tuple[Array, Array, bool]:
        """x, the totals and whether it doubted no entry. The parameters broadcast to the batch v.

        x is NaN at a doubted entry. The totals sum the others: by term, and then by point.
        """
        x, totals = np.empty(v.shape, v.dtype), np.zeros(self._terms * len(v))
        arrays = [x.ravel(), totals, v.ravel()]
        if self._pairs:
            arrays = [array.view(np.float64) for array in arrays]
        for p in parameters:
            arrays.append(p.ravel() if p.size == 1 else _spread(p, v.shape))
        return x, totals, not x.size or self._call(self._address(), tuple(arrays))

    def or_numpy(self, v: Array, *parameters: Array | float) -> tuple[Array, Array]:
        """x and a row of totals for each term, by the formula itself if the loop doubts any."""
        arrays = [np.asarray(p, dtype=np.float64) for p in parameters]
        x, totals, is_whole = self(v, *arrays)
        if is_whole:
            return x, totals.reshape(self._terms, -1)
        x, *terms = self._formula(v, *arrays)
        return x, np.array([rows(term).sum(axis=1) for term in terms])


def _spread(parameter: Array, batch: Shape) -> Array:
    """Flat, with a number for each entry of one point if they share it, and else of the batch."""
    is_shared = parameter.ndim < len(batch) or len(parameter) == 1
    shape = (1, *batch[1:]) if is_shared else batch
    if parameter.shape not in (shape, shape[is_shared:]):
        parameter = np.broadcast_to(parameter, shape)
    return parameter.ravel()


def _compiled(program: loop.Program) -> Callable[[], int]:
    """A kernel that holds the loop and gives its address.

    numba takes longer over a kernel's array arguments than over the loop, so `_caller` has those.
    """
    described = repr((program, file_digest(instructions.__file__), file_digest(loop.__file__)))
    key = int(hashlib.sha256(described.encode()).hexdigest()[:15], 16)  # it names the cache too
    _PROGRAMS[key] = program

    def address() -> int:
        return _address_of(key)

    return kernel(I8())(address)


@cache
def _caller(parameters: int) -> Callable[..., bool]:
    def call(address: int, arrays: tuple[Array, ...]) -> bool:
        return _call(address, arrays)

    arrays = writes(F8), writes(F8), *[reads(F8)] * (1 + parameters)
    return kernel(BOOL(I8, types.Tuple(arrays)))(call)


def _address_of(key: int) -> int:
    raise NotImplementedError("only a kernel can call it")


def _call(address: int, arrays: tuple[Array, ...]) -> bool:
    raise NotImplementedError("only a kernel can call it")


def _write_address_of(context: Any, builder: Any, signature: Any, _: Any) -> Any:
    program = _PROGRAMS[key := signature.args[0].literal_value]
    function = ir.Function(builder.module, loop.loop_type(program.parameters), f"sweep_{key}")
    function.linkage = "internal"
    loop.Loop(function, program).write()
    return builder.ptrtoint(function, instructions.INTEGER)


def _write_call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (address, packed), kinds, operands = arguments, signature.args[1], []
    for kind, fields in zip(kinds, cgutils.unpack_tuple(builder, packed), strict=True):
        array = context.make_array(kind)(context, builder, fields)
        operands += [array.data, array.nitems]
    pointer = loop.loop_type(len(kinds) - 3).as_pointer()
    return builder.call(builder.inttoptr(address, pointer), operands)


type_callable(_address_of)(
    lambda _: lambda key: I8 if isinstance(key, types.IntegerLiteral) else None
)
type_callable(_call)(lambda _: lambda address, arrays: BOOL)
lower_builtin(_address_of, types.IntegerLiteral)(_write_address_of)
lower_builtin(_call, I8, types.BaseTuple)(_write_call)
