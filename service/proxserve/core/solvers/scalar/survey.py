"""A survey: a formula sampled on a grid, to refuse a bad one and bracket the prox of a good one.

At each point of a grid the slope must not fall and the curvature must not be negative.
Interval arithmetic tells a true fault from rounding or overflow.
"""

from dataclasses import dataclass

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.solvers.scalar.domain import ADVICE, Domain, ends_of, plainest, sampled
from proxserve.core.solvers.scalar.formula import Formula, bounds
from proxserve.core.tolerances import FORMULA_ROUNDING
from proxserve.errors import InvalidInput


@dataclass(frozen=True)
class Survey(Domain):
    """A convex formula's one-sided slopes at the points."""

    left: Array
    right: Array
    doubt: Array
    """How far rounding may have moved the slopes at each point."""


def survey(formula: Formula, lower: float, upper: float) -> Survey:
    points, value, breaks = sampled(formula, lower, upper)

    # Each row is a point, with its slopes from the left and from the right.
    slopes = np.column_stack([formula.slope(points, side) for side in (-1, 1)])
    least, most = np.stack(
        [bounds(formula.slopes, points, side, FORMULA_ROUNDING) for side in (-1, 1)], -1
    )
    for figures in (slopes, least, most):
        if len(points) == 1:
            figures[:] = 0
        figures[0, 0], figures[-1, 1] = figures[0, 1], figures[-1, 0]  # the others lie outside
    # A convex formula's slope is above all those before it, and below all those after it.
    floor = np.fmax.accumulate(least.ravel()).reshape(-1, 2)
    ceiling = np.fmin.accumulate(most.ravel()[::-1])[::-1].reshape(-1, 2)
    _require_convex(formula, points, (most < floor).any(axis=1))

    doubt = np.where(least == most, 0, most - least).max(axis=1)
    # Overflow spoils a slope, unless it takes the slope to infinity along with the value.
    known = ~np.isnan(slopes).any(axis=1) & (np.isfinite(value) | np.isinf(slopes[:, 0]))
    # Rounding widens a kink such as max(1 + x, 1) into many, and the breakpoint is the true one.
    known &= (slopes[:, 0] == slopes[:, 1]) | np.isin(points, breaks)
    ends = ends_of(points, known, lower, upper)
    left, right = np.fmin(np.fmax(slopes, floor), ceiling)[known].T.copy()
    return Survey(formula, points[known], ends, left, right, doubt[known])


def _require_convex(formula: Formula, points: Array, falls: Mask) -> None:
    """Refuse a slope that falls, or a negative curvature, by more than rounding explains."""
    program = formula.slopes_and_curvatures
    inner = points[:-1]  # a curvature is taken from the right
    doubted = inner[program(inner)[1] < 0]
    if (bends := bounds(program, doubted, 1.0, FORMULA_ROUNDING)[1] < 0).any():
        where = f"its second derivative is negative at x = {doubted[plainest(doubted, bends)]:.6g}"
    elif falls.any():
        point = float(points[np.argmax(falls)])
        where = f"its slope falls at x = {point if abs(point) > 1e-300 else 0:.6g}"
    else:
        return
    raise InvalidInput(f"is not convex: {where}; {ADVICE} convex, or convex to false")
