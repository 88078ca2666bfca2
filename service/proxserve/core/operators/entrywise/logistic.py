import numpy as np
from scipy.special import xlog1py, xlogy

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array
from proxserve.core.conic_form import ConicForm
from proxserve.core.numerics.roots import smooth_root
from proxserve.core.operators.conjugates import at_most, only
from proxserve.core.operators.entrywise.exp import rough_exp_prox
from proxserve.core.operators.entrywise.hinge import MarginLoss


def _logistic_equation(x: Array, v: Array, limit: Array, size: Array) -> tuple[Array, Array, Array]:
    """x - v - limit / (1 + exp(size x)), for x >= 0. No move exceeds `limit`."""
    margin = size * x
    odds = np.exp(-margin)
    share = 1 / (1 + odds)
    move, tanh = limit * odds * share, -np.expm1(-margin) * share
    # Near x = 0 the digits of the root are those of v + limit / 2.
    residual = np.where(margin < 1, x - (v + limit / 2) + limit / 2 * tanh, x - v - move)
    rate = size * move * share
    return residual, 1 + rate, -size * rate * tanh


class Logistic(MarginLoss):
    """The loss of logistic regression."""

    name = "logistic"
    other_names = "softplus log_loss binary_cross_entropy"
    formula = "log(1 + exp(-labels x))"
    example = {"v": [-1.0, 0.5, 2.0], "labels": [1.0, 1.0, -1.0]}

    def entry_value(self, x: Array) -> Array:
        margin = self.labels * x
        return np.maximum(-margin, 0.0) + np.log1p(np.exp(-np.abs(margin)))

    def entry_prox(self, v: Array, t: Array) -> Array:
        # The loss is its mirror image plus a line, so every root can be sought above 0.
        size = np.where(self.labels == 0, 1.0, np.abs(self.labels))
        limit = t * size
        sign = np.copysign(1.0, self.labels)
        signed = sign * v
        mirrored = signed + limit / 2 < 0
        signed = np.where(mirrored, -(signed + limit), signed)
        # There it is within a factor of 2 of an exponential, and the tangent at 0 bounds the root.
        rough = -rough_exp_prox(-size * signed, limit * size) / size
        tangent = (signed + limit / 2) / (1 + limit * size / 4)
        start = np.where(size * tangent < 1, tangent, np.maximum(rough, signed))
        x = smooth_root(_logistic_equation, start / 4, start * 4, start, signed, limit, size)
        return np.where(self.labels == 0, v, sign * np.where(mirrored, -x, x) + 0.0)

    def entry_gradient(self, x: Array) -> Array:
        return np.asarray(-self.labels / (1 + np.exp(self.labels * x)))

    def entry_curvature(self, x: Array) -> Array:
        return np.asarray((self.labels / (2 * np.cosh(self.labels * x / 2))) ** 2)

    def margin_conjugate(self, y: Array) -> Array:
        z = np.clip(y, -1.0, 0.0)
        return only((y <= 0) & at_most(-y, 1), xlogy(-z, -z) + xlog1py(1 + z, z))

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        losses, shares = form.variables(u.shape), form.variables(u.shape)
        form.exponential(-losses, 1.0, shares)
        form.exponential(-self.labels * u - losses, 1.0, 1 - shares)
        form.minimize(self.weight * losses)
        return True
