"""Penalties whose prox is the best of the roots of a nonlinear equation."""

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import PositiveNumbers, param
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.entrywise.base import CONVEX, Exponents
from proxserve.core.operators.entrywise.jumps import Contest, Jumping


def _power_equation(x: Array, u: Array, t: Array, p: Array) -> tuple[Array, Array]:
    pull = t * p * x**p / x
    return x - u + pull, 1 + (p - 1) * pull / x


class Power(Jumping):
    """Any power of the magnitude. Below p = 1 it is not convex, and has no derivative."""

    name = "power"
    formula = "abs(x)^p"
    example = {"v": [3.0, -0.5, -2.0], "p": 1.5}
    base_traits = Jumping.base_traits | CONVEX

    p: Exponents = param("The power.")

    @property
    def traits(self) -> Trait:
        least = self.p.min()
        if least < 1:
            return super().traits & ~(Trait.CONVEX | Trait.DERIVATIVE)
        return super().traits | (Trait.SMOOTH if least >= 2 else Trait.NONE)

    def entry_value(self, x: Array) -> Array:
        return np.abs(x) ** self.p

    def contest(self, v: Array, t: Array) -> Contest:
        u, p = np.abs(v), self.p
        # For p < 1, the root would be `level` if it were exactly as good as 0.
        concave = np.minimum(p, 1.0)
        level = u * (2 - 2 * concave) / (2 - concave)
        gain = np.where(level > 0, level * level / level**concave, u)
        cost = t * (2 - 2 * concave)
        # For p > 1, one of the two terms of x + t p x^(p - 1) makes up half of u or more.
        start = np.where(p > 1, np.minimum(u, (u / (t * p)) ** (1 / np.where(p > 1, p - 1, 1))), u)
        lower = np.where((gain < cost) | (p == 1), u, level)
        root = increasing_root(_power_equation, lower, u, start, u, t, p)
        return Contest(0.0, np.where(p == 1, np.maximum(u - t, 0.0), root), gain, cost)

    def entry_gradient(self, x: Array) -> Array:
        return np.copysign(self.p * np.abs(x) ** (self.p - 1), x)

    def entry_curvature(self, x: Array) -> Array:
        kinked = np.where(x == 0, np.inf, 0.0)
        return np.where(self.p == 1, kinked, self.p * (self.p - 1) * np.abs(x) ** (self.p - 2))


class LogSum(Jumping):
    """The log-sum penalty, which reweighted l1 minimises."""

    name = "log_sum"
    formula = "log(1 + abs(x) / epsilon)"
    example = {"v": [0.5, 2.0, -4.0], "epsilon": 1.0}

    epsilon: PositiveNumbers = param("Smaller values come closer to counting entries.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.log1p(np.abs(x) / self.epsilon)

    def contest(self, v: Array, t: Array) -> Contest:
        u, epsilon = np.abs(v), self.epsilon
        # Stationary points solve x^2 - 2 middle x - excess = 0.
        middle, excess = (u - epsilon) / 2, u * epsilon - t
        spread = np.sqrt(middle * middle + excess)
        root = np.where(middle >= 0, middle + spread, excess / (spread - middle))
        # Measured from u, a small move keeps all its digits.
        root = np.where(root > u / 2, u - t / (epsilon + root), root)
        far = np.where(root > 0, root, 0.0)
        # Where the objective falls away from 0, the root has no rival.
        cost = np.where(excess > 0, 0.0, t * self.entry_value(far))
        return Contest(0.0, far, far * (u - far / 2), cost)


def _cauchy_equation(x: Array, u: Array, t: Array, square: Array) -> tuple[Array, Array]:
    total = square + x * x
    return x - u + 2 * t * x / total, 1 + 2 * t / total * ((square - x * x) / total)


class Cauchy(Jumping):
    """The Cauchy, or Lorentzian, loss. Its prox jumps once step * weight > 4 scale^2."""

    name = "cauchy"
    formula = "log(1 + (x / scale)^2)"
    example = {"v": [0.5, 2.0, -4.0], "scale": 1.0}
    base_traits = Jumping.base_traits | Trait.SMOOTH

    scale: PositiveNumbers = param("Where the loss turns from convex to concave.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.log1p((x / self.scale) ** 2)

    def contest(self, v: Array, t: Array) -> Contest:
        u, square = np.abs(v), self.scale**2
        given = (u, t, square)
        # The residual rises to a crest, falls to a trough and rises again, or else only rises.
        folded = t > 4 * square
        trough = np.sqrt(t - square + np.sqrt(t * (t - 4 * square)))
        crest = np.where(folded, self.scale * np.sqrt(square + 2 * t) / trough, u)
        has_near = ~folded | (_cauchy_equation(crest, *given)[0] >= 0)
        has_far = folded & (~has_near | (_cauchy_equation(trough, *given)[0] < 0))
        least = u / (1 + 2 * t / square)
        top = np.where(has_near, np.minimum(u, crest), least)
        near = increasing_root(_cauchy_equation, least, top, least, *given)
        far = increasing_root(_cauchy_equation, np.where(has_far, trough, u), u, u, *given)
        near, far = np.where(has_near, near, far), np.where(has_far, far, near)
        rise = np.log1p((far - near) * (far + near) / (square + near * near))
        return Contest(near, far, (far - near) * (u - (far + near) / 2), t * rise)

    def entry_gradient(self, x: Array) -> Array:
        return 2 * x / (self.scale**2 + x * x)

    def entry_curvature(self, x: Array) -> Array:
        return 2 * (self.scale - x) * (self.scale + x) / (self.scale**2 + x * x) ** 2
