"""Convex functions of non-negative entries."""

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.fields import NonNegativeNumbers, Numbers, param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise, Exponents


def _positive_root(v: Array, t: Array) -> Array:
    """The root of x^2 - v x - t that is not negative."""
    # The two roots multiply to -t, so dividing avoids cancellation where v < 0.
    larger = np.abs(v) / 2 + np.hypot(v / 2, np.sqrt(t))
    return np.where(v >= 0, larger, t / larger)


class HalfLine(Entrywise):
    half_line = True
    base_traits = CONVEX


class Barrier(HalfLine):
    """It rises without bound towards 0, so it is smooth wherever it is finite."""

    @property
    def traits(self) -> Trait:
        return super().traits | (Trait.SMOOTH if self.bars_every_entry() else Trait.NONE)

    def bars_every_entry(self) -> bool:
        return bool(self.weight.all())


class LinearNonneg(HalfLine):
    """One-sided thresholding. At the threshold the derivative is 0."""

    name = "linear_nonneg"
    formula = "a x on x >= 0"
    example = {"v": [1.0, 3.0, -1.0], "a": 2.0}

    a: Numbers = param("The slope, of either sign.")

    def entry_value(self, x: Array) -> Array:
        return self.a * x

    def entry_prox(self, v: Array, t: Array) -> Array:
        return np.maximum(v - t * self.a, 0.0)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return x > 0


class CubeNonneg(HalfLine):
    """The cube of non-negative entries. At v = 0 the derivative is 0."""

    name = "cube_nonneg"
    formula = "x^3 on x >= 0"
    example = {"v": [7.0, -1.0], "step": 2.0}

    def entry_value(self, x: Array) -> Array:
        return x * x * x

    def entry_prox(self, v: Array, t: Array) -> Array:
        # The textbook root, with its cancelling numerator moved below the line.
        positive = np.maximum(v, 0.0)
        return np.asarray(positive / (0.5 + np.sqrt(0.25 + 3 * t * positive)))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        return (v > 0) / (1 + 6 * t * x)


class NegLog(Barrier):
    """The log barrier, which keeps every entry positive."""

    name = "neg_log"
    formula = "-log(x)"
    example = {"v": [-1.0, 0.0, 3.0], "step": 4.0}

    def entry_value(self, x: Array) -> Array:
        return -np.log(np.abs(x))

    def entry_prox(self, v: Array, t: Array) -> Array:
        return _positive_root(v, t)

    def entry_gradient(self, x: Array) -> Array:
        return -1 / x

    def entry_curvature(self, x: Array) -> Array:
        return 1 / (x * x)


class Poisson(Barrier):
    """The negative log-likelihood of counts with means x. Where x is 0 the derivative is 0."""

    name = "poisson"
    formula = "x - counts log(x) on x >= 0"
    example = {"v": [1.0, 2.0, 0.5], "counts": [4.0, 1.0, 0.0]}

    counts: NonNegativeNumbers = param("The observed counts, which need not be whole.")

    def bars_every_entry(self) -> bool:
        return super().bars_every_entry() and bool(self.counts.all())

    def entry_value(self, x: Array) -> Array:
        return x - np.where(self.counts > 0, self.counts * np.log(x), 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return _positive_root(v - t, t * self.counts)

    def entry_gradient(self, x: Array) -> Array:
        return (x - self.counts) / x

    def entry_curvature(self, x: Array) -> Array:
        return np.where(x > 0, self.counts / (x * x), np.inf)


def _inverse_power_equation(x: Array, v: Array, t: Array, p: Array) -> tuple[Array, Array]:
    push = t * p * x**-p / x
    return x - v - push, 1 + (p + 1) * push / x


class InversePower(Barrier):
    """A barrier that is steeper than the logarithm."""

    name = "inverse_power"
    formula = "x^-p on x > 0"
    example = {"v": [-1.0, 0.0, 3.0], "p": 1.0}

    p: Exponents = param("The power.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.abs(x) ** -self.p

    def entry_prox(self, v: Array, t: Array) -> Array:
        # In x^(p + 1) (x - v) = t p, the larger of x and abs(v) sets x within a factor of 2.
        at_zero = (t * self.p) ** (1 / (self.p + 2))
        far_left = (t * self.p / np.abs(v)) ** (1 / (self.p + 1))
        start = np.where(v >= 0, np.maximum(v, at_zero), np.minimum(far_left, at_zero))
        return increasing_root(_inverse_power_equation, start / 3, start * 3, start, v, t, self.p)

    def entry_gradient(self, x: Array) -> Array:
        return -self.p * x**-self.p / x

    def entry_curvature(self, x: Array) -> Array:
        return self.p * (self.p + 1) * x**-self.p / (x * x)
