import numpy as np

from proxserve.core.arrays import Array, Shape
from proxserve.core.fields import NonNegativeNumbers, param
from proxserve.core.function import Term, Trait, build
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.base import PENALTY, Entrywise
from proxserve.core.operators.entrywise.l1 import soft_threshold
from proxserve.core.operators.parts import part, scaled


class ElasticNet(Entrywise):
    """The l1 and ridge penalties together. At the threshold the derivative is 0."""

    name = "elastic_net"
    other_names = "enet l1_l2"
    formula = "l1 abs(x) + l2 x^2 / 2"
    example = {"v": [5.0, -0.5, -3.0], "l1": 1.0, "l2": 1.0}
    base_traits = PENALTY | Trait.COMPLEX
    takes_any_scale = True

    l1: NonNegativeNumbers = param("The factor of abs(x).", 1.0, also="mu")
    l2: NonNegativeNumbers = param("The factor of x^2 / 2.", 1.0, also="lambda")

    def entry_value(self, x: Array) -> Array:
        return self.l1 * np.abs(x) + self.l2 * x * x / 2

    def entry_prox(self, v: Array, t: Array) -> Array:
        return soft_threshold(v, t * self.l1) / (1 + t * self.l2)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        return np.where((x != 0) | (self.l1 == 0), 1 / (1 + t * self.l2), 0.0)

    def entry_conjugate(self, y: Array) -> Array:
        over = np.maximum(np.abs(y) - self.l1, 0.0)
        in_ball = only(at_most(np.abs(y), self.l1), 0.0)
        return np.where(self.l2 > 0, over / self.l2 * (over / 2), in_ball)

    def parts(self, shape: Shape) -> list[Term]:
        penalties = build("l1", weight=self.l1), build("l2_squared", weight=self.l2)
        return [part(scaled(penalty, self.weight)) for penalty in penalties]
