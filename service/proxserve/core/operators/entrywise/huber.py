import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import PositiveNumbers, param
from proxserve.core.function import Trait
from proxserve.core.numerics.kernels import entry_formula
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.base import PENALTY
from proxserve.core.operators.entrywise.fused import Fused, sweep_kernel


@entry_formula
def _huber(x: Array, delta: Array) -> Array:
    inner = np.minimum(np.abs(x), delta)
    loss: Array = inner * (np.abs(x) - inner / 2)
    return loss


@entry_formula
def _huber_prox(v: Array, t: Array, delta: Array) -> Array:
    x: Array = np.copysign(np.maximum(np.abs(v) / (1 + t), np.abs(v) - t * delta), v)
    return x


@sweep_kernel(2)
def _sweep_huber(v: Array, x: Array, totals: Array, t: float, delta: float) -> None:
    for point in range(v.shape[0]):
        total: Array | float = 0.0
        for i in range(v.shape[1]):
            x[point, i] = entry = _huber_prox(v[point, i], t, delta)
            total += _huber(entry, delta)
        totals[point] = total


class Huber(Fused):
    """Quadratic near zero and linear beyond. Where they meet, the derivative is the quadratic's."""

    name = "huber"
    other_names = "smooth_l1"
    formula = "x^2 / 2 up to abs(x) = delta, then delta (abs(x) - delta / 2)"
    example = {"v": [1.5, 3.0, -0.5], "delta": 1.0}
    base_traits = PENALTY | Trait.SMOOTH

    delta: PositiveNumbers = param("Where the quadratic part ends.", 1.0, also="rho M threshold")

    def entry_value(self, x: Array) -> Array:
        return _huber(x, self.delta)

    def entry_prox(self, v: Array, t: Array) -> Array:
        return _huber_prox(v, t, self.delta)

    def sweep(self, v: Array, x: Array, totals: Array, t: float) -> None:
        _sweep_huber(v, x, totals, t, self.delta.item())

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
