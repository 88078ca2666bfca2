import numpy as np

from proxserve.core.arrays import Array, Mask, everywhere, rows
from proxserve.core.fields import Count, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.precision import extended
from proxserve.core.numerics.selection import largest
from proxserve.core.operators.base import DIRECT, Set, projection

SPARSE_SET = DIRECT | Trait.SET | Trait.SYMMETRIC


def is_sparse(x: Array, k: int) -> Mask:
    return np.asarray(np.count_nonzero(rows(x), axis=1) <= k)


def costliest(costs: Array, sizes: Array, k: int) -> tuple[Mask, Mask]:
    """Each row's k largest costs, and whether no other ties. A tie goes to the least size."""
    order = np.lexsort((sizes, -costs))
    kept = np.zeros(costs.shape, dtype=bool)
    np.put_along_axis(kept, order[:, :k], True, axis=1)
    least = costs.min(axis=1, where=kept, initial=np.inf, keepdims=True)
    return kept, everywhere(kept | (costs < least) | (costs == 0))


class L0Ball(Set):
    """Points with at most k non-zero entries. Among equal magnitudes, the first are kept."""

    name = "l0_ball"
    other_names = "top_k k_sparse sparsity IndBallL0"
    formula = "count(x != 0) <= k"
    example = {"v": [3.0, -0.5, -2.0, 1.0], "k": 2}
    base_traits = SPARSE_SET | Trait.CONE | Trait.EVEN | Trait.COMPLEX | Trait.ARRAY_STEP

    k: Count = param("The most non-zero entries.", also="r radius")

    def contains(self, x: Array) -> Mask:
        return is_sparse(x, self.k)

    def project(self, v: Array) -> Prox:
        kept, left_out = largest(np.abs(v), self.k)
        return projection(np.where(kept, v, 0.0), unique=everywhere(~left_out | (v == 0)))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        wide = extended(rows(v))
        squares = (wide * wide.conj()).real
        kept, unique = costliest(squares / rows(steps), squares, self.k)
        return projection(np.where(kept.reshape(v.shape), v, 0.0), unique=unique)
