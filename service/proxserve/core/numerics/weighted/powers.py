"""The ball of a p-norm and the smooth maximum, each with one unknown that a point's entries share.

They work in logarithms, where a step is only an offset.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from proxserve.core.arrays import Array
from proxserve.core.numerics.precision import extended, rounded
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.numerics.weighted.thresholds import max_level
from proxserve.core.tolerances import DOT_ROUNDING

Jacobian = Callable[[Array], Array]

_LOG_RANGE = 1500.0  # the log of the largest float over the least


def _places(points: Array) -> Array:
    """Each point's number, as a parameter of an equation."""
    return np.arange(len(points), dtype=np.float64)


def smooth_max_prox(v: Array, steps: Array) -> tuple[Array, Jacobian]:
    """x = v - steps p for each row, where p = exp(x - total) adds up to 1.

    Each steps * p is Wright's omega of v - total + log(steps). `total` lies a little above the
    level of the prox of max(x).
    """
    hard, logs = max_level(v, steps), np.log(steps)
    # The level has the rounding of v, which the excess over it has not.
    gaps = np.where(hard.support, hard.excess * steps, np.minimum(v - hard.level, 0.0))

    def softmax(rise: Array, which: Array) -> tuple[Array, Array]:
        places = which.astype(np.intp)
        height = gaps[places] - rise[:, np.newaxis]
        moves = special.wrightomega(height + logs[places])
        return np.where(moves < 1, np.exp(height - moves), moves / steps[places]), moves

    def lack(rise: Array, which: Array) -> tuple[Array, Array]:
        p, moves = softmax(rise, which)
        total = p.sum(axis=1)
        residual = np.where(np.abs(total - 1) <= DOT_ROUNDING, 0.0, -np.log(total))
        return residual, (p / (1 + moves)).sum(axis=1) / total

    bound = np.array(_LOG_RANGE)
    rise = increasing_root(lack, -bound, bound, np.zeros(len(v)), _places(v))
    p, moves = softmax(rise, _places(v))

    def derivative(d: Array) -> Array:
        weights = extended(p) / (1 + moves)
        mean = (weights * d).sum(axis=1, keepdims=True) / weights.sum(axis=1, keepdims=True)
        return rounded(d / (1 + moves) + moves / (1 + moves) * mean)

    # Of the two forms of x, the one whose terms are smaller cancels less.
    from_total = hard.level + rise[:, np.newaxis] + np.log(p)
    is_far = (moves > np.abs(hard.level) + _LOG_RANGE) & (p > 0)
    return np.where(is_far, from_total, v - moves), derivative


def onto_p_sphere(sizes: Array, steps: Array, radius: float, p: float) -> tuple[Array, Jacobian]:
    """For non-negative rows outside the ball, x + multiplier * steps * x^(p - 1) = sizes."""
    is_zero, q = sizes == 0, p - 1
    targets = rounded(np.log(np.where(is_zero, 1.0, extended(sizes) / radius)))
    offsets = rounded(np.log(extended(steps) / steps.max(axis=1, keepdims=True))) - targets

    def balance(w: Array, first: Array, second: Array) -> tuple[Array, Array]:
        residual = np.logaddexp(first + w, second + q * w)
        slope = np.exp(first + w - residual) + q * np.exp(second + q * w - residual)
        return np.where(np.abs(residual) <= DOT_ROUNDING * (1 + abs(first)), 0.0, residual), slope

    def entries(multiplier: Array, which: Array) -> tuple[Array, Array, Array]:
        """w = log(x / radius), x / sizes, and how fast w falls with the multiplier's log."""
        places = which.astype(np.intp)
        first, second = -targets[places], offsets[places] + multiplier[:, np.newaxis]
        # Neither term exceeds the right-hand side, and one of them is at least half of it.
        upper = np.minimum(-first, -second / q)
        lower = np.minimum(-first - math.log(2), (-second - math.log(2)) / q)
        w = increasing_root(balance, lower, upper, upper, first, second)
        # As an entry tends to 0, the term of lower degree takes over.
        odds = np.where(is_zero[places], (p - 2) * np.inf, first - second + (1 - q) * w)
        kept, rest = special.expit(odds), special.expit(-odds)
        return (
            np.where(is_zero[places], -np.inf, w),
            kept / (kept + q * rest),
            rest / (kept + q * rest),
        )

    def room(multiplier: Array, which: Array) -> tuple[Array, Array]:
        w, _, falls = entries(multiplier, which)
        log_norm = special.logsumexp(p * w, axis=1) / p
        residual = np.where(np.abs(log_norm) <= DOT_ROUNDING / p, 0.0, -log_norm)
        return residual, (special.softmax(p * w, axis=1) * falls).sum(axis=1)

    # The multiplier is the dual norm of (sizes - x) / steps.
    upper = np.where(is_zero, -np.inf, -offsets).max(axis=1) + math.log(sizes.shape[1])
    multiplier = increasing_root(room, upper - 2 * _LOG_RANGE, upper, upper, _places(sizes))
    w, slopes, falls = entries(multiplier, _places(sizes))
    w -= special.logsumexp(p * w, axis=1, keepdims=True) / p

    def derivative(d: Array) -> Array:
        normal, inward = np.exp(q * extended(w)), np.exp(extended(w)) * falls
        weight = (normal * inward).sum(axis=1, keepdims=True)
        outward = (normal * slopes * d).sum(axis=1, keepdims=True)
        return rounded(slopes * d - inward * np.where(weight > 0, outward / weight, 0.0))

    return rounded(radius * np.exp(extended(w))), derivative
