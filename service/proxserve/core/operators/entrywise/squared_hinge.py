import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.hinge import HingedLoss


class SquaredHinge(HingedLoss):
    """The square of the hinge loss. Where the margin of v is 1 the derivative is 1."""

    name = "squared_hinge"
    other_names = "l2_svm SqrHingeLoss"
    formula = "max(0, 1 - labels x)^2"
    example = {"v": [-1.0, 0.5, 2.0], "labels": [1.0, 1.0, -1.0]}

    def entry_value(self, x: Array) -> Array:
        return self.shortfall(x) ** 2

    def entry_prox(self, v: Array, t: Array) -> Array:
        rate = 2 * t * self.labels
        curvature = rate * self.labels
        damping = 1 / (1 + curvature)
        left = self.shortfall(v) * damping
        # Measured from the kink, a steep loss lands on it and not a rounding short of it.
        from_kink = (left < 0.5) & (curvature > 1)
        x = np.where(from_kink, self.kink - left * self.kink, (v + rate) * damping)
        return np.where(left > 0, x, v)

    def entry_gradient(self, x: Array) -> Array:
        return -2 * self.labels * self.shortfall(x)

    def entry_curvature(self, x: Array) -> Array:
        return 2 * self.labels**2 * (self.shortfall(x) > 0)

    def entry_slope(self, v: Array, x: Array, t: Array) -> Array:
        # x may have rounded to the kink, but v tells which side it is on.
        return 1 / (1 + t * self.entry_curvature(v))

    def margin_conjugate(self, y: Array) -> Array:
        return only(y <= 0, y + y * (y / 4))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize_squares(form.maximum(1 - self.labels * u), 2 * self.weight)
        return True
