import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import param
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.base import Exponents
from proxserve.core.operators.entrywise.neg_log import Barrier


def _inverse_power_equation(x: Array, v: Array, t: Array, p: Array) -> tuple[Array, Array]:
    move = t * p * x**-p / x
    return x - v - move, 1 + (p + 1) * move / x


class InversePower(Barrier):
    """A barrier that is steeper than the logarithm."""

    name = "inverse_power"
    other_names = "inverse reciprocal inv_pos"
    formula = "x^-p on x > 0"
    example = {"v": [-1.0, 0.0, 3.0], "p": 1.0}

    p: Exponents = param("The power.", 1.0)

    def entry_value(self, x: Array) -> Array:
        return np.abs(x) ** -self.p

    def entry_prox(self, v: Array, t: Array) -> Array:
        # In x^(p + 1) (x - v) = t p, the larger of x and abs(v) sets x within a factor of 2.
        at_zero = (t * self.p) ** (1 / (self.p + 2))
        far_left = (t * self.p / np.abs(v)) ** (1 / (self.p + 1))
        start = np.where(v >= 0, np.maximum(v, at_zero), np.minimum(far_left, at_zero))
        return increasing_root(_inverse_power_equation, start / 3, start * 3, start, v, t, self.p)

    def entry_gradient(self, x: Array) -> Array:
        return -self.p * x**-self.p / x

    def entry_curvature(self, x: Array) -> Array:
        return self.p * (self.p + 1) * x**-self.p / (x * x)

    def entry_conjugate(self, y: Array) -> Array:
        return only(y <= 0, -(1 + self.p) * (-y / self.p) ** (self.p / (1 + self.p)))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        powers = form.variables(u.shape)
        form.power(powers, u, 1.0, 1 / (1 + self.p))
        form.minimize(self.weight * powers)
        return True
