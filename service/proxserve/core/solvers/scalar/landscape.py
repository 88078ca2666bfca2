"""A formula that need not be convex: where it can be searched, and how it behaves at the ends."""

from dataclasses import dataclass

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.solvers.scalar.domain import Domain, ends_of, faults_at, sampled
from proxserve.core.solvers.scalar.formula import Formula
from proxserve.core.solvers.scalar.intervals import enclosures
from proxserve.core.solvers.scalar.tree import LIMITS, WIDE

# Distances from a bound in equal ratios, nearest last: from 0, and as shares of any other.
_FROM_ZERO, _FROM_OTHERS = 2.0 ** -np.array([[500, 750, 1000], [24, 36, 48]])
# Over those, log(x) falls by equal amounts, and log(log(1/x)) by 0.7 as much the second time.
_STILL_FALLING = 0.5


@dataclass(frozen=True)
class Landscape(Domain):
    """Its points are float64, and span the range that is searched. Pairs are for its two ends."""

    poles: tuple[float, float]
    """A bound at which f falls to minus infinity, or NaN."""
    bends: tuple[float, float]
    """The least f'' that is seen between the end and half of it."""


def landscape(formula: Formula, lower: float, upper: float) -> Landscape:
    points, value, _ = sampled(formula, lower, upper)
    known = enclosures(formula.values, points, points)[0][0] > -np.inf
    known[[0, -1]] |= np.isfinite(value[[0, -1]]) & np.isin(points[[0, -1]], [lower, upper])
    ends = ends_of(points, known, lower, upper)
    first, last = np.flatnonzero(known)[[0, -1]]
    points = np.unique(points[first : last + 1].astype(np.float64))
    poles = _pole(formula, lower, upper), _pole(formula, upper, lower)
    bends = _least_bend(formula, points[0]), _least_bend(formula, points[-1])
    return Landscape(formula, points, ends, poles, bends)


def _pole(formula: Formula, bound: float, other: float) -> float:
    """The bound, if f has no floor there and keeps falling towards it."""
    offsets = np.sign(other - bound) * (abs(bound) * _FROM_OTHERS if bound else _FROM_ZERO)
    if not (np.isfinite(bound) and 0 < abs(offsets[0]) < abs(other - bound)):
        return np.nan
    near: Array = WIDE(bound) + offsets
    sliver = np.sort([[bound], [near[-1]]], axis=0)
    if enclosures(formula.values, *sliver)[0][0, 0] > -np.inf:
        return np.nan
    least, most = enclosures(formula.values, near, near)[0]
    falls = least[1] - most[2] > _STILL_FALLING * (most[0] - least[1]) > 0
    if most[2] < -LIMITS.max / 2:  # it overflows, which alone is no pole
        falls = faults_at(formula.values, np.array([bound]))[0][0] >= 0
    return bound if falls else np.nan


def _least_bend(formula: Formula, end: float) -> float:
    curvatures = formula.slope_and_curvature(end * np.linspace(0.5, 1, 64))[1]
    return np.fmin.reduce(curvatures)  # type: ignore[no-any-return]
