import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegativeNumbers, param
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


class TruncatedQuadratic(Jumping):
    """The square, held constant beyond a cap."""

    name = "truncated_quadratic"
    other_names = "capped_l2 weak_string mumford_shah"
    formula = "min(x^2, cap)"
    example = {"v": [0.6, 1.5, -3.0], "cap": 1.0}

    cap: NonNegativeNumbers = param("The most that one entry costs.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.minimum(x * x, self.cap)

    def candidates(self, v: Array, t: Array) -> Candidates:
        u = np.abs(v)
        return Candidates(u / (1 + 2 * t), u, u * u - self.cap, 2 * t * self.cap)
