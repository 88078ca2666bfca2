"""Sets that constrain each entry alone. Membership in them is exact."""

from abc import abstractmethod

import numpy as np

from proxserve.core.arrays import Array, Mask, Shape
from proxserve.core.bases import Set, projection
from proxserve.core.fields import Lower, NonNegativeNumbers, Numbers, Upper, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.bounds import is_conic, require_box
from proxserve.core.operators.entrywise.base import CONVEX, Broadcasting, everywhere
from proxserve.core.operators.traits import DIRECT

Bounds = tuple[Array, Array]

_ZERO, _INFINITY = np.array(0.0), np.array(np.inf)


class Intervals(Broadcasting, Set):
    """Each entry lies between two bounds."""

    base_traits = CONVEX | Trait.SET

    @abstractmethod
    def bounds(self) -> Bounds:
        """The lower and the upper bound, which may be infinite."""

    @property
    def traits(self) -> Trait:
        lower, upper = self.bounds()
        traits = super().traits
        if is_conic(lower, upper):
            traits |= Trait.CONE
        return traits | Trait.EVEN if (lower == -upper).all() else traits

    def contains(self, x: Array) -> Mask:
        lower, upper = self.bounds()
        return everywhere((lower <= x) & (x <= upper))

    def project(self, v: Array) -> Prox:
        lower, upper = self.bounds()
        return projection(v.clip(lower, upper), lambda d: np.where((lower < v) & (v < upper), d, 0))


class Box(Intervals):
    """Each entry between its bounds. On a bound the derivative is 0."""

    name = "box"
    formula = "lower <= x <= upper"
    example = {"v": [-1.0, 0.5, 9.0], "lower": 0.0, "upper": 2.0}

    lower: Lower = param('The lower bound: null or "-inf" for none.', None)
    upper: Upper = param('The upper bound: null or "inf" for none.', None)

    def bounds(self) -> Bounds:
        return self.lower, self.upper

    def check(self, shape: Shape) -> None:
        super().check(shape)
        require_box(*np.broadcast_arrays(self.lower, self.upper))


class Nonnegative(Intervals):
    """The non-negative orthant. At 0 the derivative is 0."""

    name = "nonnegative"
    formula = "x >= 0"
    example = {"v": [-1.0, 0.5, 2.0]}

    def bounds(self) -> Bounds:
        return _ZERO, _INFINITY


class Nonpositive(Intervals):
    """The non-positive orthant. At 0 the derivative is 0."""

    name = "nonpositive"
    formula = "x <= 0"
    example = {"v": [-1.0, 0.5, 2.0]}

    def bounds(self) -> Bounds:
        return -_INFINITY, _ZERO


class SinglePoint(Intervals):
    """One point. As a term of a sum, it states an equality."""

    name = "point"
    formula = "x = p"
    example = {"v": [3.0, -1.0], "p": [1.0, 2.0]}

    p: Numbers = param("The point.", 0.0)

    def bounds(self) -> Bounds:
        return self.p, self.p


class LinfBall(Intervals):
    """The ball of the max norm. On a face the derivative across it is 0."""

    name = "linf_ball"
    formula = "max(abs(x - center)) <= radius"
    example = {"v": [3.0, -0.5, -2.0], "radius": 1.0}

    radius: NonNegativeNumbers = param("The radius.", 1.0)
    center: Numbers = param("The centre.", 0.0)

    def bounds(self) -> Bounds:
        return self.center - self.radius, self.center + self.radius


class Binary(Broadcasting, Set):
    """Each entry is one of two numbers. A tie goes to the one nearer 0, then to the positive."""

    name = "binary"
    formula = "each entry is low or high"
    example = {"v": [0.2, 0.7, -3.0], "low": 0.0, "high": 1.0}
    base_traits = DIRECT | Trait.ENTRYWISE | Trait.SET

    low: Numbers = param("One of the two numbers.", 0.0)
    high: Numbers = param("The other.", 1.0)

    @property
    def traits(self) -> Trait:
        return super().traits | (Trait.EVEN if (self.low == -self.high).all() else Trait.NONE)

    def contains(self, x: Array) -> Mask:
        return everywhere((x == self.low) | (x == self.high))

    def project(self, v: Array) -> Prox:
        side = self.in_range(Binary._side_of_middle, v)
        low, high = np.minimum(self.low, self.high), np.maximum(self.low, self.high)
        x = np.where((side > 0) | ((side == 0) & (v <= 0)), high, low)
        return projection(x, unique=everywhere((side != 0) | (low == high)))

    def _side_of_middle(self, v: Array) -> Array:
        """The exact sign of 2 v - low - high: a two-sum recovers what the total rounds off."""
        total = self.low + self.high
        part = total - self.low
        lost = (self.low - (total - part)) + (self.high - part)
        return np.sign(2 * v - total - lost)
