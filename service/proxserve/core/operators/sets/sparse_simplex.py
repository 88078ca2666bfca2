import numpy as np

from proxserve.core.arrays import Array, Mask, everywhere
from proxserve.core.fields import Count, NonNegative, param
from proxserve.core.function import Prox
from proxserve.core.numerics.selection import largest, simplex_threshold
from proxserve.core.operators.base import Set, projection
from proxserve.core.operators.sets.l0_ball import SPARSE_SET, is_sparse
from proxserve.errors import EmptySet


class SparseSimplex(Set):
    """Points of the simplex with at most k non-zero entries. Among equals, the first are kept."""

    name = "sparse_simplex"
    other_names = "top_k_sparsemax"
    formula = "x >= 0, sum(x) = total, count(x != 0) <= k"
    example = {"v": [0.5, 0.4, 0.3, -1.0], "k": 2}
    base_traits = SPARSE_SET
    takes_masks = True

    k: Count = param("The most non-zero entries.")
    total: NonNegative = param("The sum of the entries.", 1.0)

    def contains(self, x: Array) -> Mask:
        return super().contains(x) & is_sparse(x, self.k)

    def project(self, v: Array) -> Prox:
        if self.k == 0 and self.total > 0:
            raise EmptySet("is 0, so no point adds up to the total", "k")
        kept, left_out = largest(v, max(self.k, 1))
        threshold = simplex_threshold(v[kept].reshape(len(v), -1), self.total)
        tied = left_out & threshold.support(v)
        return projection(np.where(kept, threshold.cut(v), 0.0), unique=everywhere(~tied))
