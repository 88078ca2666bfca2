import numpy as np

from proxserve.core.arrays import Array, Mask, everywhere
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Prox, Trait
from proxserve.core.operators.base import DIRECT, Set, projection
from proxserve.core.operators.entrywise.base import Broadcasting


class Binary(Broadcasting, Set):
    """Each entry is one of two numbers. A tie goes to the one nearer 0, then to the positive."""

    name = "binary"
    other_names = "boolean two_values"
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
