import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegativeNumbers, param
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


class CappedL1(Jumping):
    """The l1 penalty, held constant beyond a cap."""

    name = "capped_l1"
    other_names = "truncated_l1 clipped_l1"
    formula = "min(abs(x), cap)"
    example = {"v": [0.5, 1.2, -3.0], "cap": 1.0}

    cap: NonNegativeNumbers = param("The most that one entry costs.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.minimum(np.abs(x), self.cap)

    def candidates(self, v: Array, t: Array) -> Candidates:
        u = np.abs(v)
        gain = np.where(u > t, 2 * (u - self.cap), u * u)
        return Candidates(np.maximum(u - t, 0.0), u, gain, np.where(u > t, t, 2 * t * self.cap))
