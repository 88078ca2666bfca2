import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import PositiveNumbers, param
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


class LogSum(Jumping):
    """The log-sum penalty, which reweighted l1 minimises."""

    name = "log_sum"
    other_names = "log_penalty reweighted_l1"
    formula = "log(1 + abs(x) / epsilon)"
    example = {"v": [0.5, 2.0, -4.0], "epsilon": 1.0}

    epsilon: PositiveNumbers = param("Smaller values come closer to counting entries.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.log1p(np.abs(x) * (1 / self.epsilon))

    def value_at_prox(self, v: Array, t: Array, x: Array) -> Array:
        return np.where(x != 0, self.entry_value(self.candidates(v, t).far), 0.0)

    def candidates(self, v: Array, t: Array) -> Candidates:
        u, epsilon = np.abs(v), self.epsilon
        # Stationary points solve x^2 - 2 middle x - excess = 0.
        middle, excess = (u - epsilon) / 2, u * epsilon - t
        spread = np.sqrt(middle * middle + excess)
        # Measured from u, a small move keeps all its digits. It is t / (epsilon + x).
        shifted = middle + epsilon + spread
        is_near = 2 * t < u * shifted
        quotient = np.where(is_near, t, excess) / np.where(is_near, shifted, spread - middle)
        root = np.where(is_near, u - quotient, np.where(middle >= 0, middle + spread, quotient))
        far = np.where(root > 0, root, 0.0)
        # Where the objective falls away from 0, the root is the only minimiser.
        cost = np.where(excess > 0, 0.0, t * self.entry_value(far))
        return Candidates(0.0, far, far * (u - far / 2), cost)
