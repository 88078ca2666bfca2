import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import PositiveNumbers, param
from proxserve.core.function import Trait
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.base import PENALTY, Entrywise


class Huber(Entrywise):
    """Quadratic near zero and linear beyond. Where they meet, the derivative is the quadratic's."""

    name = "huber"
    other_names = "smooth_l1"
    formula = "x^2 / 2 up to abs(x) = delta, then delta (abs(x) - delta / 2)"
    example = {"v": [1.5, 3.0, -0.5], "delta": 1.0}
    base_traits = PENALTY | Trait.SMOOTH
    takes_any_scale = True

    delta: PositiveNumbers = param("Where the quadratic part ends.", 1.0, also="rho M threshold")

    def entry_value(self, x: Array) -> Array:
        inner = np.minimum(np.abs(x), self.delta)
        return inner * (np.abs(x) - inner / 2)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return np.copysign(np.maximum(np.abs(v) / (1 + t), np.abs(v) - t * self.delta), v)

    def entry_gradient(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, -self.delta), self.delta)

    def entry_curvature(self, x: Array) -> Mask:
        return np.abs(x) <= self.delta

    def entry_conjugate(self, y: Array) -> Array:
        return only(at_most(np.abs(y), self.delta), y * (y / 2))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        excess = form.variables(u.shape)
        form.minimize_squares(u - excess, self.weight)
        form.minimize(self.weight * self.delta * form.magnitudes(excess))
        return True
