import math

from proxserve.core.affine import Affine, spread
from proxserve.core.arrays import Array, Shape, fit
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegativeNumbers, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.groups import Groups, Polar
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.weighted.lengths import shrink
from proxserve.core.operators.base import NORM, Whole
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.norms.l2 import shrink_groups
from proxserve.errors import InvalidInput


class GroupL2(Grouped, Whole):
    """The group lasso penalty, whose prox sets whole groups to zero.

    Where a group just reaches 0, the derivative is the limit from outside.
    """

    name = "group_l2"
    other_names = "group_lasso l21 l2_1 mixed_norm block_soft_threshold"
    formula = "sum over groups g of group_weights[g] * norm(x[g])"
    example = {"v": [3.0, 4.0, 0.3, -0.4], "groups": [0, 0, 1, 1]}
    base_traits = NORM | Trait.COMPLEX | Trait.ARRAY_STEP

    group_weights: NonNegativeNumbers = param(
        "One number, or one for each group, in the order of their labels.", 1.0
    )

    def _weights(self, groups: Groups) -> Array:
        count, given = math.prod(groups.shape), self.group_weights.size
        if given == 1:
            return self.group_weights.reshape(())
        if len(groups.shape) == 1 and given != count:
            raise InvalidInput(f"has {given} entries for {count} groups", "group_weights")
        return fit(self.group_weights, groups.shape, "group_weights")

    def check(self, shape: Shape) -> None:
        self._weights(self.partition(shape))

    def unit_value(self, x: Array) -> Array:
        groups = self.partition(x.shape[1:])
        return sums(self._weights(groups) * groups.norms(x))

    def unit_prox(self, v: Array, t: float) -> Prox:
        groups = self.partition(v.shape[1:])
        return shrink_groups(Polar(v, groups), t, self._weights(groups))

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        groups = self.partition(v.shape[1:])
        x, lengths, derivative = shrink(groups, v, t, weights := self._weights(groups))
        return Prox(x, lambda: sums(weights * lengths), derivative)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        groups, labels = self.partition(u.shape[1:]), self.group_labels(u.shape)
        weights = spread(self.weight * self._weights(groups), (len(u), *groups.shape))
        counts = weights > 0
        if not counts.all():
            kept = counts[labels]
            u, labels, weights = u[kept], (counts.cumsum() - 1)[labels[kept]], weights[counts]
        form.minimize(weights * form.norms(u, weights.shape, labels))
        return True
