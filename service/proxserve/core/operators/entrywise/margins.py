"""The losses of classifiers, which are functions of the margin label * x."""

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise
from proxserve.core.operators.entrywise.exponential import rough_exp_prox


class MarginLoss(Entrywise):
    base_traits = CONVEX | Trait.FINITE | Trait.SMOOTH

    labels: Numbers = param("Usually 1 or -1. A label of 0 makes its entry's loss constant.", 1.0)


class HingedLoss(MarginLoss):
    """A loss that ends at a margin of 1."""

    @property
    def kink(self) -> Array:
        """1 / label as a reply would hold it, so that the loss there is 0 under any weight."""
        return np.asarray(1 / self.labels, dtype=np.float64)

    def shortfall(self, x: Array) -> Array:
        return np.where(x == self.kink, 0.0, np.maximum(1 - self.labels * x, 0.0))


class Hinge(HingedLoss):
    """The loss of a support vector machine. Where the margin is 1 the derivative is 0."""

    name = "hinge"
    formula = "max(0, 1 - labels x)"
    example = {"v": [-1.0, 0.5, 2.0], "labels": [1.0, 1.0, -1.0]}
    base_traits = CONVEX | Trait.FINITE

    def entry_value(self, x: Array) -> Array:
        return self.shortfall(x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        pushed = v + t * self.labels
        return np.clip(self.kink, np.minimum(v, pushed), np.maximum(v, pushed))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(x != self.kink)


class SquaredHinge(HingedLoss):
    """The square of the hinge loss. Where the margin of v is 1 the derivative is 1."""

    name = "squared_hinge"
    formula = "max(0, 1 - labels x)^2"
    example = {"v": [-1.0, 0.5, 2.0], "labels": [1.0, 1.0, -1.0]}

    def entry_value(self, x: Array) -> Array:
        return self.shortfall(x) ** 2

    def entry_prox(self, v: Array, t: Array) -> Array:
        push = 2 * t * self.labels
        stiffness = push * self.labels
        left = self.shortfall(v) / (1 + stiffness)
        # Measured from the kink, a stiff loss lands on it and not a rounding short of it.
        from_kink = (left < 0.5) & (stiffness > 1)
        x = np.where(from_kink, self.kink - left / self.labels, (v + push) / (1 + stiffness))
        return np.where(left > 0, x, v)

    def entry_gradient(self, x: Array) -> Array:
        return -2 * self.labels * self.shortfall(x)

    def entry_curvature(self, x: Array) -> Array:
        return 2 * self.labels**2 * (self.shortfall(x) > 0)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        # x may have rounded to the kink, but v tells which side it is on.
        return 1 / (1 + t * self.entry_curvature(v))


def _logistic_equation(x: Array, v: Array, push: Array, size: Array) -> tuple[Array, Array]:
    """x - v - push / (1 + exp(size x)), for x >= 0."""
    margin = size * x
    odds = np.exp(-margin)
    pull = push * odds / (1 + odds)
    # Near x = 0 the digits of the root are those of v + push / 2.
    centred = x - (v + push / 2) + push / 2 * np.tanh(margin / 2)
    return np.where(margin < 1, centred, x - v - pull), 1 + size * pull / (1 + odds)


class Logistic(MarginLoss):
    """The loss of logistic regression."""

    name = "logistic"
    formula = "log(1 + exp(-labels x))"
    example = {"v": [-1.0, 0.5, 2.0], "labels": [1.0, 1.0, -1.0]}

    def entry_value(self, x: Array) -> Array:
        margin = self.labels * x
        return np.asarray(np.maximum(-margin, 0.0) + np.log1p(np.exp(-np.abs(margin))))

    def entry_prox(self, v: Array, t: Array) -> Array:
        # The loss is its mirror image plus a line, so every root can be sought above 0.
        size = np.where(self.labels == 0, 1.0, np.abs(self.labels))
        push = t * size
        ahead = np.sign(self.labels) * v
        mirrored = ahead + push / 2 < 0
        ahead = np.where(mirrored, -(ahead + push), ahead)
        # There it is within a factor of 2 of an exponential, and the tangent at 0 bounds the root.
        rough = -rough_exp_prox(-size * ahead, push * size) / size
        tangent = (ahead + push / 2) / (1 + push * size / 4)
        start = np.where(size * tangent < 1, tangent, np.maximum(rough, ahead))
        x = increasing_root(_logistic_equation, start / 4, start * 4, start, ahead, push, size)
        return np.where(self.labels == 0, v, np.sign(self.labels) * np.where(mirrored, -x, x) + 0.0)

    def entry_gradient(self, x: Array) -> Array:
        return np.asarray(-self.labels / (1 + np.exp(self.labels * x)))

    def entry_curvature(self, x: Array) -> Array:
        return np.asarray((self.labels / (2 * np.cosh(self.labels * x / 2))) ** 2)
