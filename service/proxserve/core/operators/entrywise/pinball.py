from typing import Annotated

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Numbers, Range, param
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise


class Pinball(Entrywise):
    """The loss of quantile regression. Where x is 0 the derivative is 0."""

    name = "pinball"
    other_names = "quantile check_loss tilted_l1"
    formula = "max(quantile x, (quantile - 1) x)"
    example = {"v": [2.0, 0.5, -1.0], "quantile": 0.75}
    base_traits = CONVEX | Trait.FINITE | Trait.HOMOGENEOUS
    takes_any_scale = True

    quantile: Annotated[Numbers, Range(at_least=0, at_most=1)] = param(
        "The quantile.", 0.5, also="tau q"
    )

    @property
    def traits(self) -> Trait:
        return super().traits | (Trait.EVEN if (self.quantile == 0.5).all() else Trait.NONE)

    def entry_value(self, x: Array) -> Array:
        return np.maximum(self.quantile * x, (self.quantile - 1) * x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return v - np.clip(v, t * (self.quantile - 1), t * self.quantile)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(x != 0)

    def conjugate(self) -> Function:
        upper = self.weight * self.quantile
        return build("box", lower=self.weight * (self.quantile - 1), upper=upper)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.maximum(self.quantile * u, (self.quantile - 1) * u))
        return True
