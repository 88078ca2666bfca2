"""A stand-in for an array, which records the arithmetic that a numpy formula does on it.

A formula may use operators, `np.where`, `np.clip` and the functions in `RULES`. It may branch on
the dtype, but not on the entries.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

_STATEFUL = ("cell", "read", "write", "label", "jump_if_any")


class Instruction(NamedTuple):
    operation: str
    """A key of `OPERATIONS` in `instructions.py`, or else "input" or "constant"."""
    arguments: tuple[Any, ...]
    """The positions of earlier instructions. For those two, a number and a float's `hex`."""


class Trace:
    def __init__(self) -> None:
        self.instructions: list[Instruction] = []
        self._positions: dict[Instruction, int] = {}
        self.doubtful = self.constant(0.0) > 0
        """The entries whose results are not to be used."""

    def _append(self, operation: str, *arguments: Any) -> "Traced":
        """An instruction that has been recorded already is used again, if it is pure."""
        instruction = Instruction(operation, arguments)
        if operation in _STATEFUL or instruction not in self._positions:
            self._positions[instruction] = len(self.instructions)
            self.instructions.append(instruction)
        return Traced(self, self._positions[instruction])

    def input(self, number: int) -> "Traced":
        return self._append("input", number)

    def constant(self, number: float) -> "Traced":
        return self._append("constant", float(number).hex())

    def record(self, operation: str, *operands: Any) -> "Traced":
        traced = [x if isinstance(x, Traced) else self.constant(x) for x in operands]
        return self._append(operation, *(x.position for x in traced))

    def doubt(self, where: Any) -> None:
        self.doubtful = self.doubtful | where

    @contextmanager
    def repeated(self, **initial: Any) -> Iterator[dict[str, Any]]:
        """Run the block once, and again while its `state["again"]` holds for any entry of a vector.

        The block reads and replaces the state, whose last values remain after it.
        """
        cells = {name: self.record("cell", number) for name, number in initial.items()}
        start = self.record("label")
        state = {name: self.record("read", cell) for name, cell in cells.items()}
        yield state
        for name, cell in cells.items():
            self.record("write", cell, state[name])
        self.record("jump_if_any", state["again"], start)


class Traced(NDArrayOperatorsMixin):
    """A real number or a truth value for each entry."""

    dtype = np.dtype(np.float64)

    def __init__(self, trace: Trace, position: int) -> None:
        self.trace, self.position = trace, position

    def __array_ufunc__(self, function: Any, method: str, *operands: Any, **options: Any) -> Any:
        if function not in RULES or method != "__call__" or options:
            raise TypeError(f"np.{function.__name__} cannot be traced in this form")
        return RULES[function](*operands)

    def __array_function__(self, function: Any, _: Any, operands: Any, options: Any) -> Any:
        return self.__array_ufunc__(function, "__call__", *operands, **options)

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise TypeError("a traced formula cannot convert its entries to an array")

    def __bool__(self) -> bool:
        raise TypeError("a traced formula cannot branch on its entries; use np.where")

    def astype(self, dtype: type[np.float64]) -> Self:
        return self

    def conj(self) -> Self:
        return self

    @property
    def real(self) -> Self:
        return self


def primitive(operation: str) -> Callable[..., Any]:
    """The function that records one operation, of whose operands at least one is traced."""

    def record(*operands: Any) -> Traced:
        trace = next(x.trace for x in operands if isinstance(x, Traced))
        return trace.record(operation, *operands)

    return record


_PRIMITIVES = (
    *(np.add, np.subtract, np.multiply, np.divide, np.negative, np.absolute, np.sqrt, np.copysign),
    *(np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal),
    *(np.bitwise_and, np.bitwise_or, np.invert, np.where),
)
RULES: dict[Any, Callable[..., Any]] = {
    **{function: primitive(function.__name__) for function in _PRIMITIVES},
    # Each is one instruction, which passes on a NaN in its first operand only.
    np.maximum: lambda a, b: np.where(a < b, b, a),
    np.minimum: lambda a, b: np.where(a > b, b, a),
    np.clip: lambda x, lower, upper: np.minimum(np.maximum(x, lower), upper),
}
"""How each numpy function is recorded. `elementary` adds its own."""
