"""Sets of points with few non-zero entries."""

import numpy as np

from proxserve.core.arrays import Array, Mask, rows
from proxserve.core.bases import Set, projection
from proxserve.core.fields import Count, NonNegative, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.selection import largest, simplex_threshold
from proxserve.core.operators.entrywise.base import everywhere
from proxserve.core.operators.traits import DIRECT
from proxserve.errors import EmptySet

_SPARSE_SET = DIRECT | Trait.SET | Trait.SYMMETRIC


def _is_sparse(x: Array, k: int) -> Mask:
    return np.asarray(np.count_nonzero(rows(x), axis=1) <= k)


class L0Ball(Set):
    """Points with at most k non-zero entries. Among equal magnitudes, the first are kept."""

    name = "l0_ball"
    formula = "count(x != 0) <= k"
    example = {"v": [3.0, -0.5, -2.0, 1.0], "k": 2}
    base_traits = _SPARSE_SET | Trait.CONE | Trait.EVEN | Trait.COMPLEX

    k: Count = param("The most non-zero entries.")

    def contains(self, x: Array) -> Mask:
        return _is_sparse(x, self.k)

    def project(self, v: Array) -> Prox:
        kept, left_out = largest(np.abs(v), self.k)
        return projection(np.where(kept, v, 0.0), unique=everywhere(~left_out | (v == 0)))


class SparseSimplex(Set):
    """Points of the simplex with at most k non-zero entries. Among equals, the first are kept."""

    name = "sparse_simplex"
    formula = "x >= 0, sum(x) = total, count(x != 0) <= k"
    example = {"v": [0.5, 0.4, 0.3, -1.0], "k": 2}
    base_traits = _SPARSE_SET

    k: Count = param("The most non-zero entries.")
    total: NonNegative = param("The sum of the entries.", 1.0)

    def contains(self, x: Array) -> Mask:
        return super().contains(x) & _is_sparse(x, self.k)

    def project(self, v: Array) -> Prox:
        if self.k == 0 and self.total > 0:
            raise EmptySet("is 0, so no point adds up to the total", "k")
        kept, left_out = largest(v, max(self.k, 1))
        threshold = simplex_threshold(v[kept].reshape(len(v), -1), self.total)
        rivals = left_out & threshold.support(v)
        return projection(np.where(kept, threshold.cut(v), 0.0), unique=everywhere(~rivals))
