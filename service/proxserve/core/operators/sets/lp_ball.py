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
from proxserve.core.numerics.condensing import WORTH_CONDENSING, condensed
from proxserve.core.numerics.norms import dots, sums
from proxserve.core.numerics.roots import increasing_root, rough_log_root, smooth_root
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.numerics.weighted.powers import onto_p_sphere
from proxserve.core.operators.base import CONVEX_SET, Set, projection
from proxserve.core.tolerances import DOT_ROUNDING, SOLVE_ROUNDING

# An entry's share of the norm's power is at most a / max(a), which below this log is negligible.
_NEGLIGIBLE = -45.0


def _log_ratio(top: Array | float, bottom: Array) -> Array:
    logs = np.log(top / bottom)
    if logs.min() < -690 or logs.max() > 690:  # the ratio may have left the range of float64
        logs = np.where(np.abs(logs) < 690, logs, np.log(top) - np.log(bottom))
    return logs


def _log_norm(logs: Array, p: float) -> Array:
    """The log of each row's p-norm, from the logs of its entries, of which the largest is 0."""
    return np.log(sums(np.exp(p * logs))) / p


def _entry(
    log_a: Array, log_s: Array, log_rest: Array, p: Array, counts: Array
) -> tuple[Array, ...]:
    """w, and the terms of the sum of exp(p w) and of its derivative in log(s), over p."""
    q, is_zero = p - 1, log_a == -np.inf
    log_a = np.where(is_zero, 0.0, log_a)
    first, second = log_s - log_a, log_rest - log_a

    def balance(w: Array, first: Array, second: Array, noise: Array) -> tuple[Array, Array, Array]:
        one, other = first + w, second + q * w
        ratio = np.exp(-np.abs(one - other))
        residual, larger = np.maximum(one, other) + np.log1p(ratio), 1 / (1 + ratio)
        slope = np.where(one > other, 1 + ratio * q, q + ratio) * larger
        curvature = ratio * ((q - 1) * larger) ** 2
        return np.where(np.abs(residual) <= noise, 0.0, residual), slope, curvature

    # Neither term exceeds the right-hand side, and one of them is at least half of it.
    upper = np.minimum(np.minimum(-first, second * (-1 / q)), 0.0)
    lower = np.minimum(np.minimum(-first - math.log(2), (second + math.log(2)) * (-1 / q)), upper)
    start = rough_log_root((first, 1.0), (second, q), upper)
    w = smooth_root(balance, lower, upper, start, first, second, DOT_ROUNDING * (1 - log_a))
    weights = np.where(is_zero, 0.0, counts * np.exp(p * w))
    share, gap = np.exp(first + w), np.exp(first + q * w)
    moves = weights * (gap - share) / (share + q * np.maximum(1 - share, 0.0))
    return np.where(is_zero, -np.inf, w), weights, np.where(weights != 0, moves, 0.0)


_ENTRIES = Sweep(_entry, 4)


def _top(
    log_a: Array, counts: Array | None, log_radius: Array, p: float, *bracket: Array
) -> tuple[Array, Array, Array]:
    """For each row: log(max(x) / radius), w, and the log of the p-norm of exp(w)."""
    w, log_norms = np.empty(log_a.shape), np.empty(len(log_a))
    noise = (SOLVE_ROUNDING if log_a.shape[1] > 1000 else DOT_ROUNDING) / p

    def excess(log_top: Array, places: Array) -> tuple[Array, Array]:
        points = slice(None) if len(places) == len(log_a) else places.astype(np.intp)
        log_s = (log_top + log_radius[points])[:, np.newaxis]
        given = log_s, np.log(-np.expm1(log_s)), p, 1.0 if counts is None else counts[points]
        w[points], (total, moves) = _ENTRIES.or_numpy(log_a[points], *given)
        log_norms[points] = np.log(total) / p
        residual = log_top + log_norms[points]
        return np.where(np.abs(residual) <= noise, 0.0, residual), 1 + moves / total

    return increasing_root(excess, *bracket, np.arange(len(log_a), dtype=float)), w, log_norms


def _on_sphere(log_a: Array, log_radius: Array, p: float) -> tuple[Array, Matvec]:
    """abs(x) / radius and the Jacobian of abs(x), for rows outside, in units of max(a)."""
    upper = np.minimum(-log_radius, 0.0)
    lower = np.minimum(-math.log(log_a.shape[1]) / p, upper)
    if log_a.shape[1] < WORTH_CONDENSING:
        start = -_log_norm(log_a, p)
    else:
        start = _top(*condensed(log_a, _NEGLIGIBLE), log_radius, p, lower, upper, lower)[0]
    log_top, w, log_norms = _top(log_a, None, log_radius, p, lower, upper, start)

    def derivative(d: Array) -> Array:
        log_s = (log_top + log_radius)[:, np.newaxis]
        # x / a is the first term's share. As an entry tends to 0, that of lower degree takes over.
        shares = special.expit(log_s - np.log(-np.expm1(log_s)) + (2 - p) * w)
        shares = np.where(log_a == -np.inf, p > 2, shares)
        diagonal, normal = shares / (shares + (p - 1) * (1 - shares)), np.exp((p - 1) * w)
        weight = dots(normal, diagonal * normal)
        across = np.where(weight > 0, dots(diagonal * normal, d) / weight, 0.0)
        return np.asarray(diagonal * (d - per_point(across, d) * normal))

    sizes = w - log_norms[:, np.newaxis]
    return np.exp(sizes, out=sizes), derivative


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
        a = np.abs(rows(v))
        top = a.max(axis=1)
        top[top == 0] = self.radius
        log_a, log_radius = _log_ratio(a, top[:, np.newaxis]), _log_ratio(self.radius, top)
        is_outside = log_radius < 0
        if not is_outside.all():
            is_outside = _log_norm(log_a, self.p) > log_radius
        if not is_outside.any():
            return projection(v, lambda d: d)
        outside = slice(None) if is_outside.all() else is_outside
        if isinstance(step, np.ndarray):
            steps = rows(np.broadcast_to(step, v.shape))[outside]
            sizes, on_sphere = onto_p_sphere(a[outside].copy(), steps, self.radius, self.p)
        else:
            sizes, on_sphere = _on_sphere(log_a[outside], log_radius[outside], self.p)
            sizes *= self.radius

        def derivative(d: Array) -> Array:
            moved, signs = d.copy(), np.where(rows(v)[outside] < 0, -1.0, 1.0)
            rows(moved)[outside] = signs * on_sphere(signs * rows(d)[outside])
            return moved

        a[outside] = sizes
        return projection(np.copysign(a, rows(v), out=a).reshape(v.shape), derivative)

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
