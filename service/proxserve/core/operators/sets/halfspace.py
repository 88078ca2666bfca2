import math

from proxserve.core.fields import Number, param
from proxserve.core.operators.sets.slab import Between


class Halfspace(Between):
    """The points that meet one linear inequality. On its boundary the Jacobian is the identity."""

    name = "halfspace"
    other_names = "linear_inequality"
    formula = "a.x <= b"
    example = {"v": [2.0, 3.0], "a": [1.0, 1.0], "b": 1.0}

    b: Number = param("The largest value of a.x.")

    @property
    def interval(self) -> tuple[float, float]:
        return -math.inf, self.b
