import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Prox, Trait, build
from proxserve.core.numerics.groups import OneGroup, Polar
from proxserve.core.numerics.norms import norms, sums
from proxserve.core.numerics.weighted.lengths import shrink
from proxserve.core.operators.base import NORM, Whole


def shrink_groups(polar: Polar, t: float, weights: Array | float = 1.0) -> Prox:
    """The prox of t times the weighted sum of the groups' norms."""
    cuts = np.where(weights == 0, 0.0, t * weights) if t == math.inf else t * weights
    lengths = polar.lengths - cuts
    np.maximum(lengths, 0.0, out=lengths)
    derivative = polar.derivative(lengths, polar.lengths >= cuts)
    return Prox(polar.resized(lengths), lambda: sums(weights * lengths), derivative)


class L2(Whole):
    """The Euclidean norm, whose prox shortens the point by the step.

    Where it just reaches 0, the derivative is the limit from outside.
    """

    name = "l2"
    other_names = "euclidean frobenius"
    formula = "norm(x)"
    example = {"v": [3.0, 4.0], "step": 1.0}
    base_traits = NORM | Trait.SYMMETRIC | Trait.COMPLEX | Trait.ARRAY_STEP

    def unit_value(self, x: Array) -> Array:
        return norms(x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        return shrink_groups(Polar(v), t)

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        x, lengths, derivative = shrink(OneGroup(v.shape[1:]), v, t)
        return Prox(x, lambda: sums(lengths), derivative)

    def distance(self, v: Array, step: float, prox: Prox) -> Array:
        # Measuring it would add half to the cost of this prox.
        if (prox.value() > 0).all():
            return np.full(len(v), step * self.weight)
        return super().distance(v, step, prox)

    def conjugate(self) -> Function:
        return build("l2_ball", radius=self.weight)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.norms(u, u.shape[:1]))
        return True
