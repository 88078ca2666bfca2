import math

import numpy as np

from proxserve.core.arrays import Array, Mask, Shape, per_point, rows
from proxserve.core.fields import Flag, NonNegative, param
from proxserve.core.function import Matvec, Prox, Term, Trait, build
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.selection import Threshold, capped_threshold, simplex_threshold
from proxserve.core.numerics.weighted.thresholds import onto_l1_ball, simplex_level
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.operators.parts import part, within
from proxserve.core.operators.sets.bregman import on_slab


def simplex_derivative(v: Array, threshold: Threshold) -> Matvec:
    """The Jacobian of `threshold.cut`, which centres a direction on the support."""

    def apply(d: Array) -> Array:
        support = threshold.support(v)
        counts = np.maximum(sums(support.astype(np.float64)), 1.0)
        means = sums(np.where(support, d, 0.0) / per_point(counts, v))
        return np.where(support, d - per_point(means, v), 0.0)

    return apply


def l1_ball_derivative(v: Array, threshold: Threshold, binds: Mask) -> Matvec:
    """The Jacobian of `threshold.shrink`, given the `capped_threshold` of abs(v)."""

    def apply(d: Array) -> Array:
        signs = np.sign(v)
        on_face = signs * simplex_derivative(np.abs(v), threshold)(signs * d)
        return np.where(binds, on_face.T, d.T).T

    return apply


class Simplex(Set):
    """Non-negative points with a given sum, found by exact selection in linear expected time.

    The derivative holds an entry that just reaches 0 there.
    """

    name = "simplex"
    other_names = "sparsemax probability_simplex"
    formula = "x >= 0, sum(x) = total"
    example = {"v": [0.9, 0.6, -1.0]}
    base_traits = CONVEX_SET | Trait.SYMMETRIC | Trait.ARRAY_STEP
    takes_masks = True

    total: NonNegative = param("The sum of the entries.", 1.0, also="radius a sum value")
    inequality: Flag = param("Whether the sum may also be less than `total`.", False)

    def project(self, v: Array) -> Prox:
        if not self.inequality:
            threshold = simplex_threshold(v, self.total)
            return projection(threshold.cut(v), simplex_derivative(v, threshold))
        positive = np.maximum(v, 0.0)
        threshold, binds = capped_threshold(positive, self.total)
        of_positive = l1_ball_derivative(positive, threshold, binds)
        return projection(threshold.cut(positive), lambda d: of_positive(d * (v > 0)))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        if not self.inequality:
            found = simplex_level(v, steps, self.total)
            return projection(found.excess, found.centred)
        x, of_positive = onto_l1_ball(np.maximum(v, 0.0), steps, self.total)
        return projection(x, lambda d: of_positive(d * (v > 0)))

    @property
    def takes_geometry(self) -> bool:
        return True

    def bregman_prox(self, problem: Bregman) -> Prox:
        least = -np.inf if self.inequality else self.total
        return on_slab(problem, np.ones(problem.v[0].size), least, self.total)

    def conjugate_value(self, y: Array) -> Array:
        largest = rows(y).max(axis=1, initial=0.0 if self.inequality else -np.inf)
        return np.asarray(self.total * largest)

    def parts(self, shape: Shape) -> list[Term]:
        total = within(
            -np.inf if self.inequality else self.total, self.total, np.ones((1, math.prod(shape)))
        )
        return [part(build("nonnegative")), total]
