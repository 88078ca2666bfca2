import math

import numpy as np
from scipy import special

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Matvec, Prox, Trait
from proxserve.core.numerics.condensing import WORTH_CONDENSING, condensed
from proxserve.core.numerics.norms import dots, sums
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.numerics.weighted.powers import smooth_max_prox
from proxserve.core.operators.base import FINITE_CONVEX, Whole
from proxserve.core.operators.conjugates import only
from proxserve.core.operators.entrywise.exp import exp_prox
from proxserve.core.tolerances import DOT_ROUNDING, EPSILON, MEMBERSHIP_TOLERANCE
from proxserve.errors import Overflow

# After a Newton step this small, the term of second order is below a rounding.
_LINEAR_STEP = 2.0**-27
# This far below 0, a logarithm adds less than a rounding to a sum of any number of entries.
_NEGLIGIBLE = 60.0


def _omega(gaps: Array, shift: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Wright's omega at gaps + shift, and `shares` of it and of its derivative."""
    z = np.maximum(gaps + shift, -1000.0)  # where omega is 0, even if a gap has overflowed
    log = exp_prox(z, 1.0)
    y = np.where(log > 0, z - log, np.exp(log))
    return y, shares * y, shares * (y / (1 + y))


_OMEGAS = Sweep(_omega, 2)


def _balanced(gaps: Array, counts: Array | None, t: float, *bracket: Array) -> tuple[Array, Array]:
    """For each row, the shift at which the omegas add up to t, and those omegas."""
    y, totals, steps = gaps, np.empty(len(gaps)), np.empty(len(gaps))

    def log_total(shift: Array, places: Array) -> tuple[Array, Array]:
        nonlocal y
        points = slice(None) if len(places) == len(gaps) else places.astype(np.intp)
        shares = 1 / t if counts is None else counts[points] / t
        found, (total, rate) = _OMEGAS.or_numpy(gaps[points], shift[:, np.newaxis], shares)
        if isinstance(points, slice):
            y = found
        else:
            y[points] = found
        totals[points], steps[points] = total, (1 - total) / rate
        is_settled = (np.abs(total - 1) <= DOT_ROUNDING) | (np.abs(steps[points]) <= _LINEAR_STEP)
        return np.where(is_settled, 0.0, np.log(total)), rate / total

    shifts = increasing_root(log_total, *bracket, np.arange(len(gaps), dtype=float))
    # The last step is taken along the derivative. If the shift is too large for it, y is rescaled.
    is_linear = np.abs(steps) <= _LINEAR_STEP
    steps = np.where(is_linear, steps, 0.0)
    factors = y + 1
    np.divide(steps[:, np.newaxis], factors, out=factors)
    factors += np.where(is_linear, 1.0, 1 / totals)[:, np.newaxis]
    return shifts + steps, np.multiply(y, factors, out=y)


def _moves(v: Array, t: float) -> Array:
    """The y with y = t softmax(v - y), for each row.

    Each y solves y + log(y) = v + shift, so it is Wright's omega of the right-hand side, and one
    shift makes them add up to t.
    """
    gaps = v - v.max(axis=1, keepdims=True)
    mean, most = t / v.shape[1], t + math.log(t)
    lower = np.array(mean + math.log(mean))
    # The largest y is at most t, and by Jensen's inequality y at the mean gap is at most the mean.
    start = upper = np.minimum(most, lower - gaps.mean(axis=1))
    if v.shape[1] >= WORTH_CONDENSING:
        start = _balanced(*condensed(gaps, -t - _NEGLIGIBLE), t, lower, upper, start)[0]
    return _balanced(gaps, None, t, lower, upper, start)[1]


class LogSumExp(Whole):
    """The smooth maximum, whose gradient is the softmax."""

    name = "log_sum_exp"
    other_names = "lse softmax"
    formula = "log(sum(exp(x)))"
    example = {"v": [3.0, 2.5, -1.0], "step": 1.0}
    base_traits = FINITE_CONVEX & ~Trait.LIGHT | Trait.SYMMETRIC | Trait.SMOOTH | Trait.ARRAY_STEP

    def unit_value(self, x: Array) -> Array:
        top = np.arange(len(x)), rows(x).argmax(axis=1)
        terms = rows(x) - rows(x)[top][:, np.newaxis]
        terms[top] = -np.inf  # its 1 would round the others away
        return np.asarray(rows(x)[top] + np.log1p(sums(np.exp(terms, out=terms))))

    def unit_gradient(self, x: Array) -> Array:
        return np.asarray(special.softmax(rows(x), axis=1)).reshape(x.shape)

    def unit_hessian(self, x: Array) -> Matvec:
        p = self.unit_gradient(x)
        return lambda d: p * (d - per_point(dots(d, p), d))

    def unit_prox(self, v: Array, t: float) -> Prox:
        if t == math.inf:
            raise Overflow("step times weight does not fit in float64")
        y = t * self.unit_gradient(v) if t < EPSILON else _moves(rows(v), t).reshape(v.shape)
        x = v - y

        def derivative(d: Array) -> Array:
            # The inverse of I + t (diag(p) - pp'), by Sherman and Morrison's formula.
            weights = (self.unit_gradient(v) if t < EPSILON else y / t) / (1 + y)
            mean = dots(weights / per_point(sums(weights), v), d)
            return d / (1 + y) + y / (1 + y) * per_point(mean, v)

        return Prox(x, lambda: self.unit_value(x), derivative)

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        flat, jacobian = smooth_max_prox(rows(v), rows(t))
        x = flat.reshape(v.shape)
        return Prox(x, lambda: self.unit_value(x), lambda d: jacobian(rows(d)).reshape(d.shape))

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
