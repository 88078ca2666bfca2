import numpy as np

from proxserve.core.arrays import Array, Indices, Mask, Shape, everywhere, per_point, rows
from proxserve.core.fields import Count, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.groups import Groups
from proxserve.core.numerics.selection import largest
from proxserve.core.operators.base import DIRECT, Set, projection
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.sets.l0_ball import is_sparse
from proxserve.core.operators.steps import refusing
from proxserve.core.tolerances import SOLVE_ROUNDING

# Norms beyond these may have overflowed, or lost digits to underflow.
_MEASURABLE = (1e-290, 1e290)
_UNIT = 2.0**99


class GroupL0Ball(Grouped, Set):
    """Points with at most k groups that are not zero: the groups of largest norm are kept.

    Norms within 1e-14 of each other tie, and the groups whose entries come first are then kept.
    """

    name = "group_l0_ball"
    other_names = "block_sparse group_sparse joint_sparse row_sparse group_hard_threshold L01Ball"
    formula = "count over groups g of (x[g] != 0) <= k"
    example = {"v": [3.0, 4.0, 0.3, -0.4, 1.0, 0.0], "groups": [0, 0, 1, 1, 2, 2], "k": 2}
    base_traits = DIRECT | Trait.CONE | Trait.EVEN | Trait.COMPLEX | Trait.ARRAY_STEP

    k: Count = param("The most groups that are not zero.")

    def contains(self, x: Array) -> Mask:
        return is_sparse(self.partition(x.shape[1:]).norms(x), self.k)

    def project(self, v: Array) -> Prox:
        return self._keeping_longest(v, v)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        roots = np.sqrt(steps)
        with refusing(over="raise"):
            measured = v * (per_point(rows(roots).max(axis=1), v) / roots)
        return self._keeping_longest(v, measured)

    def _keeping_longest(self, v: Array, measured: Array) -> Prox:
        groups = self.partition(v.shape[1:])
        lengths, last = self._lengths(groups, measured)
        # The order of a sum changes its rounding, which must not break a tie.
        ranks = np.sign(lengths - last) * (np.abs(lengths - last) > SOLVE_ROUNDING * last)
        kept, left_out = largest(ranks, self.k)
        is_tied = left_out & (lengths > 0)
        if is_tied.any() and self.groups is not None:
            order = self._by_first_entry(v.shape[1:])
            kept[:, order] = largest(ranks[:, order], self.k)[0]
        keeps = groups.spread(kept.reshape(-1, *groups.shape).astype(np.float64)) > 0
        return projection(np.where(keeps, v, 0.0), unique=everywhere(~is_tied))

    def _lengths(self, groups: Groups, v: Array) -> tuple[Array, Array]:
        """The norms of each point's groups, and the k-th largest, in units that suit that one."""

        def measure(v: Array) -> tuple[Array, Array]:
            lengths = np.fmin(rows(groups.norms(v)), np.inf)  # a modulus that overflows gives NaN
            place = -np.clip(self.k, 1, lengths.shape[1])
            return lengths, np.partition(lengths, place, axis=1)[:, place, np.newaxis]

        lengths, last = measure(v)
        is_tiny, is_huge = (last > 0) & (last < _MEASURABLE[0]), last > _MEASURABLE[1]
        if not (is_tiny | is_huge).any():
            return lengths, last
        units = per_point(np.select([is_tiny, is_huge], [_UNIT, 1 / _UNIT], 1.0), v)
        scaled = v * units
        return measure(np.where(np.isfinite(scaled), scaled, _MEASURABLE[1]))

    def _by_first_entry(self, shape: Shape) -> Indices:
        return np.argsort(np.unique(self.group_labels((1, *shape)), return_index=True)[1])
