"""The Euclidean norm, its sums over groups, and the max norm."""

import math

import numpy as np

from proxserve.core.arrays import Array, Shape, fit, per_point, rows
from proxserve.core.bases import Whole
from proxserve.core.fields import NonNegative, NonNegativeNumbers, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.groups import Groups, Polar
from proxserve.core.numerics.norms import norms, sums
from proxserve.core.numerics.selection import capped_threshold
from proxserve.core.operators.entrywise.thresholds import soft_threshold
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.sets.simplices import l1_ball_derivative
from proxserve.core.operators.traits import DIRECT_CONVEX
from proxserve.errors import InvalidInput

_NORM = DIRECT_CONVEX | Trait.FINITE | Trait.EVEN


def shrink_groups(polar: Polar, t: float, weights: Array | float = 1.0) -> Prox:
    """The prox of t times the weighted sum of the groups' norms."""
    cuts = np.where(weights == 0, 0.0, t * weights) if t == math.inf else t * weights
    lengths = np.maximum(polar.lengths - cuts, 0.0)
    derivative = polar.derivative(lengths, polar.lengths >= cuts)
    return Prox(polar.resized(lengths), lambda: sums(weights * lengths), derivative)


class L2(Whole):
    """The Euclidean norm, whose prox shortens the point by the step.

    Where it just reaches 0, the derivative is the limit from outside.
    """

    name = "l2"
    family = "Norms"
    formula = "norm(x)"
    example = {"v": [3.0, 4.0], "step": 1.0}
    base_traits = _NORM | Trait.SYMMETRIC | Trait.COMPLEX

    def unit_value(self, x: Array) -> Array:
        return norms(x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        return shrink_groups(Polar(v), t)

    def distance(self, v: Array, step: float, prox: Prox) -> Array:
        # Measuring it would add half to the cost of this prox.
        if (prox.value() > 0).all():
            return np.full(len(v), step * self.weight)
        return super().distance(v, step, prox)


class Linf(Whole):
    """The largest magnitude, whose prox clips the point at a common level.

    The derivative treats an entry exactly at that level as not clipped.
    """

    name = "linf"
    family = "Norms"
    formula = "max(abs(x))"
    example = {"v": [3.0, -2.5, 1.0], "step": 1.0}
    base_traits = _NORM | Trait.SYMMETRIC

    def unit_value(self, x: Array) -> Array:
        return np.asarray(np.abs(rows(x)).max(axis=1))

    def unit_prox(self, v: Array, t: float) -> Prox:
        threshold, binds = capped_threshold(np.abs(v), t)
        level = per_point(threshold.level, v)
        clipped_off = l1_ball_derivative(v, threshold, binds)
        return Prox(
            np.clip(v, -level, level), lambda: threshold.level, lambda d: d - clipped_off(d)
        )


class GroupL2(Grouped, Whole):
    """The group lasso penalty, whose prox sets whole groups to zero.

    Where a group just reaches 0, the derivative is the limit from outside.
    """

    name = "group_l2"
    family = "Norms"
    formula = "sum over groups g of group_weights[g] * norm(x[g])"
    example = {"v": [3.0, 4.0, 0.3, -0.4], "groups": [0, 0, 1, 1]}
    base_traits = _NORM | Trait.COMPLEX

    group_weights: NonNegativeNumbers = param(
        "One number, or one for each group, in the order of their labels.", 1.0
    )

    def _weights(self, groups: Groups) -> Array:
        count, given = math.prod(groups.shape), self.group_weights.size
        if len(groups.shape) == 1 and given not in (1, count):
            raise InvalidInput(f"has {given} entries for {count} groups", "group_weights")
        return fit(self.group_weights, groups.shape, "group_weights")

    def check(self, shape: Shape) -> None:
        self._weights(self.partition(shape))

    def unit_value(self, x: Array) -> Array:
        groups = self.partition(x.shape[1:])
        return sums(self._weights(groups) * groups.norms(x))

    def unit_prox(self, v: Array, t: float) -> Prox:
        groups = self.partition(v.shape[1:])
        return shrink_groups(Polar(v, groups), t, self._weights(groups))


class SparseGroup(Grouped, Whole):
    """The sparse group lasso penalty, whose prox zeroes both single entries and whole groups.

    Where either just reaches 0, the derivative is the limit from outside.
    """

    name = "sparse_group"
    family = "Norms"
    formula = "l1 * sum(abs(x)) + l2 * sum over groups g of norm(x[g])"
    example = {"v": [4.0, 5.0, 0.5, 1.5, -1.2], "groups": [0, 0, 0, 1, 1]}
    base_traits = _NORM

    l1: NonNegative = param("The weight of the l1 norm.", 1.0)
    l2: NonNegative = param("The weight of the groups' norms.", 1.0)

    def check(self, shape: Shape) -> None:
        self.partition(shape)

    def unit_value(self, x: Array) -> Array:
        lengths = self.partition(x.shape[1:]).norms(x)
        return sums(self.l1 * np.abs(x)) + sums(self.l2 * lengths)

    def unit_prox(self, v: Array, t: float) -> Prox:
        cut = t * self.l1 if self.l1 else 0.0
        sparse = soft_threshold(v, cut)
        shrunk = shrink_groups(Polar(sparse, self.partition(v.shape[1:])), t, self.l2)

        def derivative(d: Array) -> Array:
            assert shrunk.derivative is not None
            return shrunk.derivative(d * (np.abs(v) >= cut))

        return Prox(shrunk.x, lambda: sums(self.l1 * np.abs(shrunk.x)) + shrunk.value(), derivative)
