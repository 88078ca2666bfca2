import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.operators.sets.box import Intervals


class Nonnegative(Intervals):
    """The non-negative orthant. At 0 the derivative is 0."""

    name = "nonnegative"
    other_names = "nonneg positive positive_orthant"
    formula = "x >= 0"
    example = {"v": [-1.0, 0.5, 2.0]}

    def bounds(self) -> tuple[Array, Array]:
        return np.array(0.0), np.array(np.inf)
