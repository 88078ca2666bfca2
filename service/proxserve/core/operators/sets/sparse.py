"""Sets of points with few non-zero entries."""

from typing import Annotated

import numpy as np

from proxserve.core.arrays import Array, Mask, rows
from proxserve.core.bases import Set, projection
from proxserve.core.fields import Count, Integer, NonNegative, Range, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.selection import largest, simplex_threshold

_SPARSE_SET = Trait.SET | Trait.SYMMETRIC | Trait.EXACT | Trait.LIGHT


def _none(marked: Mask) -> Mask:
    return np.asarray(~marked.reshape(len(marked), -1).any(axis=1))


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
        return projection(np.where(kept, v, 0.0), unique=_none(left_out & (v != 0)))


class SparseSimplex(Set):
    """Points of the simplex with at most k non-zero entries. Among equals, the first are kept."""

    name = "sparse_simplex"
    formula = "x >= 0, sum(x) = total, count(x != 0) <= k"
    example = {"v": [0.5, 0.4, 0.3, -1.0], "k": 2}
    base_traits = _SPARSE_SET

    k: Annotated[Integer, Range(at_least=1)] = param("The most non-zero entries.")
    total: NonNegative = param("The sum of the entries.", 1.0)

    def contains(self, x: Array) -> Mask:
        return super().contains(x) & _is_sparse(x, self.k)

    def project(self, v: Array) -> Prox:
        kept, left_out = largest(v, self.k)
        threshold = simplex_threshold(v[kept].reshape(len(v), -1), self.total)
        rivals = left_out & threshold.support(v)
        return projection(np.where(kept, threshold.cut(v), 0.0), unique=_none(rivals))
