import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.operators.sets.box import Intervals


class Nonpositive(Intervals):
    """The non-positive orthant. At 0 the derivative is 0."""

    name = "nonpositive"
    other_names = "nonpos negative_orthant"
    formula = "x <= 0"
    example = {"v": [-1.0, 0.5, 2.0]}

    def bounds(self) -> tuple[Array, Array]:
        return np.array(-np.inf), np.array(0.0)
