import math

import numpy as np
from scipy import special

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Matvec, Prox, Trait
from proxserve.core.numerics.norms import dots, sums
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.operators.base import FINITE_CONVEX, Whole
from proxserve.core.operators.conjugates import only
from proxserve.core.tolerances import DOT_ROUNDING, EPSILON, MEMBERSHIP_TOLERANCE
from proxserve.errors import Overflow


def _softmax_at_prox(v: Array, t: float) -> Array:
    """The p with p = softmax(v - t p), for each row.

    Each y = t p solves y + log(y) = v + shift, so it is Wright's omega of the right-hand side,
    and one shift makes them add up to t.
    """
    if t < EPSILON:
        return np.asarray(special.softmax(v, axis=1))
    gaps = v - v.max(axis=1, keepdims=True)

    def log_total(shift: Array, places: Array) -> tuple[Array, Array]:
        y = special.wrightomega(gaps[places.astype(np.intp)] + shift[:, np.newaxis])
        total = sums(y / t)
        residual = np.where(np.abs(total - 1) <= DOT_ROUNDING, 0.0, np.log(total))
        return residual, sums(y / (1 + y)) / t / total

    mean = t / v.shape[1]
    lower = np.array(mean + math.log(mean))
    # The largest y is at most t, and by Jensen's inequality y at the mean gap is at most the mean.
    upper = np.minimum(t + math.log(t), lower - gaps.mean(axis=1))
    shifts = increasing_root(log_total, lower, upper, upper, np.arange(len(v), dtype=float))
    p: Array = special.wrightomega(gaps + shifts[:, np.newaxis]) / t
    return p / per_point(sums(p), p)


class LogSumExp(Whole):
    """The smooth maximum, whose gradient is the softmax."""

    name = "log_sum_exp"
    other_names = "lse softmax"
    formula = "log(sum(exp(x)))"
    example = {"v": [3.0, 2.5, -1.0], "step": 1.0}
    base_traits = FINITE_CONVEX & ~Trait.LIGHT | Trait.SYMMETRIC | Trait.SMOOTH

    def unit_value(self, x: Array) -> Array:
        return np.asarray(special.logsumexp(rows(x), axis=1))

    def unit_gradient(self, x: Array) -> Array:
        return np.asarray(special.softmax(rows(x), axis=1)).reshape(x.shape)

    def unit_hessian(self, x: Array) -> Matvec:
        p = self.unit_gradient(x)
        return lambda d: p * (d - per_point(dots(d, p), d))

    def unit_prox(self, v: Array, t: float) -> Prox:
        if t == math.inf:
            raise Overflow("step times weight does not fit in float64")
        y = t * (p := _softmax_at_prox(rows(v), t).reshape(v.shape))
        x = v - y

        def derivative(d: Array) -> Array:
            # The inverse of I + t (diag(p) - pp'), by Sherman and Morrison's formula.
            weights = p / (1 + y)
            mean = dots(weights / per_point(sums(weights), v), d)
            return d / (1 + y) + y / (1 + y) * per_point(mean, v)

        return Prox(x, lambda: self.unit_value(x), derivative)

    def unit_conjugate_value(self, y: Array) -> Array:
        inside = (rows(y).min(axis=1) >= 0) & (np.abs(sums(y) - 1) <= MEMBERSHIP_TOLERANCE)
        return only(inside, sums(special.xlogy(y, y)))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        u = u.reshape(len(u), -1)
        logs, shares = form.variables((len(u), 1)), form.variables(u.shape)
        form.exponential(u - logs, 1.0, shares)
        form.nonnegative(1 - shares.sum(1))
        form.minimize(self.weight * logs)
        return True
