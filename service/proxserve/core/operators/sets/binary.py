import numpy as np

from proxserve.core.arrays import Array, Mask, everywhere
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.operators.base import DIRECT, Set, projection
from proxserve.core.operators.entrywise.base import Broadcasting


def _nearest(v: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The projection, and 1 at each tie."""
    # The sign of 2 v - low - high is exact, since a two-sum recovers what the total rounds off.
    total = low + high
    part = total - low
    side = 2 * v - total - ((low - (total - part)) + (high - part))
    x = np.where(
        (side > 0) | ((side == 0) & (v <= 0)), np.maximum(low, high), np.minimum(low, high)
    )
    return x, np.where((side == 0) & (low != high), 1.0, 0.0)


_SWEEP = Sweep(_nearest, 2, moderate=True)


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
        x, ties, is_whole = _SWEEP(v, self.low, self.high)
        if not is_whole:
            wide, tied = self.in_range(lambda f, v: _nearest(v, f.low, f.high), v)
            x, ties = wide.astype(np.float64), sums(tied)
        return projection(x, unique=ties == 0)
