"""Where a formula is defined: it is sampled on a grid, and refused at a point where it is not.

Interval arithmetic tells a true fault from rounding or overflow.
"""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.solvers.scalar import grid
from proxserve.core.solvers.scalar.formula import Formula, bounds, nudged
from proxserve.core.solvers.scalar.intervals import intervals
from proxserve.core.solvers.scalar.tree import Node, Program
from proxserve.core.tolerances import FORMULA_ROUNDING
from proxserve.errors import InvalidInput

_FAULTS = {
    "log": "it takes the logarithm of a number that is not positive",
    "log1p": "it takes log1p of a number that is not above -1",
    "sqrt": "it takes the square root of a negative number",
    "/": "it divides by 0",
    "^": "it takes a negative power of 0, or a fractional power of a negative number",
}
ADVICE = "set lower and upper to an interval on which it is"
# A formula is given the rounding of float64, in which its numbers were read.
_ROUNDING = FORMULA_ROUNDING
_TIMED = 8192  # entries that take about a millisecond


@dataclass(frozen=True)
class Domain:
    """A formula and rising points at which it can be evaluated, among them kinks and bounds."""

    formula: Formula
    points: Array
    ends: tuple[float, float]
    """The outermost float64 at which f is finite; infinite on a side where it overflows first."""

    def value(self, x: Array) -> Array:
        """f on the interval, with the limit at a bound, which may be infinite."""
        inward = np.where(x < self.points[len(self.points) // 2], 1.0, -1.0)
        value = self.formula.value(x, inward)
        # Rounding can leave a bound such as 0.1 just outside the domain that the caller meant.
        if (unknown := np.isnan(value)).any():
            value[unknown] = self.formula.value(x[unknown].clip(*self.ends), inward[unknown])
        return np.where(np.isinf(value) & (x != x.clip(*self.ends)), np.inf, value)

    def seconds_for_values(self, v: Array) -> float:
        """The reply needs f at every entry: twice the time that this takes, judged by a block."""
        if len(v) <= _TIMED:
            return 0.0
        started = time.monotonic()
        self.value(v[:_TIMED].clip(*self.ends))
        return 2 * (time.monotonic() - started) * len(v) / _TIMED


def sampled(formula: Formula, lower: float, upper: float) -> tuple[Array, Array, Array]:
    """The grid without its points at a barrier, f on it, and the breakpoints."""
    points = grid.plain_grid(lower, upper)
    breaks = grid.breakpoints(formula.tree, points)
    points = np.concatenate([points, grid.around(breaks), nudged(breaks, -1), nudged(breaks, 1)])
    points = grid.within(points, max(lower, -grid.LARGEST), min(upper, grid.LARGEST))
    return *_in_domain(formula, points, lower, upper), breaks


def ends_of(points: Array, known: Mask, lower: float, upper: float) -> tuple[float, float]:
    """`Domain.ends`, given the points of the grid that overflow does not spoil."""
    if not known.any():
        raise InvalidInput("overflows everywhere between lower and upper")
    first = float(points[0]) if known[0] and np.isfinite(lower) else -np.inf
    return first, float(points[-1]) if known[-1] and np.isfinite(upper) else np.inf


def _in_domain(formula: Formula, points: Array, lower: float, upper: float) -> tuple[Array, Array]:
    """The points less those at a barrier, and f there."""
    value = formula.value(points, np.where(points == upper, -1.0, 1.0))
    faults, is_true, is_pole = faults_at(formula.values, points)
    at_bound = _is_beside(points, lower) | _is_beside(points, upper)
    if (is_pole & ~is_true).any():
        # Rounding makes false poles from some point outward. A true one may be no closer than
        # rounding to a point of the grid, but has certainly finite values on both sides.
        finite = np.cumsum(np.isfinite(bounds(formula.values, points, 1, _ROUNDING)).all(axis=0))
        is_true |= is_pole & (finite > 0) & (finite < finite[-1])
    _require_defined(points, np.where(is_true & ~at_bound, faults, -1))
    # A point that a reply would round on to the barrier is as bad as the barrier.
    rounded = points.astype(np.float64)
    kept = ~np.isin(rounded, rounded[at_bound & (faults >= 0) & ~np.isfinite(value)])
    if not (kept & np.isfinite(value)).any():
        _require_defined(points, faults)
    return points[kept], value[kept]


def _is_beside(points: Array, bound: float) -> Mask:
    return np.asarray(np.abs(points - bound) <= 4 * np.spacing(abs(bound)))


def _is_outside(operation: str, *operands: Array) -> Mask:
    """Whether intervals lie wholly outside the domain of one of _FAULTS."""
    top, last = operands[0][-1], operands[-1]
    match operation:
        case "/":
            return np.asarray(~last.any(axis=0))
        case "^":
            is_zero, is_fraction = ~operands[0].any(axis=0), np.ceil(last[0]) > last[-1]
            return np.asarray(is_zero & (last[-1] < 0) | (top < 0) & is_fraction)
        case _:
            return np.asarray(top < 0 if operation == "sqrt" else top <= -(operation == "log1p"))


def faults_at(program: Program, points: Array) -> list[Any]:
    """At each point, which of _FAULTS comes first, or -1; if one is certain; if one is a pole."""

    def figures(values: dict[Node, Array]) -> list[Any]:
        fault: Any = -1
        is_certain = is_pole = np.array(False)
        found = None
        for node in (node for node in program.nodes if node.operation in _FAULTS):
            computed = (np.asarray(values[a])[np.newaxis] for a in node.operands)
            if (fails := _is_outside(node.operation, *computed)).any():
                found = found or intervals(values, _ROUNDING)
                true = (found[a] for a in node.operands)
                fault = np.where(fails & (fault < 0), list(_FAULTS).index(node.operation), fault)
                is_certain = is_certain | _is_outside(node.operation, *true)
                is_pole = is_pole | fails & np.isinf(values[node])
        return [fault, is_certain, is_pole]

    return program.measure(figures, points)


def plainest(points: Array, wrong: Mask) -> int:
    """The index of the wrong point whose size is nearest to 1, to name in a message."""
    return int(np.argmin(np.where(wrong, np.abs(np.log(np.abs(points) + 1e-300)), np.inf)))


def _require_defined(points: Array, faults: Array) -> None:
    if (faults >= 0).any():
        i = plainest(points, faults >= 0)
        reason = list(_FAULTS.values())[int(faults[i])]
        raise InvalidInput(f"is undefined at x = {points[i]:.6g}: {reason}; {ADVICE} defined")
