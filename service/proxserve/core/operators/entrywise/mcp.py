import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegativeNumbers, PositiveNumbers, param
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


class Mcp(Jumping):
    """The minimax concave penalty: firm thresholding, and hard once step * weight >= gamma."""

    name = "mcp"
    other_names = "minimax_concave firm_threshold firm_thresholding"
    formula = "with u = min(abs(x), gamma threshold): threshold u - u^2 / (2 gamma)"
    example = {"v": [0.5, 2.0, -4.0], "threshold": 1.0, "gamma": 3.0}

    threshold: NonNegativeNumbers = param("The slope at 0.", 1.0, also="lambda")
    gamma: PositiveNumbers = param("The penalty is flat beyond gamma * threshold.", 3.0)

    def entry_value(self, x: Array) -> Array:
        u = np.minimum(np.abs(x), self.gamma * self.threshold)
        return u * (self.threshold - u / (2 * self.gamma))

    def candidates(self, v: Array, t: Array) -> Candidates:
        u, h, gamma = np.abs(v), self.threshold, self.gamma
        firm = np.clip((u - t * h) * (gamma / (gamma - t)), 0.0, u)
        near, far = np.where(t < gamma, firm, 0.0), np.where(t < gamma, firm, u)
        return Candidates(near, far, u * u, t * gamma * h * h)
