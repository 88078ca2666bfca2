import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, fit
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Prox, Trait, build
from proxserve.core.numerics.selection import capped_threshold
from proxserve.core.numerics.weighted.thresholds import onto_l1_ball
from proxserve.core.operators.base import CONVEX_SET, projection
from proxserve.core.operators.conjugates import tilted
from proxserve.core.operators.sets.l2_ball import Ball
from proxserve.core.operators.sets.simplex import l1_ball_derivative


class L1Ball(Ball):
    """The l1 ball, by exact selection in linear expected time.

    On the boundary the derivative is the identity, and it holds an entry that just reaches the
    centre there.
    """

    name = "l1_ball"
    other_names = "cross_polytope l1_projection IndBallL1"
    formula = "sum(abs(x - center)) <= radius"
    example = {"v": [0.9, -0.6, 0.1], "radius": 1.0}
    base_traits = CONVEX_SET | Trait.ARRAY_STEP

    def project_offset(self, v: Array) -> Prox:
        threshold, binds = capped_threshold(np.abs(v), self.radius)
        return projection(threshold.shrink(v), l1_ball_derivative(v, threshold, binds))

    def weighted_offset(self, v: Array, steps: Array) -> Prox:
        return projection(*onto_l1_ball(v, steps, self.radius))

    def conjugate(self) -> Function:
        return tilted(build("linf", weight=self.radius), self.center)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        offsets = (u - fit(self.center, u.shape[1:], "center")).reshape(len(u), -1)
        form.nonnegative(self.radius - form.magnitudes(offsets).sum(1))
        return True
