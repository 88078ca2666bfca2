import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.groups import Polar
from proxserve.core.numerics.selection import capped_threshold
from proxserve.core.numerics.weighted.lengths import onto_group_ball
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.operators.grouped import Grouped
from proxserve.core.operators.sets.simplex import l1_ball_derivative


class GroupL1Ball(Grouped, Set):
    """The ball of the group lasso penalty.

    On the boundary the derivative is the identity, and it holds a group that just reaches 0 there.
    """

    name = "group_l1_ball"
    other_names = "l21_ball group_lasso_ball"
    formula = "sum over groups g of norm(x[g]) <= radius"
    example = {"v": [3.0, 4.0, 0.3, -0.4], "groups": [0, 0, 1, 1], "radius": 2.0}
    base_traits = CONVEX_SET | Trait.EVEN | Trait.ARRAY_STEP

    radius: NonNegative = param("The radius.", 1.0)

    def project(self, v: Array) -> Prox:
        polar = Polar(v, self.partition(v.shape[1:]))
        threshold, binds = capped_threshold(polar.lengths, self.radius)
        lengths = threshold.cut(polar.lengths)
        coupling = l1_ball_derivative(polar.lengths, threshold, binds)
        derivative = polar.derivative(
            lengths, per_point(np.where(binds, 0.0, 1.0), lengths), coupling
        )
        return projection(polar.resized(lengths), derivative)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        return projection(*onto_group_ball(self.partition(v.shape[1:]), v, steps, self.radius))

    def conjugate_value(self, y: Array) -> Array:
        return np.asarray(self.radius * rows(self.partition(y.shape[1:]).norms(y)).max(axis=1))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        count = math.prod(self.partition(u.shape[1:]).shape)
        lengths = form.norms(u, (len(u), count), self.group_labels(u.shape))
        form.nonnegative(self.radius - lengths.sum(1))
        return True
