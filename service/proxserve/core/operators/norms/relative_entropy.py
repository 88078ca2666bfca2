"""The prox of t p log(p / q) at (a, b). With r = p / q it is

    p = a - t (1 + log r),   q = b + t r

so that, for alpha = a / t - 1 and beta = b / t, r (r + beta) + log r = alpha. Where q > 0 the left
side is convex and increasing in log r, so Newton's method falls to the root from above.
"""

import numpy as np
from scipy.special import rel_entr

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape
from proxserve.core.conic_form import ConicForm
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.base import DIRECT_CONVEX, Whole
from proxserve.errors import BadPoint

# Within these limits on a / t, b / t and t, no product below leaves the range of float64.
_MODERATE, _LEAST_EXPONENT = 1e50, -200.0
# The start is within 1.3 of the root, from where Newton's method needs 8 steps at most.
_MOST_STEPS = 12
# A step this short leaves an error of about its square.
_LAST_STEP = 1e-9
_SMALLEST = np.finfo(np.float64).smallest_subnormal


def _above_root(level: Array, log_factor: Array | float) -> Array:
    """At most 0.6 above the root of x + exp(x + log_factor) = level."""
    return np.minimum(level, np.log(np.maximum(level + log_factor, 1.0)) - log_factor)


def _log_ratio(alpha: Array, beta: Array) -> Array:
    log_beta, without_beta = np.log(np.abs(beta)), _above_root(2 * alpha, np.log(2.0)) / 2
    rho = np.where(
        beta > 0,
        np.minimum(without_beta, _above_root(alpha, log_beta)),
        np.minimum(alpha, np.log(np.exp(without_beta) - beta)),
    )
    rho = np.where(beta == 0, without_beta, rho)
    for _ in range(_MOST_STEPS):
        r = np.exp(rho)
        step = (r * (r + beta) + (rho - alpha)) / (r * (2 * r + beta) + 1)
        rho -= step
        if not (np.abs(step) > _LAST_STEP).any():
            break
    return rho


def _solve(a: Array, b: Array, t: float) -> Array:
    """p, q, p log(p / q), and the Jacobian's entries pp, pq and qq, where the prox is not 0."""
    rho = _log_ratio(a / t - 1, b / t)
    r = np.exp(rho)
    p, q = a - t * (1 + rho), b + t * r
    # One of the two may cancel, and then follows from the other.
    p_loss, q_loss = (
        (np.abs(a) + t * (1 + np.abs(rho))) / np.abs(p),
        (np.abs(b) + t * r) / np.abs(q),
    )
    p, q = np.maximum(p, 0.0), np.maximum(q, 0.0)
    p, q = (
        np.where(p_loss > np.maximum(q_loss, 4.0), q * r, p),
        np.where(q_loss > np.maximum(p_loss, 4.0), p / r, q),
    )
    total = p + t + t * r * r
    return np.stack([p, q, p * rho, (p + t * r * r) / total, t * r / total, (p + t) / total])


def _figures(a: Array, b: Array, t: float) -> Array:
    """Those of `_solve`, for flat a and b, in extended precision where float64 is too narrow."""
    figures = np.zeros((6, len(a)))
    if t == 0:
        figures[0], figures[1] = np.maximum(a, 0.0), np.maximum(b, 0.0)
        figures[2], figures[3], figures[5] = rel_entr(*figures[:2]), a > 0, b > 0
        return figures
    # (a, b) / t is a subgradient at 0 where a / t - 1 <= log(-b / t).
    positive = (b >= 0) | (a / t - 1 > np.log(-b) - np.log(t))
    moderate = (a / t > _LEAST_EXPONENT) & (np.maximum(np.abs(a), np.abs(b)) / t < _MODERATE)
    moderate &= 1 / _MODERATE < t < _MODERATE
    for which, precision in ((moderate, np.float64), (~moderate, np.longdouble)):
        if (which := which & positive).any():
            figures[:, which] = _solve(a[which].astype(precision), b[which].astype(precision), t)
    # Rounding q to 0 must not take the prox out of the domain.
    figures[1, (figures[1] == 0) & (figures[0] > 0)] = _SMALLEST
    return figures


class RelativeEntropy(Whole):
    """The Kullback-Leibler divergence, which is convex in both of its arguments together.

    A term is 0 where p is 0. Where a pair just reaches (0, 0), its derivative is 0.
    """

    name = "relative_entropy"
    other_names = "kullback_leibler kullback kl kl_divergence kl_div rel_entr"
    formula = "sum(p log(p / q)) on p = x[0] >= 0, q = x[1] >= 0"
    example = {"v": [[2.0, 0.5, -1.0], [1.0, 3.0, -1.0]]}
    base_traits = DIRECT_CONVEX | Trait.HOMOGENEOUS

    def check(self, shape: Shape) -> None:
        if shape[0] != 2:
            raise BadPoint(f"must be p and q, along a first axis of 2, but has shape {list(shape)}")

    def unit_value(self, x: Array) -> Array:
        return sums(rel_entr(x[:, 0], x[:, 1]))

    def unit_prox(self, v: Array, t: float) -> Prox:
        figures = _figures(v[:, 0].ravel(), v[:, 1].ravel(), t).reshape(6, *v[:, 0].shape)
        p, q, terms, pp, pq, qq = figures

        def derivative(d: Array) -> Array:
            return np.stack([pp * d[:, 0] + pq * d[:, 1], pq * d[:, 0] + qq * d[:, 1]], axis=1)

        return Prox(np.stack([p, q], axis=1), lambda: sums(terms), derivative)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        terms = form.variables(u[:, 0].shape)
        form.exponential(-terms, u[:, 0], u[:, 1])
        form.minimize(self.weight * terms)
        return True
