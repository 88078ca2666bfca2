import math

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Trait, build
from proxserve.core.numerics.norms import SAFE_SQUARES, sums
from proxserve.core.operators.entrywise.base import PENALTY, Entrywise


def soft_threshold(v: Array, t: Array | float) -> Array:
    return v - np.minimum(np.maximum(v, -t), t)


class L1(Entrywise):
    """The l1 norm, whose prox is soft thresholding. At the threshold the derivative is 0."""

    name = "l1"
    other_names = "soft_threshold soft_thresholding shrinkage lasso abs absolute_value manhattan"
    formula = "abs(x)"
    example = {"v": [3.0, -0.5, -2.0], "step": 1.0}
    base_traits = PENALTY | Trait.COMPLEX | Trait.HOMOGENEOUS
    takes_any_scale = True

    def entry_value(self, x: Array) -> Array:
        return np.abs(x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return soft_threshold(v, t)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.abs(v) > t

    def value(self, x: Array) -> Array:
        if self.weight.size == 1:
            totals = sums(np.abs(x))
            if totals.min() > SAFE_SQUARES and totals.max() < math.inf:
                return np.asarray(self.weight.item() * totals)
        return super().value(x)

    def conjugate(self) -> Function:
        return build("linf_ball", radius=self.weight)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.magnitudes(u))
        return True
