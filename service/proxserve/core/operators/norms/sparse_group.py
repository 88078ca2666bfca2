import numpy as np

from proxserve.core.arrays import Array, Shape
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Prox, Term, Trait, build
from proxserve.core.numerics.groups import Polar
from proxserve.core.numerics.norms import sums
from proxserve.core.numerics.weighted.lengths import shrink
from proxserve.core.operators.base import NORM, Whole, passed_on
from proxserve.core.operators.entrywise.l1 import soft_threshold
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.norms.l2 import shrink_groups
from proxserve.core.operators.parts import part, scaled


class SparseGroup(Grouped, Whole):
    """The sparse group lasso penalty, whose prox zeroes both single entries and whole groups.

    Where either just reaches 0, the derivative is the limit from outside.
    """

    name = "sparse_group"
    other_names = "sparse_group_lasso L21_plus_L1"
    formula = "l1 * sum(abs(x)) + l2 * sum over groups g of norm(x[g])"
    example = {"v": [4.0, 5.0, 0.5, 1.5, -1.2], "groups": [0, 0, 0, 1, 1]}
    base_traits = NORM | Trait.ARRAY_STEP

    l1: NonNegative = param("The weight of the l1 norm.", 1.0)
    l2: NonNegative = param("The weight of the groups' norms.", 1.0)

    def unit_value(self, x: Array) -> Array:
        lengths = self.partition(x.shape[1:]).norms(x)
        return sums(self.l1 * np.abs(x)) + sums(self.l2 * lengths)

    def unit_prox(self, v: Array, t: float) -> Prox:
        cut = t * self.l1 if self.l1 else 0.0
        sparse = soft_threshold(v, cut)
        shrunk = shrink_groups(Polar(sparse, self.partition(v.shape[1:])), t, self.l2)
        return passed_on(
            shrunk,
            shrunk.x,
            lambda jacobian, d: jacobian(d * (np.abs(v) >= cut)),
            lambda: sums(self.l1 * np.abs(shrunk.x)) + shrunk.value(),
        )

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        groups, cuts = self.partition(v.shape[1:]), t * self.l1
        x, _, jacobian = shrink(groups, soft_threshold(v, cuts), t, self.l2)
        return Prox(x, lambda: self.unit_value(x), lambda d: jacobian(d * (np.abs(v) >= cuts)))

    def parts(self, shape: Shape) -> list[Term]:
        entries = build("l1", weight=self.l1)
        groups = build("group_l2", weight=self.l2, groups=self.groups, axis=self.axis)
        return [part(scaled(norm, self.weight)) for norm in (entries, groups)]
