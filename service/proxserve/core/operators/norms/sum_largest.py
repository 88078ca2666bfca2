import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Count, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.knapsack import LONG, onto_section
from proxserve.core.numerics.norms import dots, sums
from proxserve.core.numerics.weighted.thresholds import capped_level
from proxserve.core.operators.base import SUBLINEAR, Whole
from proxserve.core.operators.norms.slope import minimize_sorted, sorted_prox


class SumLargest(Whole):
    """The sum of the k largest entries. The derivative keeps apart entries that only just meet."""

    name = "sum_largest"
    other_names = "top_k_sum cvar"
    formula = "sum of the k largest entries of x"
    example = {"v": [5.0, 4.0, 3.5, 0.0], "k": 2}
    base_traits = SUBLINEAR | Trait.SYMMETRIC | Trait.ARRAY_STEP

    k: Count = param("How many entries to add up: all of them, if there are fewer.")

    def unit_value(self, x: Array) -> Array:
        k = min(self.k, x[0].size)
        return sums(np.partition(rows(x), -k, axis=1)[:, x[0].size - k :])

    def unit_prox(self, v: Array, t: float) -> Prox:
        flat, k, size = rows(v), self.k, v[0].size
        if size < LONG or not (0 < k < size and 0 < t < math.inf):
            return sorted_prox(v, 1.0 * (np.arange(size) >= size - k), t)
        # Each entry above a level falls towards it by a share of t, and the shares add up to k.
        # The level is within t of the k-th largest entry, so no gap beyond 2 t has a bearing.
        kth = np.partition(flat, -k, axis=1)[:, -k, np.newaxis]
        gaps = flat - kth
        np.divide(gaps, t, out=gaps).clip(-2.0, 2.0, out=gaps)
        shares, shifts = onto_section(gaps, np.ones(1), k, np.zeros(1), np.ones(1))
        x = np.subtract(flat, t, out=gaps)
        x.clip(kth + t * shifts[:, np.newaxis], np.inf, out=x)
        np.minimum(flat, x, out=x)

        def derivative(d: Array) -> Array:
            pooled = (shares > 0) & (shares < 1)
            means = dots(rows(d), pooled / np.maximum(pooled.sum(axis=1, keepdims=True), 1))
            return np.where(pooled, means[:, np.newaxis], rows(d)).reshape(d.shape)

        return Prox(x.reshape(v.shape), lambda: dots(x, shares), derivative)

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        found = capped_level(rows(v), rows(t), min(self.k, v[0].size))
        x = np.clip(per_point(found.level, v), v - t, v)
        return Prox(
            x, lambda: self.unit_value(x), lambda d: found.averaged(rows(d)).reshape(d.shape)
        )

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        size = u.size // len(u)
        minimize_sorted(form, u, np.where(np.arange(size) >= size - self.k, self.weight, 0.0))
        return True
