import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise


class PositivePart(Entrywise):
    """The sum of the positive entries. Where x is 0 the derivative is 0."""

    name = "positive_part"
    other_names = "relu ramp SumPositive"
    formula = "max(x, 0)"
    example = {"v": [2.0, 0.5, -1.0]}
    base_traits = CONVEX | Trait.FINITE | Trait.HOMOGENEOUS
    takes_any_scale = True

    def entry_value(self, x: Array) -> Array:
        return np.maximum(x, 0.0)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v - np.clip(v, 0.0, t)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(x != 0)

    def conjugate(self) -> Function:
        return build("box", lower=0.0, upper=self.weight)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.maximum(u, 0.0))
        return True
