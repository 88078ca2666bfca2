"""Convex penalties whose prox shrinks entries towards zero."""

from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.fields import NonNegativeNumbers, Numbers, PositiveNumbers, Range, param
from proxserve.core.function import Trait
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise, along
from proxserve.core.operators.entrywise.fused import Fused, entry_formula, sweep_kernel

_PENALTY = CONVEX | Trait.FINITE | Trait.EVEN


@entry_formula
def soft_threshold(v: Array, t: Array | float) -> Array:
    return v - np.minimum(np.maximum(v, -t), t)


@sweep_kernel(1)
def _sweep_l1(v: Array, x: Array, totals: Array, t: float) -> None:
    for point in range(v.shape[0]):
        total: Array | float = 0.0
        for i in range(v.shape[1]):
            x[point, i] = entry = soft_threshold(v[point, i], t)
            total += abs(entry)
        totals[point] = total


class L1(Fused):
    """The l1 norm, whose prox is soft thresholding. At the threshold the derivative is 0."""

    name = "l1"
    formula = "abs(x)"
    example = {"v": [3.0, -0.5, -2.0], "step": 1.0}
    base_traits = _PENALTY | Trait.COMPLEX

    def entry_value(self, x: Array) -> Array:
        return np.abs(x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return soft_threshold(v, t)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.abs(v) > t

    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        _sweep_l1(v, x, totals, t)


class L2Squared(Entrywise):
    """Half the squared Euclidean norm: the ridge penalty, whose prox scales the point down."""

    name = "l2_squared"
    formula = "x^2 / 2"
    example = {"v": [3.0, -0.5, -2.0], "step": 1.0}
    base_traits = _PENALTY | Trait.COMPLEX | Trait.SMOOTH

    def entry_value(self, x: Array) -> Array:
        return x * x / 2

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v / (1 + t)

    def entry_gradient(self, x: Array) -> Array:
        return x

    def entry_curvature(self, x: Array) -> Array:
        return np.ones(x.shape)


class ElasticNet(Entrywise):
    """The l1 and ridge penalties together. At the threshold the derivative is 0."""

    name = "elastic_net"
    formula = "l1 abs(x) + l2 x^2 / 2"
    example = {"v": [5.0, -0.5, -3.0], "l1": 1.0, "l2": 1.0}
    base_traits = _PENALTY | Trait.COMPLEX

    l1: NonNegativeNumbers = param("The factor of abs(x).", 1.0)
    l2: NonNegativeNumbers = param("The factor of x^2 / 2.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return self.l1 * np.abs(x) + self.l2 * x * x / 2

    def entry_prox(self, v: Array, t: Array) -> Array:
        return soft_threshold(v, t * self.l1) / (1 + t * self.l2)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        return np.where((x != 0) | (self.l1 == 0), 1 / (1 + t * self.l2), 0.0)


@entry_formula
def _huber(x: Array, delta: Array) -> Array:
    inner = np.minimum(np.abs(x), delta)
    loss: Array = inner * (np.abs(x) - inner / 2)
    return loss


@entry_formula
def _huber_prox(v: Array, t: Array, delta: Array) -> Array:
    x: Array = np.copysign(np.maximum(np.abs(v) / (1 + t), np.abs(v) - t * delta), v)
    return x


@sweep_kernel(2)
def _sweep_huber(v: Array, x: Array, totals: Array, t: float, delta: float) -> None:
    for point in range(v.shape[0]):
        total: Array | float = 0.0
        for i in range(v.shape[1]):
            x[point, i] = entry = _huber_prox(v[point, i], t, delta)
            total += _huber(entry, delta)
        totals[point] = total


class Huber(Fused):
    """Quadratic near zero and linear beyond. Where they meet, the derivative is the quadratic's."""

    name = "huber"
    formula = "x^2 / 2 up to abs(x) = delta, then delta (abs(x) - delta / 2)"
    example = {"v": [1.5, 3.0, -0.5], "delta": 1.0}
    base_traits = _PENALTY | Trait.SMOOTH

    delta: PositiveNumbers = param("Where the quadratic part ends.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return _huber(x, self.delta)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return _huber_prox(v, t, self.delta)

    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        _sweep_huber(v, x, totals, t, self.delta.item())

    def entry_gradient(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, -self.delta), self.delta)

    def entry_curvature(self, x: Array) -> Mask:
        return np.abs(x) <= self.delta


class Deadzone(Entrywise):
    """The epsilon-insensitive loss. Where x is held at a kink the derivative is 0."""

    name = "deadzone"
    formula = "max(abs(x) - epsilon, 0)"
    example = {"v": [0.3, 1.2, -3.0], "epsilon": 0.5}
    base_traits = _PENALTY

    epsilon: NonNegativeNumbers = param("Half the width of the zone that costs nothing.")

    def entry_value(self, x: Array) -> Array:
        return np.maximum(np.abs(x) - self.epsilon, 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return along(v, np.clip(self.epsilon, np.abs(v) - t, np.abs(v)))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(np.abs(x) != self.epsilon)


class Pinball(Entrywise):
    """The loss of quantile regression. Where x is 0 the derivative is 0."""

    name = "pinball"
    formula = "max(quantile x, (quantile - 1) x)"
    example = {"v": [2.0, 0.5, -1.0], "quantile": 0.75}
    base_traits = CONVEX | Trait.FINITE

    quantile: Annotated[Numbers, Range(at_least=0, at_most=1)] = param("The quantile.", 0.5)

    @property
    def traits(self) -> Trait:
        return super().traits | (Trait.EVEN if (self.quantile == 0.5).all() else Trait.NONE)

    def entry_value(self, x: Array) -> Array:
        return np.maximum(self.quantile * x, (self.quantile - 1) * x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v - np.clip(v, t * (self.quantile - 1), t * self.quantile)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(x != 0)


class PositivePart(Entrywise):
    """The sum of the positive entries. Where x is 0 the derivative is 0."""

    name = "positive_part"
    formula = "max(x, 0)"
    example = {"v": [2.0, 0.5, -1.0]}
    base_traits = CONVEX | Trait.FINITE

    def entry_value(self, x: Array) -> Array:
        return np.maximum(x, 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v - np.clip(v, 0.0, t)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(x != 0)
