from proxserve.core.function import Trait
from proxserve.core.operators.base import DIRECT
from proxserve.core.operators.entrywise.l0 import L0
from proxserve.core.operators.matrices.base import SpectralFunction


class Rank(SpectralFunction):
    """The rank, whose prox hard-thresholds the singular values. Those at rounding level are 0."""

    name = "rank"
    other_names = "singular_value_hard_threshold"
    formula = "the number of non-zero singular values"
    example = {"v": [[3.0, 1.0, 0.0], [1.0, 2.0, 1.0]], "step": 2.0}
    base_traits = DIRECT | Trait.FINITE
    of_values = L0.model_validate({})
