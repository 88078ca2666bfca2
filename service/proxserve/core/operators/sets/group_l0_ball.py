import numpy as np

from proxserve.core.arrays import Array, Mask, everywhere, rows
from proxserve.core.fields import Count, param
from proxserve.core.function import Prox, Step, Trait
from proxserve.core.numerics.precision import extended
from proxserve.core.numerics.selection import largest
from proxserve.core.operators.base import DIRECT, Set, projection
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.sets.l0_ball import costliest, is_sparse
from proxserve.core.tolerances import SOLVE_ROUNDING

# A smaller norm may have lost digits to underflow.
_LEAST_MEASURED = 1e-290


class GroupL0Ball(Grouped, Set):
    """Points with at most k groups that are not zero: the groups of largest norm are kept.

    Norms within 1e-14 of each other tie, and the groups whose entries come first are then kept.
    """

    name = "group_l0_ball"
    other_names = "block_sparse group_sparse joint_sparse row_sparse group_hard_threshold L10Ball"
    formula = "count over groups g of (x[g] != 0) <= k"
    example = {"v": [3.0, 4.0, 0.3, -0.4, 1.0, 0.0], "groups": [0, 0, 1, 1, 2, 2], "k": 2}
    base_traits = DIRECT | Trait.CONE | Trait.EVEN | Trait.COMPLEX | Trait.ARRAY_STEP

    k: Count = param("The most groups that are not zero.")

    def contains(self, x: Array) -> Mask:
        return is_sparse(self.partition(x.shape[1:]).norms(x), self.k)

    def project(self, v: Array) -> Prox:
        lengths = rows(self.partition(v.shape[1:]).norms(v))
        if not (lengths.max() < np.inf and (lengths[lengths < _LEAST_MEASURED] == 0).all()):
            lengths = np.sqrt(self._squares(v, 1.0))
        return self._keeping_longest(v, lengths, np.zeros(lengths.shape))

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        return self._keeping_longest(v, np.sqrt(self._squares(v, steps)), self._squares(v, 1.0))

    def _squares(self, v: Array, steps: Step) -> Array:
        """Each group's sum of squares over steps, in extended precision."""
        terms, labels = np.abs(extended(v)) ** 2 / steps, self.group_labels(v.shape)
        totals = np.zeros(labels.max() + 1, dtype=terms.dtype)
        np.add.at(totals, labels, terms)
        return totals.reshape(len(v), -1)

    def _keeping_longest(self, v: Array, lengths: Array, sizes: Array) -> Prox:
        """A tie goes to the least size, and then to the first entry."""
        place = -np.clip(self.k, 1, lengths.shape[1])
        last = np.partition(lengths, place, axis=1)[:, place, np.newaxis]
        # The order of a sum changes its rounding, which must not break a tie.
        ranks = np.where(np.abs(lengths - last) > SOLVE_ROUNDING * last, lengths, last)
        kept, left_out = largest(ranks, self.k)
        if (is_tied := left_out & (lengths > 0)).any():
            labels = self.group_labels((1, *v.shape[1:]))
            order = np.argsort(np.unique(labels, return_index=True)[1])
            kept[:, order] = costliest(ranks[:, order], sizes[:, order], self.k)[0]
        groups = self.partition(v.shape[1:])
        keeps = groups.spread(kept.reshape(-1, *groups.shape).astype(np.float64)) > 0
        return projection(np.where(keeps, v, 0.0), unique=everywhere(~is_tied))
