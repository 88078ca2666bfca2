import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, fit
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Number, Numbers, param
from proxserve.core.function import Matvec, Prox, Trait
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.norms import dots
from proxserve.core.operators.base import FINITE_CONVEX, Whole, with_vector
from proxserve.core.operators.conjugates import at_point, only


class OfForm(Whole):
    """A function of a.x + b."""

    a: Numbers = param("The coefficients, shaped like the point.")
    b: Number = param("The constant term.", 0.0)

    @property
    def traits(self) -> Trait:
        homogeneous = Trait.NONE if self.b else Trait.HOMOGENEOUS
        return with_vector(self.base_traits | homogeneous | Trait.SYMMETRIC, self.a)

    def check(self, shape: Shape) -> None:
        fit(self.a, shape, "a")

    def _coefficients(self, x: Array) -> Array:
        return fit(self.a, x.shape[1:], "a")


class Linear(OfForm):
    """An affine function, whose prox is a step against its gradient."""

    name = "linear"
    other_names = "affine inner_product"
    formula = "a.x + b"
    example = {"v": [1.0, 2.0], "a": [0.5, -1.0], "b": 3.0, "step": 2.0}
    base_traits = FINITE_CONVEX | Trait.SMOOTH | Trait.QUADRATIC | Trait.ARRAY_STEP

    def unit_value(self, x: Array) -> Array:
        return dots(x, self._coefficients(x)) + self.b

    def unit_prox(self, v: Array, t: float) -> Prox:
        x = v - t * self._coefficients(v)
        return Prox(x, lambda: self.unit_value(x), np.copy)

    @property
    def takes_geometry(self) -> bool:
        return True

    def unit_bregman_prox(self, problem: Bregman) -> Prox:
        tilted = problem.tilted(self._coefficients(problem.v))
        x = tilted.free_point()
        return Prox(
            x, lambda: self.unit_value(x), np.copy, velocity=lambda: tilted.free_velocity(x)
        )

    def unit_gradient(self, x: Array) -> Array:
        return np.zeros_like(x) + self._coefficients(x)

    def unit_hessian(self, x: Array) -> Matvec:
        return np.zeros_like

    def unit_conjugate_value(self, y: Array) -> Array:
        return only(at_point(y, self._coefficients(y)), -self.b)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * fit(self.a, u.shape[1:], "a") * u)
        form.minimize(self.weight * self.b * len(u))
        return True
