import numpy as np
from scipy.special import xlogy

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Trait
from proxserve.core.numerics.roots import smooth_root
from proxserve.core.numerics.sweeps.elementary import rough_exp, rough_log
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise


def rough_exp_prox(v: Array, t: Array | float) -> Array:
    """The root of x + t exp(x) = v, within 0.03 apart from rounding.

    The root is v - omega(v + log t), but that cancels, so it only serves to start a search.
    """
    z = v + rough_log(t)
    softplus = np.maximum(z, 0) + rough_log(1 + rough_exp(-np.minimum(np.abs(z), 100)))
    omega = softplus * (1 - rough_log(1 + softplus) / (2 + softplus))  # Winitzki's approximation
    return np.where(omega > 1, rough_log(omega) - rough_log(t), v - omega)


def _exp_equation(x: Array, v: Array, t: Array) -> tuple[Array, Array, Array]:
    move = t * np.exp(x)
    # Near x = 0 the digits of the root are those of v - t.
    return np.where(np.abs(x) < 0.5, x - (v - t) + t * np.expm1(x), x - v + move), 1 + move, move


def exp_prox(v: Array, t: Array | float) -> Array:
    """The root of x + t exp(x) = v."""
    rough = rough_exp_prox(v, t)
    tangent = (v - t) / (1 + t)
    start = np.where(np.abs(tangent) < 0.03, tangent, np.minimum(rough, v))
    return smooth_root(_exp_equation, rough - 1, rough + 1, start, v, t)


class Exp(Entrywise):
    """The sum of exponentials."""

    name = "exp"
    other_names = "exponential"
    formula = "exp(x)"
    example = {"v": [-1.0, 1.0, 10.0]}
    base_traits = CONVEX | Trait.FINITE | Trait.SMOOTH

    def entry_value(self, x: Array) -> Array:
        return np.exp(x)

    entry_gradient = entry_curvature = entry_value

    def entry_prox(self, v: Array, t: Array) -> Array:
        return exp_prox(v, t)

    def entry_conjugate(self, y: Array) -> Array:
        return only(y >= 0, xlogy(y, y) - y)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        exponentials = form.variables(u.shape)
        form.exponential(u, 1.0, exponentials)
        form.minimize(self.weight * exponentials)
        return True
