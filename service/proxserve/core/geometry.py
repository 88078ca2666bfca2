"""The Bregman divergences D(x, v) = h(x) - h(v) - h'(v) (x - v), entry by entry, and their prox.

A linear term only shifts the dual point h'(v). So it is kept beside v, and never folded into a v
that might overflow, underflow or, in Burg's geometry, not exist.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polyval

from proxserve.core.arrays import Array, all_finite
from proxserve.core.numerics.precision import extended
from proxserve.errors import EmptySet, NoMinimizer, Overflow

SMALLEST = float(np.finfo(np.float64).smallest_subnormal)
"""What a positive entry becomes instead of 0, so that an answer can be the next point."""

# Within this distance of 0, these terms give exp(u) - 1 - u to the last digit.
_NEAR = 0.1
_SERIES = np.array([0.0, 0.0, *(1 / math.factorial(n) for n in range(2, 12))])


def log_ratio(x: Array, v: Array) -> Array:
    """log(x / v), also where the ratio is nearly 1 or out of range."""
    change = (x - v) / v
    return np.where(np.abs(change) < 0.5, np.log1p(change), np.log(x) - np.log(v))


class Geometry(ABC):
    name: ClassVar[str]
    power: ClassVar[int]
    """h''(x) is 1 / x to this power."""
    allows_zero: ClassVar[bool]
    """Whether D is finite at x = 0."""

    @abstractmethod
    def dual(self, x: Array) -> Array:
        """h'(x)."""

    @abstractmethod
    def primal(self, z: Array) -> Array:
        """The x with h'(x) = z, and infinity where there is none."""

    @abstractmethod
    def log_primal(self, z: Array) -> Array: ...

    @abstractmethod
    def pull(self, x: Array, log_ratio: Array, shift: Array) -> Array:
        """(h'(v) - shift - h'(x)) / (x h''(x)): Newton's step on D alone, as a share of x."""

    @abstractmethod
    def divergence(self, x: Array, v: Array) -> Array: ...

    def missed(self) -> EmptySet:
        sign = "non-negative" if self.allows_zero else "positive"
        need = f"the {self.name} geometry needs a point whose entries are all {sign}"
        return EmptySet(f"{need}, and the set, or the function's domain, has none")


class Entropy(Geometry):
    """h(x) = x log x - x."""

    name, power, allows_zero = "entropy", 1, True

    def dual(self, x: Array) -> Array:
        return np.log(x)

    def primal(self, z: Array) -> Array:
        return np.exp(z)

    def log_primal(self, z: Array) -> Array:
        return z

    def pull(self, x: Array, log_ratio: Array, shift: Array) -> Array:
        return -log_ratio - shift

    def divergence(self, x: Array, v: Array) -> Array:
        u = log_ratio(x, v)
        terms = np.where(x > 0, x * (u - 1) + v, v)
        near = np.abs(u) < _NEAR
        terms[near] = x[near] * polyval(-u[near], _SERIES)
        return terms


class Burg(Geometry):
    """h(x) = -log x. Dual points are in extended precision, which holds 1 / x and its square."""

    name, power, allows_zero = "burg", 2, False

    def dual(self, x: Array) -> Array:
        return -1 / extended(x)

    def primal(self, z: Array) -> Array:
        return np.where(z < 0, -1 / z, np.inf).astype(np.float64)

    def log_primal(self, z: Array) -> Array:
        return np.log(self.primal(z))

    def pull(self, x: Array, log_ratio: Array, shift: Array) -> Array:
        return -np.expm1(log_ratio) - x * shift

    def divergence(self, x: Array, v: Array) -> Array:
        u = log_ratio(x, v)
        terms: Array = x / v - u - 1
        near = np.abs(u) < _NEAR
        terms[near] = polyval(u[near], _SERIES)
        return terms


GEOMETRIES = {geometry.name: geometry for geometry in (Entropy(), Burg())}


def unbounded() -> NoMinimizer:
    return NoMinimizer(
        "there is no minimiser within float64: as an entry grows, the function falls at least as"
        " fast as the burg divergence rises, at 1 / (step v); take a smaller step"
    )


@dataclass(frozen=True, slots=True)
class Bregman:
    """Minimise factor f(x) + slope.x + sum(D(x, v) / steps), for a batch of positive v.

    The arrays have one shape. A factor of 0 keeps the domain of f.

    In the `Prox` that answers it, `value` is that of f alone. `derivative` takes the move that x
    would make if it were free to the move that it makes, and `velocity` is dx / dlog(c) where c
    multiplies the steps. Both may be in extended precision.
    """

    geometry: Geometry
    v: Array
    steps: Array
    slope: Array
    factor: float = 1.0

    def weighted(self, weight: float) -> "Bregman":
        return replace(self, factor=self.factor * weight)

    def tilted(self, a: Array) -> "Bregman":
        """With the term a.x added to f."""
        return replace(self, slope=self.slope + self.factor * a)

    @property
    def arrays(self) -> tuple[Array, Array, Array]:
        return self.v, self.steps, self.slope

    def of(self, v: Array, steps: Array, slope: Array) -> "Bregman":
        """The same problem on `arrays` that have been split or rearranged."""
        return replace(self, v=v, steps=steps, slope=slope)

    def shift(self) -> Array:
        shift = self.steps * self.slope
        if not all_finite(shift):
            raise Overflow("the step times the linear term does not fit in float64")
        return shift

    def free_velocity(self, x: Array) -> Array:
        """The `velocity` that the linear term alone would give x."""
        return np.asarray(-(extended(x) ** self.geometry.power) * self.steps * self.slope)

    def free_dual(self) -> Array:
        """h'(x), if f were 0."""
        return self.geometry.dual(self.v) - self.shift()

    def point(self, z: Array) -> Array:
        """The x of a dual point: v itself where that has not moved, and 0 only at -inf."""
        x = np.where(z > -np.inf, np.maximum(self.geometry.primal(z), SMALLEST), 0.0)
        return np.where(z == self.geometry.dual(self.v), self.v, x)

    def free_point(self, upper: Array | float = np.inf) -> Array:
        """The answer if f were only this bound."""
        z = self.free_dual()
        if not self.geometry.allows_zero:
            # The two terms may cancel, and then their rounding must not pass for an answer.
            z[z * self.v > -np.finfo(np.float64).eps] = 0.0
            if ((z == 0) & (upper == np.inf)).any():
                raise unbounded()
        return np.minimum(self.point(z), upper)
