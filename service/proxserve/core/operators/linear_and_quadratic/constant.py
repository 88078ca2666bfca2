import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Number, param
from proxserve.core.function import Matvec, Prox, Trait
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.norms import norms
from proxserve.core.operators.base import FINITE_CONVEX, Whole
from proxserve.core.operators.conjugates import only


class Constant(Whole):
    """A constant, whose prox is the identity."""

    name = "constant"
    other_names = "zero"
    formula = "c"
    example = {"v": [1.0, 2.0], "c": 7.0}
    base_traits = (
        FINITE_CONVEX
        | Trait.SMOOTH
        | Trait.QUADRATIC
        | Trait.EVEN
        | Trait.SYMMETRIC
        | Trait.ARRAY_STEP
    )

    c: Number = param("The value.", 0.0)

    def unit_value(self, x: Array) -> Array:
        return np.full(len(x), self.c)

    def unit_prox(self, v: Array, t: float) -> Prox:
        return Prox(v.copy(), lambda: self.unit_value(v), np.copy)

    @property
    def takes_geometry(self) -> bool:
        return True

    def unit_bregman_prox(self, problem: Bregman) -> Prox:
        x = problem.free_point()
        return Prox(
            x, lambda: self.unit_value(x), np.copy, velocity=lambda: problem.free_velocity(x)
        )

    def unit_gradient(self, x: Array) -> Array:
        return np.zeros_like(x)

    def unit_hessian(self, x: Array) -> Matvec:
        return np.zeros_like

    def unit_conjugate_value(self, y: Array) -> Array:
        return only(norms(y) == 0, -self.c)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * self.c * len(u))
        return True
