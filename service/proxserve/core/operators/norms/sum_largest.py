import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Count, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.base import SUBLINEAR, Whole
from proxserve.core.operators.norms.slope import minimize_sorted, sorted_prox


class SumLargest(Whole):
    """The sum of the k largest entries. The derivative keeps apart entries that only just meet."""

    name = "sum_largest"
    other_names = "top_k_sum cvar"
    formula = "sum of the k largest entries of x"
    example = {"v": [5.0, 4.0, 3.5, 0.0], "k": 2}
    base_traits = SUBLINEAR | Trait.SYMMETRIC

    k: Count = param("How many entries to add up: all of them, if there are fewer.")

    def unit_value(self, x: Array) -> Array:
        k = min(self.k, x[0].size)
        return sums(np.partition(rows(x), -k, axis=1)[:, x[0].size - k :])

    def unit_prox(self, v: Array, t: float) -> Prox:
        return sorted_prox(v, 1.0 * (np.arange(v[0].size) >= v[0].size - self.k), t)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        size = u.size // len(u)
        minimize_sorted(form, u, np.where(np.arange(size) >= size - self.k, self.weight, 0.0))
        return True
