import numpy as np

from proxserve.core.arrays import Array, Mask, everywhere, rows
from proxserve.core.fields import Count, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.selection import largest
from proxserve.core.operators.base import DIRECT, Set, projection

SPARSE_SET = DIRECT | Trait.SET | Trait.SYMMETRIC


def is_sparse(x: Array, k: int) -> Mask:
    return np.asarray(np.count_nonzero(rows(x), axis=1) <= k)


class L0Ball(Set):
    """Points with at most k non-zero entries. Among equal magnitudes, the first are kept."""

    name = "l0_ball"
    other_names = "top_k k_sparse sparsity IndBallL0"
    formula = "count(x != 0) <= k"
    example = {"v": [3.0, -0.5, -2.0, 1.0], "k": 2}
    base_traits = SPARSE_SET | Trait.CONE | Trait.EVEN | Trait.COMPLEX

    k: Count = param("The most non-zero entries.", also="r radius")

    def contains(self, x: Array) -> Mask:
        return is_sparse(x, self.k)

    def project(self, v: Array) -> Prox:
        kept, left_out = largest(np.abs(v), self.k)
        return projection(np.where(kept, v, 0.0), unique=everywhere(~left_out | (v == 0)))
