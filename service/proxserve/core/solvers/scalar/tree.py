"""A formula as a tree whose branches may be shared, and its evaluation in extended precision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxserve.core.arrays import Array

WIDE: Any = np.longdouble
LIMITS = np.finfo(WIDE)
ROUNDING = 4 * float(LIMITS.eps)
"""The error of the C library's functions, which is a few units in the last place at most."""

# Entries times nodes in one evaluation, which bounds its memory to 32 MiB.
_MOST_NUMBERS = 2**21


def _power(a: Array, b: Array) -> Array:
    """Products and a root give the usual exponents, several times faster than the library."""
    if np.ndim(b) or not (abs(b) <= 8 and b % 0.5 == 0):
        return np.asarray(np.power(a, b))
    result = np.sqrt(a) if b % 1 else np.ones_like(a)
    for _ in range(int(abs(b))):
        result = result * a
    return result if b >= 0 else 1 / result


def _log_cosh(a: Array) -> Array:
    near_zero = np.log1p(2 * np.sinh(a / 2) ** 2)
    far = np.logaddexp(a, -a) - np.log(WIDE(2))
    return np.asarray(np.where(np.abs(a) < 1, near_zero, far))


def _leads(gap: Array, gap_slope: Array, side: Array) -> Array:
    """1 where the gap is positive, or is about to be as x moves to that side."""
    return np.asarray(np.where(gap == 0, side * gap_slope, gap) > 0, dtype=WIDE)


def _choose(first: Array, a: Array, b: Array) -> Array:
    return np.where(first > 0.5, a, b)


OPERATIONS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": _power,
    "negative": np.negative,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "log1p": np.log1p,
    "sqrt": np.sqrt,
    "cosh": np.cosh,
    "tanh": np.tanh,
    "atan": np.arctan,
    "sin": np.sin,
    "cos": np.cos,
    "min": np.minimum,
    "max": np.maximum,
    # The rest appear only in derivatives and in rewritten formulas.
    "expm1": np.expm1,
    "sinh": np.sinh,
    "sigmoid": lambda a: 1 / (1 + np.exp(-a)),
    "logaddexp": np.logaddexp,
    "logcosh": _log_cosh,
    "leads": _leads,
    "choose": _choose,
}


@dataclass(frozen=True, eq=False, slots=True, repr=False)
class Node:
    """An operation on other nodes, or a leaf: `x`, `side` or a `number`."""

    operation: str
    operands: tuple["Node", ...] = ()
    number: Any = None

    def equals(self, number: float) -> bool:
        return self.number is not None and bool(self.number == number)


X = Node("x")
SIDE = Node("side")
"""1 or -1: whether a derivative at a kink is taken from the right or from the left."""


def constant(number: Any) -> Node:
    return Node("number", number=WIDE(number))


def apply(operation: str, *operands: Node) -> Node:
    """The operation on those operands, worked out now if they are all numbers."""
    if any(operand.number is None for operand in operands):
        return Node(operation, operands)
    with np.errstate(all="ignore"):
        return constant(OPERATIONS[operation](*(operand.number for operand in operands)))


def in_order(*roots: Node) -> list[Node]:
    """Each node once, after its operands. A long sum is deep, so this does not recurse."""
    seen: dict[Node, None] = {}
    stack = list(roots)
    while stack:
        waiting = [operand for operand in stack[-1].operands if operand not in seen]
        if waiting:
            stack += waiting
        else:
            seen[stack.pop()] = None
    return list(seen)


class Program:
    """Several trees, evaluated together so that what they share is computed once."""

    def __init__(self, *roots: Node) -> None:
        self.roots = roots
        self.nodes = in_order(*roots)
        self.block = _MOST_NUMBERS // max(len(self.nodes), 256)  # or fewer, to stay in the cache

    def trace(self, x: Array, side: float = 1.0) -> dict[Node, Array]:
        """The value of every node at the flat x."""
        values = {X: np.asarray(x, dtype=WIDE), SIDE: WIDE(side)}
        for node in self.nodes:
            if node.operands:
                values[node] = OPERATIONS[node.operation](*(values[a] for a in node.operands))
            elif node.number is not None:
                values[node] = node.number
        return values

    def measure(
        self, figures: Callable[[dict[Node, Array]], list[Any]], x: Array, side: float = 1.0
    ) -> list[Array]:
        """Figures drawn from the values of the nodes, each at every x."""
        parts = (x[start : start + self.block] for start in range(0, len(x) or 1, self.block))
        pieces = (np.broadcast_arrays(part, *figures(self.trace(part, side)))[1:] for part in parts)
        return [np.concatenate(figure) for figure in zip(*pieces, strict=True)]

    def __call__(self, x: Array, side: float = 1.0) -> list[Array]:
        """Each root at every x."""
        return self.measure(lambda values: [values[root] for root in self.roots], x, side)
