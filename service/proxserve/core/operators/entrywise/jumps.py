"""Non-convex penalties with closed forms. Their prox jumps between two local minimisers."""

from abc import abstractmethod
from typing import Annotated, NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.fields import NonNegativeNumbers, Numbers, PositiveNumbers, Range, param
from proxserve.core.function import Trait
from proxserve.core.operators.entrywise.base import Entrywise, along, is_extended, magnitudes
from proxserve.core.operators.entrywise.fused import Fused, entry_formula, sweep_kernel
from proxserve.core.operators.traits import DIRECT

# Rounding in float64 could decide a contest that is closer than this.
_CLOSE_CALL = 1e-13


class Contest(NamedTuple):
    """Two candidate magnitudes. `far` wins where gain > cost, and they tie where those are equal.

    Both sides are written without roots where they can be, so that an exact tie comes out exact.
    """

    near: Array | float
    far: Array
    gain: Array
    cost: Array


class Jumping(Entrywise):
    """An even penalty whose prox objective has at most two local minimisers."""

    base_traits = DIRECT | Trait.ENTRYWISE | Trait.FINITE | Trait.EVEN

    @abstractmethod
    def contest(self, v: Array, t: Array) -> Contest:
        """The candidates at each entry, for t > 0."""

    def entry_prox(self, v: Array, t: Array) -> Array:
        return self.entry_minimizer(v, t)[0]

    def entry_minimizer(self, v: Array, t: Array) -> tuple[Array, Mask]:
        near, far, gain, cost = self.contest(v, t)
        doubt = 0.0 if is_extended(v) else _CLOSE_CALL
        tied = (np.abs(gain - cost) <= doubt * cost) & (near != far)
        return along(v, np.where(gain > cost, far, near)), tied


class L0(Jumping):
    """The number of non-zero entries, whose prox is hard thresholding at sqrt(2 step weight)."""

    name = "l0"
    formula = "1 where x is not 0"
    example = {"v": [1.2, 1.5, -3.0]}
    base_traits = Jumping.base_traits | Trait.COMPLEX

    def entry_value(self, x: Array) -> Array:
        return np.where(x != 0, 1.0, 0.0)

    def contest(self, v: Array, t: Array) -> Contest:
        return Contest(0.0, magnitudes(v), (v * v.conj()).real, 2 * t)


class CappedL1(Jumping):
    """The l1 penalty, held constant beyond a cap."""

    name = "capped_l1"
    formula = "min(abs(x), cap)"
    example = {"v": [0.5, 1.2, -3.0], "cap": 1.0}

    cap: NonNegativeNumbers = param("The most that one entry costs.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.minimum(np.abs(x), self.cap)

    def contest(self, v: Array, t: Array) -> Contest:
        u = np.abs(v)
        gain = np.where(u > t, 2 * (u - self.cap), u * u)
        return Contest(np.maximum(u - t, 0.0), u, gain, np.where(u > t, t, 2 * t * self.cap))


class TruncatedQuadratic(Jumping):
    """The square, held constant beyond a cap."""

    name = "truncated_quadratic"
    formula = "min(x^2, cap)"
    example = {"v": [0.6, 1.5, -3.0], "cap": 1.0}

    cap: NonNegativeNumbers = param("The most that one entry costs.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.minimum(x * x, self.cap)

    def contest(self, v: Array, t: Array) -> Contest:
        u = np.abs(v)
        return Contest(u / (1 + 2 * t), u, u * u - self.cap, 2 * t * self.cap)


class Mcp(Jumping):
    """The minimax concave penalty: firm thresholding, and hard once step * weight >= gamma."""

    name = "mcp"
    formula = "with u = min(abs(x), gamma threshold): threshold u - u^2 / (2 gamma)"
    example = {"v": [0.5, 2.0, -4.0], "threshold": 1.0, "gamma": 3.0}

    threshold: NonNegativeNumbers = param("The slope at 0.", 1.0)
    gamma: PositiveNumbers = param("The penalty is flat beyond gamma * threshold.", 3.0)

    def entry_value(self, x: Array) -> Array:
        u = np.minimum(np.abs(x), self.gamma * self.threshold)
        return u * (self.threshold - u / (2 * self.gamma))

    def contest(self, v: Array, t: Array) -> Contest:
        u, h, gamma = np.abs(v), self.threshold, self.gamma
        firm = np.clip((u - t * h) * (gamma / (gamma - t)), 0.0, u)
        near, far = np.where(t < gamma, firm, 0.0), np.where(t < gamma, firm, u)
        return Contest(near, far, u * u, t * gamma * h * h)


@entry_formula
def _scad(x: Array, h: Array, a: Array) -> Array:
    u = np.minimum(np.abs(x), a * h)
    bent = np.maximum(u - h, 0.0)
    penalty: Array = h * u - bent * bent * (0.5 / (a - 1))
    return penalty


@entry_formula
def _gradual_scad_prox(v: Array, t: Array, h: Array, a: Array) -> Array:
    """The prox where t < a - 1, which keeps the objective convex."""
    u = np.abs(v)
    steep = u - np.maximum(a * h - u, 0.0) * (t / (a - 1 - t))
    x: Array = np.copysign(np.maximum(np.maximum(u - t * h, 0.0), steep), v) + 0.0
    return x


@sweep_kernel(3)
def _sweep_scad(v: Array, x: Array, totals: Array, t: float, h: float, a: float) -> None:
    for point in range(v.shape[0]):
        total: Array | float = 0.0
        for i in range(v.shape[1]):
            x[point, i] = entry = _gradual_scad_prox(v[point, i], t, h, a)
            total += _scad(entry, h, a)
        totals[point] = total


class Scad(Fused, Jumping):
    """The smoothly clipped absolute deviation. Its prox jumps once step * weight >= a - 1."""

    name = "scad"
    formula = (
        "with u = abs(x), h = threshold: h u up to h; (2 a h u - u^2 - h^2) / (2 (a - 1)) up to "
        "a h; then (a + 1) h^2 / 2"
    )
    example = {"v": [0.5, 1.5, 3.0, -5.0], "threshold": 1.0, "a": 3.7}

    threshold: NonNegativeNumbers = param("The slope at 0.", 1.0)
    a: Annotated[Numbers, Range(above=1)] = param("The penalty is flat beyond a * threshold.", 3.7)

    def entry_value(self, x: Array) -> Array:
        return _scad(x, self.threshold, self.a)

    def can_sweep(self, t: float) -> bool:
        return super().can_sweep(t) and t < self.a.item() - 1

    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        _sweep_scad(v, x, totals, t, self.threshold.item(), self.a.item())

    def contest(self, v: Array, t: Array) -> Contest:
        u, h, a = np.abs(v), self.threshold, self.a
        soft = np.maximum(u - t * h, 0.0)
        gradual = _gradual_scad_prox(u, t, h, a)
        near, far = np.where(t < a - 1, gradual, soft), np.where(t < a - 1, gradual, u)
        gain = np.where(soft > 0, 2 * u, u * u)
        return Contest(near, far, gain, np.where(soft > 0, (a + 1 + t) * h, t * (a + 1) * h * h))
