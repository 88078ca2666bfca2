import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import param
from proxserve.core.numerics.roots import rough_log_root, smooth_root
from proxserve.core.numerics.sweeps.elementary import rough_log
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.base import Exponents
from proxserve.core.operators.entrywise.neg_log import Barrier


def _inverse_power_equation(x: Array, v: Array, t: Array, p: Array) -> tuple[Array, Array, Array]:
    inverse = 1 / x
    move = t * p * x**-p * inverse
    rate = (p + 1) * move * inverse
    return x - v - move, 1 + rate, -(p + 2) * rate * inverse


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
        p, size, level = self.p, rough_log(np.abs(v)), rough_log(t * self.p)
        at_zero, far_left, is_left = level * (1 / (p + 2)), (level - size) * (1 / (p + 1)), v < 0
        within_two = np.where(is_left, np.minimum(far_left, at_zero), np.maximum(size, at_zero))
        # Divided by its largest term, the equation has two others that add up to 1.
        first = np.where(is_left, -level, level), np.where(is_left, p + 2, -p - 2)
        second = np.where(is_left, size - level, size), np.where(is_left, p + 1, -1.0)
        start = np.exp(rough_log_root(first, second, within_two))
        bracket = start * 0.3, start * 3, start
        return smooth_root(_inverse_power_equation, *bracket, v, t, p, degree=p + 1)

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
