"""The ball of any p-norm.

With a = abs(v), the projection solves x + multiplier * x^(p - 1) = a. Divided by the same equation
for the largest entry, that is

    s * exp(w) + (1 - s) * exp((p - 1) w) = a / max(a),

where w = log(x / max(x)) and s = max(x) / max(a). So no power of the data is ever formed, and the
one unknown that the entries share, log(max(x) / radius), lies between -log(size) / p and 0.
"""

import math
from functools import cached_property
from typing import Annotated

import numpy as np
from pydantic import Strict
from scipy import special

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, per_point, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegative, Range, Unboxed, param
from proxserve.core.function import Function, Matvec, Prox, Step, Trait, build
from proxserve.core.numerics.norms import dots, sums
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.numerics.weighted.powers import onto_p_sphere
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.tolerances import DOT_ROUNDING


def _log_ratio(top: Array | float, bottom: Array) -> Array:
    ratio = top / bottom
    in_range = (ratio > 1e-300) & (ratio < 1e300)
    return np.where(in_range, np.log(ratio), np.log(top) - np.log(bottom))


def _log_norm(logs: Array, p: float) -> Array:
    """The log of each row's p-norm, from the logs of its entries, of which the largest is 0."""
    return np.log(sums(np.exp(p * logs))) / p


def _entries(log_a: Array, log_s: Array, p: float) -> tuple[Array, Array]:
    """w, and x / a, which is the first term's share of the equation."""
    q, log_rest = p - 1, np.log(-np.expm1(log_s))

    def balance(w: Array, first: Array, second: Array, noise: Array) -> tuple[Array, Array]:
        residual = np.logaddexp(first + w, second + q * w)
        slope = np.exp(first + w - residual) + q * np.exp(second + q * w - residual)
        return np.where(np.abs(residual) <= noise, 0.0, residual), slope

    is_zero = log_a == -np.inf
    log_a = np.where(is_zero, 0.0, log_a)
    first, second = log_s - log_a, log_rest - log_a
    # Neither term exceeds the right-hand side, and one of them is at least half of it.
    upper = np.minimum(np.minimum(-first, -second / q), 0.0)
    lower = np.minimum(-first - math.log(2), (-second - math.log(2)) / q).clip(max=upper)
    w = increasing_root(balance, lower, upper, upper, first, second, DOT_ROUNDING * (1 - log_a))
    # As an entry tends to 0, the term of lower degree takes over.
    shares = np.where(is_zero, p > 2, special.expit(first - second + (1 - q) * w))
    return np.where(is_zero, -np.inf, w), shares


def _on_sphere(log_a: Array, log_radius: Array, p: float) -> tuple[Array, Matvec]:
    """abs(x) / radius and the Jacobian of abs(x), for rows outside, in units of max(a)."""

    def slopes(shares: Array) -> Array:
        return shares / (shares + (p - 1) * (1 - shares))

    def excess(log_top: Array, places: Array) -> tuple[Array, Array]:
        points = places.astype(np.intp)
        log_s = (log_top + log_radius[points])[:, np.newaxis]
        w, shares = _entries(log_a[points], log_s, p)
        log_norm = _log_norm(w, p)
        weights = np.exp(p * (w - log_norm[:, np.newaxis]))
        share_gap = np.exp(log_s + (p - 1) * w - log_a[points]) - shares
        moves = np.where(weights > 0, weights * share_gap / (shares + (p - 1) * (1 - shares)), 0.0)
        residual = log_top + log_norm
        return np.where(np.abs(residual) <= DOT_ROUNDING / p, 0.0, residual), 1 + sums(moves)

    upper = np.minimum(-log_radius, 0.0)
    lower = np.minimum(-math.log(log_a.shape[1]) / p, upper)
    places = np.arange(len(log_a), dtype=float)
    log_top = increasing_root(excess, lower, upper, -_log_norm(log_a, p), places)
    w, shares = _entries(log_a, (log_top + log_radius)[:, np.newaxis], p)

    def derivative(d: Array) -> Array:
        diagonal, normal = slopes(shares), np.exp((p - 1) * w)
        weight = dots(normal, diagonal * normal)
        across = np.where(weight > 0, dots(diagonal * normal, d) / weight, 0.0)
        return np.asarray(diagonal * (d - per_point(across, d) * normal))

    return np.exp(w - _log_norm(w, p)[:, np.newaxis]), derivative


class LpBall(Set):
    """The ball of the p-norm. On the boundary, the derivative is a one-sided limit."""

    name = "lp_ball"
    other_names = "p_norm_ball"
    formula = "sum(abs(x)^p)^(1 / p) <= radius"
    example = {"v": [3.0, -2.0, 0.5], "p": 3.0, "radius": 1.0}
    base_traits = CONVEX_SET & ~Trait.LIGHT | Trait.EVEN | Trait.SYMMETRIC | Trait.ARRAY_STEP

    p: Annotated[float, Strict(), Unboxed, Range(at_least=1)] = param('The exponent, or "inf".')
    radius: NonNegative = param("The radius.", 1.0)

    @cached_property
    def _named_ball(self) -> Function | None:
        """The same set as an operator with a closed form, if there is one."""
        if self.p not in (1, 2) and self.p < math.inf and self.radius > 0:
            return None
        return build({1.0: "l1_ball", 2.0: "l2_ball"}.get(self.p, "linf_ball"), radius=self.radius)

    def project(self, v: Array) -> Prox:
        return self.prox(v, 1.0)

    def prox(self, v: Array, step: Step) -> Prox:
        if self._named_ball:
            return self._named_ball.prox(v, step)
        top = np.abs(rows(v)).max(axis=1)
        top[top == 0] = self.radius
        log_a = _log_ratio(np.abs(rows(v)), top[:, np.newaxis])
        log_radius = _log_ratio(self.radius, top)
        outside = _log_norm(log_a, self.p) > log_radius
        if not outside.any():
            return projection(v, lambda d: d)
        if isinstance(step, np.ndarray):
            a, steps = (rows(each)[outside] for each in np.broadcast_arrays(np.abs(v), step))
            sizes, on_sphere = onto_p_sphere(a, steps, self.radius, self.p)
        else:
            sizes, on_sphere = _on_sphere(log_a[outside], log_radius[outside], self.p)
            sizes = self.radius * sizes
        signs = np.where(rows(v)[outside] < 0, -1.0, 1.0)

        def derivative(d: Array) -> Array:
            moved = d.copy()
            rows(moved)[outside] = signs * on_sphere(signs * rows(d)[outside])
            return moved

        x = v.copy()
        rows(x)[outside] = signs * sizes
        return projection(x, derivative)

    def conjugate_value(self, y: Array) -> Array:
        dual = np.inf if self.p == 1 else 1 / (1 - 1 / self.p)
        largest = np.abs(rows(y)).max(axis=1)
        shares = rows(y) / np.where(largest > 0, largest, 1.0)[:, np.newaxis]
        return np.asarray(self.radius * largest * np.linalg.norm(shares, dual, axis=1))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        if self._named_ball:
            return self._named_ball.restate_in(form, u)
        u = u.reshape(len(u), -1)
        shares = form.variables(u.shape)
        form.power(shares, self.radius, u, 1 / self.p)
        form.nonnegative(self.radius - shares.sum(1))
        return True
