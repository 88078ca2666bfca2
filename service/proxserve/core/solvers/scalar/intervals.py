"""Interval arithmetic: bounds on what a tree would give without rounding, overflow or underflow.

An interval is an array whose first axis holds its lower and its upper end. NaN means unknown.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.solvers.scalar.tree import LIMITS, OPERATIONS, ROUNDING, WIDE, Node, Program, X

# These only pick an operand or change its sign.
_EXACT = ("negative", "abs", "min", "max", "leads", "choose")
# These turn at 0. All others but the waves are monotone in each operand: extreme at a corner.
_TURNING = ("abs", "cosh", "logcosh", "^")
# The slope of each wave, and the least argument of each function that has one.
_WAVES: dict[str, Callable[[Array], Array]] = {"sin": np.cos, "cos": lambda a: -np.sin(a)}
_LEAST_ARGUMENTS = {"log": 0, "sqrt": 0, "log1p": -1}
# These may round to 0 though no operand is 0.
_UNDERFLOWING = ("*", "/", "^", "exp", "sigmoid", "logcosh", "logaddexp")


def intervals(values: dict[Node, Array], rounding: float) -> dict[Node, Array]:
    """For the nodes of a trace, if each step may be off by that share of its result."""
    found: dict[Node, Array] = {}
    for node, value in values.items():
        if node.operands:
            found[node] = _interval(node.operation, [found[a] for a in node.operands], rounding)
        else:
            found[node] = np.asarray(value)[np.newaxis]  # one end serves as both
    return found


def enclosures(program: Program, lower: Array, upper: Array) -> list[Array]:
    """For each root, an interval that holds it at every x from `lower` to `upper`.

    The formula is taken to be defined there. An end that is unknown is infinite. After the roots
    comes a mask, of where no abs, min or max in a derivative may change its branch.
    """

    def enclose(ends: Array) -> list[Array]:
        found = {X: ends}
        is_smooth = np.ones(ends.shape[1], dtype=bool)
        for node in program.nodes:
            if node.operands:
                found[node] = _enclosure(node, [found[a] for a in node.operands])
                if node.operation == "leads":
                    is_smooth &= found[node][0] == found[node][1]
            elif node is not X:
                found[node] = np.full((1, 1), 1 if node.number is None else node.number, WIDE)
        return [*(np.broadcast_to(found[root], ends.shape) for root in program.roots), is_smooth]

    ends, size = np.array([lower, upper], dtype=WIDE), program.block // 2
    pieces = (enclose(ends[:, start : start + size]) for start in range(0, len(lower) or 1, size))
    return [np.concatenate(figure, axis=-1) for figure in zip(*pieces, strict=True)]


def _enclosure(node: Node, operands: list[Array]) -> Array:
    least, exponent = _LEAST_ARGUMENTS.get(node.operation), node.operands[-1].number
    if node.operation == "^" and (exponent is None or exponent % 1):
        least = 0
    if least is not None:  # an overestimate may reach outside the domain
        operands[0] = np.maximum(operands[0], least)
    ends = _interval(node.operation, operands, ROUNDING)
    if (unknown := np.isnan(ends)).any():
        ends = np.where(unknown, [[-np.inf], [np.inf]], ends)
        if node.operation == "*":  # as in the slope of sqrt(max(x, 0)), left of 0
            ends = np.where(operands[0].any(axis=0) & operands[1].any(axis=0), ends, 0)
    return ends


def _with_crests(slope: Callable[[Array], Array], a: Array, low: Array, high: Array) -> Array:
    """The range of a wave. Within half a period, it turns only if its slope changes sign."""
    before, after, is_long = slope(a[0]), slope(a[-1]), ~(a[-1] - a[0] < np.pi)
    low = np.where(is_long | (before < 0) & (after > 0), -1, low)
    return np.array([low, np.where(is_long | (before > 0) & (after < 0), 1, high)])


def _interval(operation: str, operands: list[Array], rounding: float) -> Array:
    first, last = operands[0], operands[-1]
    samples = [list(operand) for operand in operands]
    if operation in _TURNING and len(first) > 1:
        samples[0].append(np.clip(0, *first))
    corners = [OPERATIONS[operation](*corner) for corner in product(*samples)]
    low, high = reduce(np.minimum, corners), reduce(np.maximum, corners)
    if operation in _WAVES:
        low, high = _with_crests(_WAVES[operation], first, low, high)
    if operation == "leads":
        # Either branch may hold where the gap is unknown, or is 0 with no slope to break the tie.
        is_tied = ~first.all(axis=0) & ~(np.abs(operands[1]) > 0).all(axis=0)
        is_open = np.isnan(first).any(axis=0) | is_tied
        low, high = np.where(is_open, 0, low), np.where(is_open, 1, high)
    if operation in _EXACT:
        return np.array([low, high])
    # What overflowed is only known to be beyond the largest number.
    low, high = np.minimum(low, LIMITS.max), np.maximum(high, -LIMITS.max)
    ends = np.array([low - rounding * np.abs(low), high + rounding * np.abs(high)])
    if operation in _UNDERFLOWING:
        may_underflow = first.any(axis=0) & last.any(axis=0) | (operation == "logaddexp")
        ends += np.multiply.outer([-1, 1], may_underflow * LIMITS.tiny).reshape(2, -1)
    if operation in ("/", "^"):
        divisor, divides = (last, True) if operation == "/" else (first, last[0] < 0)
        return np.where(divides & (divisor[0] <= 0) & (divisor[-1] >= 0), np.nan, ends)
    return ends
