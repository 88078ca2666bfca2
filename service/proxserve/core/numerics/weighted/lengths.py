"""Euclidean norms, balls and spheres, which all lead to the secular equation of a trust region:

    norm(a / (r + c)) = 1, for r >= 0 and c >= 0, in each group.

1 / norm is concave and increasing in r, so Newton's method on it rises from any lower bound to the
root. norm(max(abs(a) - c, 0)) is one, and keeps each quotient at most 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Mask, per_point, rows
from proxserve.core.numerics.groups import Groups, OneGroup
from proxserve.core.numerics.norms import norms
from proxserve.core.numerics.precision import extended, in_range, rounded
from proxserve.core.tolerances import DOT_ROUNDING

Jacobian = Callable[[Array], Array]


class _Root(NamedTuple):
    """r is 0 where the norm is at most 1 there."""

    r: Array
    gaps: Array
    """r + c, or 1 where that is 0."""
    unit: Array
    """a / (r + c)."""

    def gradient(self, groups: Groups) -> Array:
        """Of each r by a, in extended precision."""
        unit = extended(self.unit)
        slopes = np.where(self.r > 0, groups.dots(unit / self.gaps, unit), np.inf)
        return unit / self.gaps / groups.spread(slopes)


def _root(groups: Groups, a: Array, c: Array) -> _Root:
    sizes, one = np.abs(a), np.ones(())
    r = np.sqrt(groups.dots(np.maximum(sizes - c, 0.0) ** 2, one))
    while True:
        gaps = groups.spread(r) + c
        gaps[gaps == 0] = 1.0
        squares = (sizes / gaps) ** 2
        total, slope = groups.dots(squares, one), groups.dots(squares / gaps, one)
        further = np.where(total > 1 + DOT_ROUNDING, r + total * (np.sqrt(total) - 1) / slope, r)
        if not (further > r).any():
            return _Root(r, gaps, a / gaps)
        r = further


def shrink(
    groups: Groups, v: Array, steps: Array, weights: Array | float = 1.0
) -> tuple[Array, Array, Jacobian]:
    """The prox of the weighted sum of the groups' norms, those norms there, and the Jacobian."""

    def solve(v: Array, steps: Array) -> tuple[Array, Array, Jacobian]:
        cuts = steps * groups.spread(np.broadcast_to(weights, (1, *groups.shape)))
        root = _root(groups, v, cuts)
        kept = np.where(cuts == 0, 1.0, groups.spread(root.r) / root.gaps)

        def derivative(d: Array) -> Array:
            growth = groups.spread(groups.dots(root.gradient(groups), d))
            return rounded(kept * d + root.unit * (cuts / root.gaps) * growth)

        return rounded(kept * v + 0.0), rounded(root.r), derivative

    return in_range(solve, v, steps)


def onto_ball(v: Array, steps: Array, radius: float) -> tuple[Array, Jacobian]:
    """x = v / (1 + r steps), and the Jacobian."""
    if radius == 0:
        return np.zeros_like(v), np.zeros_like
    whole, inside = OneGroup(v.shape[1:]), per_point(norms(v) <= radius, v)

    def solve(v: Array, steps: Array) -> tuple[Array, Jacobian]:
        root = _root(whole, v / radius / steps, 1 / steps)
        kept = np.where(inside, 1.0, 1 / steps / root.gaps)

        def derivative(d: Array) -> Array:
            outward = whole.spread(whole.dots(root.unit, kept * d))
            return rounded(kept * d - np.where(inside, 0.0, root.gradient(whole) * outward))

        return rounded(kept * v), derivative

    return in_range(solve, v, steps)


def onto_sphere(v: Array, steps: Array, radius: float) -> tuple[Array, Mask]:
    """The nearest point, and whether it is unique. The multiplier is r - 1 / max(steps)."""
    if radius == 0:
        return np.zeros_like(v), np.ones(len(v), dtype=bool)
    whole = OneGroup((v[0].size,))

    def solve(v: Array, steps: Array) -> tuple[Array, Mask]:
        largest = steps.max(axis=1, keepdims=True)
        r, _, unit = _root(whole, v / radius / steps, (largest - steps) / largest / steps)
        # The hard case: v is 0 where the step is largest, and the first such entry fills up.
        lack = np.where(r == 0, 1 - whole.dots(unit, unit), 0.0)[:, 0]
        is_hard = lack > DOT_ROUNDING
        unit[is_hard, steps.argmax(axis=1)[is_hard]] = np.sqrt(lack[is_hard])
        return rounded(radius * unit), ~is_hard

    x, unique = in_range(solve, rows(v), rows(steps))
    return x.reshape(v.shape), unique


def onto_group_ball(
    groups: Groups, v: Array, steps: Array, radius: float
) -> tuple[Array, Jacobian]:
    """`shrink` with the multiple of the steps that leaves norms adding up to the radius.

    Their sum is convex and falling in that multiple, so Newton's method rises to it from 0.
    """
    if radius == 0:
        return np.zeros_like(v), np.zeros_like
    v, steps, lengths = extended(v), extended(steps), np.zeros((len(v), *groups.shape))
    multiple = extended(np.zeros(len(v)))

    def totals(figures: Array) -> Array:
        return np.asarray(rows(figures).sum(axis=1))

    while True:
        root = _root(groups, v, per_point(multiple, v) * steps)
        # Far from the ball, rounding may take the last groups to 0 too.
        lengths = np.where(per_point(totals(root.r) > 0, root.r), root.r, lengths)
        gradient = root.gradient(groups)
        slopes = groups.dots(gradient, steps * root.unit)
        excess = totals(root.r) - radius
        further = np.where(
            excess > DOT_ROUNDING * radius, multiple + excess / totals(slopes), multiple
        )
        if not (further > multiple).any():
            break
        multiple = further
    outside = per_point(multiple > 0, v)
    lengths = lengths * per_point(radius / totals(lengths), lengths)
    kept = groups.spread(lengths) / root.gaps

    def derivative(d: Array) -> Array:
        growth = groups.dots(gradient, d)
        rise = np.where(totals(slopes) > 0, totals(growth) / totals(slopes), 0.0)
        growth = groups.spread(growth - slopes * per_point(rise, slopes))
        along = (1 - kept) * growth - kept * steps * per_point(rise, v)
        return rounded(np.where(outside, kept * d + root.unit * along, d))

    return rounded(np.where(outside, kept * v + 0.0, v)), derivative
