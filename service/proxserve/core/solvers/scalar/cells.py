"""Cells of the line, and bounds on the objective h(x) = t f(x) + (x - v)^2 / 2 over each.

Bounds from interval arithmetic are tightened by the mean value theorem. As in `intervals.py`, the
first axis of an interval holds its two ends.
"""

from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.solvers.scalar.formula import Formula, nudged
from proxserve.core.solvers.scalar.intervals import enclosures
from proxserve.core.solvers.scalar.tree import LIMITS, ROUNDING, WIDE

_OUTWARD = np.array([[-1], [1]])


class Bounds(NamedTuple):
    """Intervals that hold h and its derivatives, and a number that h stays above in the cell."""

    floor: Array
    first: Array
    """h at the lower end."""
    last: Array
    start: Array
    """h' just inside the lower end."""
    end: Array
    slope: Array
    curvature: Array
    """The whole line where the cell may hold a kink."""


def _widened(ends: Array) -> Array:
    """By a rounding of each. What overflowed is only known to be beyond the largest number."""
    ends = np.array([np.minimum(ends[0], LIMITS.max), np.maximum(ends[-1], -LIMITS.max)])
    return np.asarray(ends + _OUTWARD * ROUNDING * np.abs(ends))


def _meet(a: Array, b: Array) -> Array:
    return np.array([np.fmax(a[0], b[0]), np.fmin(a[1], b[1])])


def _objective(f: Array, distance: Array, t: Array) -> Array:
    return _widened(t * f) + _widened(np.square(distance)[np.newaxis] / 2)


def _slope(slope: Array, x: Array, v: Array, t: Array) -> Array:
    return _widened(t * slope) + _widened(np.atleast_2d(x)) + _widened(-v[np.newaxis])


def _values(formula: Formula, x: Array, inward: Array | float) -> Array:
    """f at points. For a form like 0 log(0), its limit."""
    x = np.where(np.isnan(formula.values(x)[0]), nudged(x, inward), x)
    return enclosures(formula.values, x, x)[0]


def objective_at(formula: Formula, x: Array, v: Array, t: Array) -> Array:
    x = x.astype(WIDE)
    return _objective(_values(formula, x, 1.0), x - v, t)


def slope_at(formula: Formula, x: Array, v: Array, t: Array) -> Array:
    return _slope(enclosures(formula.slopes, x, x)[0], x, v, t)


def bounded(formula: Formula, lower: Array, upper: Array, v: Array, t: Array) -> Bounds:
    """The formula is enclosed once for each distinct cell, since entries share most of them."""
    distinct, place = np.unique(lower + 1j * upper, return_inverse=True)
    ends = np.array([distinct.real, distinct.imag], dtype=WIDE)
    inward = np.broadcast_to(-_OUTWARD, ends.shape)
    inside = nudged(ends, inward)  # a kink or a singularity at an end is no part of the cell
    inside = np.where(inside[0] <= inside[1], inside, ends)
    f, slope, bend, is_smooth = (a[..., place] for a in enclosures(formula.all_three, *inside))
    values = _values(formula, ends.ravel(), inward.ravel()).reshape(2, 2, -1)[..., place]
    slopes = enclosures(formula.slopes, *[inside.ravel()] * 2)[0].reshape(2, 2, -1)[..., place]
    ends, inside = ends[:, place], inside[:, place]
    first, last = (_objective(values[:, i], ends[i] - v, t) for i in (0, 1))
    start, end = (_slope(slopes[:, i], inside[i], v, t) for i in (0, 1))

    # Where f cancels the square exactly, h is linear, and its slope is known however far it runs.
    curvature = np.where(t * bend == -1, 0, _widened(t * bend) + 1 + _OUTWARD * ROUNDING)
    curvature = np.where(is_smooth, curvature, _OUTWARD * np.inf)
    width = ends[1] - ends[0]
    change = curvature * width
    start, end = _meet(start, end - change[::-1]), _meet(end, start + change)
    change = np.array([np.minimum(change[0], 0), np.maximum(change[1], 0)])
    slope = _meet(_slope(slope, inside, v, t), _meet(start + change, end - change[::-1]))
    floors = [
        _objective(f, v.clip(*ends) - v, t)[0],
        first[0] + np.minimum(slope[0], 0) * width,
        last[0] - np.maximum(slope[1], 0) * width,
    ]
    return Bounds(np.fmax.reduce(floors), first, last, start, end, slope, curvature)


def points_inside(points: Array, lower: Array, upper: Array) -> tuple[Indices, Indices]:
    """The first of the rising points that lies inside each cell, and how many do."""
    first = np.searchsorted(points, lower, "right")
    return first, np.searchsorted(points, upper) - first


def cuts(points: Array, lower: Array, upper: Array, parts: int) -> Array:
    """A rising row for each cell, which 0 is not inside. A cut may repeat.

    A cell is cut at the points inside it, which hold its kinks, or else into equally many floats.
    """
    shares = np.arange(1, parts) / parts
    first, count = (a[:, np.newaxis] for a in points_inside(points, lower, upper))
    at_points = points.take(first + (count * shares).astype(np.intp), mode="clip")
    low, high = (np.abs(a).view(np.int64)[:, np.newaxis] for a in (lower, upper))
    sizes = (low + np.rint((high - low) * shares).astype(np.int64)).view(np.float64)
    evenly = np.where(lower[:, np.newaxis] < 0, -sizes, sizes)
    return np.column_stack([lower, np.where(count > 0, at_points, evenly), upper])
