import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import Trait
from proxserve.core.operators.entrywise.base import magnitudes
from proxserve.core.operators.entrywise.nonconvex import Candidates, Jumping


class L0(Jumping):
    """The number of non-zero entries, whose prox is hard thresholding at sqrt(2 step weight)."""

    name = "l0"
    other_names = "hard_threshold hard_thresholding cardinality"
    formula = "1 where x is not 0"
    example = {"v": [1.2, 1.5, -3.0]}
    base_traits = Jumping.base_traits | Trait.COMPLEX

    def entry_value(self, x: Array) -> Array:
        return np.where(x != 0, 1.0, 0.0)

    def candidates(self, v: Array, t: Array) -> Candidates:
        return Candidates(0.0, magnitudes(v), (v * v.conj()).real, 2 * t)
