"""The Bregman projection on a hyperplane c.x = b. Each row of z is a dual point h'(x).

The answer's dual point is z - multiplier * steps * c. The terms of c.x - b that are positive fall
as the multiplier grows, and the others rise, so it is found by balancing the two sums: in
logarithms for the entropy, and as a secular equation for Burg's geometry.
"""

from collections.abc import Callable

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.geometry import Entropy, Geometry, unbounded
from proxserve.core.numerics.roots import increasing_root
from proxserve.core.tolerances import DOT_ROUNDING

# A move this much larger than its result has cost digits, which another pass recovers.
_SHORT_MOVE = 2.0**10
# Each pass gains twelve digits or more, and float64 spans 632.
_MOST_PASSES = 54


def crosses(c: Array, b: float) -> bool:
    """Whether some positive x has c.x = b, for a c that is not 0."""
    return bool(((c > 0).any() or b < 0) and ((c < 0).any() or b > 0))


def _log_sum(logs: Array, rates: Array, constant: Array) -> tuple[Array, Array]:
    """log(sum(exp(logs)) + exp(constant)) of each row, and the mean rate by those terms."""
    top = np.maximum(logs.max(axis=1, initial=-np.inf), constant)
    top = np.where(np.isfinite(top), top, 0.0)
    terms = np.exp(logs - top[:, np.newaxis])
    total = terms.sum(axis=1) + np.exp(constant - top)
    return top + np.log(total), np.vecdot(terms, rates) / total


def excess(geometry: Geometry, z: Array, c: Array, b: float) -> Array:
    """A number with the sign of c.x - b, where x may overflow or be infinite."""
    logs = geometry.log_primal(z) + np.log(np.abs(c))
    above, below = (
        _log_sum(logs[:, side], np.zeros(side.sum()), np.full(len(z), np.log(max(level, 0.0))))[0]
        for side, level in ((c > 0, -b), (c < 0, b))
    )
    return above - below


def _entropy_multiplier(z: Array, rates: Array, c: Array, b: Array) -> Array:
    units = np.abs(rates).max(axis=1)
    sides = [
        (z[:, side] + np.log(np.abs(c[side])), rates[:, side] / units[:, np.newaxis], level)
        for side, level in ((c > 0, np.log(np.maximum(-b, 0))), (c < 0, np.log(np.maximum(b, 0))))
    ]

    def equation(multiplier: Array, which: Array) -> tuple[Array, Array]:
        kept = slice(None) if len(which) == len(z) else which.astype(np.intp)
        (above, falling), (below, rising) = (
            _log_sum(logs[kept] - multiplier[:, np.newaxis] * k[kept], k[kept], level[kept])
            for logs, k, level in sides
        )
        settled = np.abs(below - above) < DOT_ROUNDING * (1 + np.minimum(*np.abs([above, below])))
        return np.where(settled, 0.0, below - above), falling - rising

    far, which = np.full(len(z), np.inf), np.arange(float(len(z)))
    return np.asarray(increasing_root(equation, -far, far, np.zeros(len(z)), which) / units)


def _entropy(z: Array, steps: Array, c: Array, b: Array) -> tuple[Array, Array]:
    if (c == c[0]).all() and (steps == steps[:, :1]).all():  # a softmax
        top = z.max(axis=1, keepdims=True)
        z = z - top
        rest = np.log(np.exp(z).sum(axis=1) * abs(c[0])) - np.log(np.abs(b))
        return z - rest[:, np.newaxis], (top[:, 0] + rest) / (steps[:, 0] * c[0])
    rates, total = steps * c, np.zeros(len(z))
    for _ in range(_MOST_PASSES):
        multiplier = _entropy_multiplier(z, rates, c, b)
        moves = multiplier[:, np.newaxis] * rates
        z, total = z - moves, total + multiplier
        if not (np.abs(moves) > _SHORT_MOVE + np.abs(z)).any():
            break
    return z, total


def _burg(z: Array, steps: Array, c: Array, b: Array) -> tuple[Array, Array]:
    """c_i x_i = 1 / (steps_i (multiplier - pole_i)), measured from the pole nearest the root."""
    used = c != 0
    rates = steps[:, used].astype(z.dtype) * c[used]
    poles, weights, rises = z[:, used] / rates, 1 / steps[:, used].astype(z.dtype), c[used] > 0
    low = poles[:, rises].max(axis=1, initial=-np.inf)
    high = poles[:, ~rises].min(axis=1, initial=np.inf)
    if (low >= high).any() or (z[:, ~used] >= 0).any():
        raise unbounded()
    half = (high - low) / 2
    at_middle = (weights / ((low + half)[:, np.newaxis] - poles)).sum(axis=1)
    from_low = np.where(np.isfinite(half), at_middle <= b, np.isfinite(low))
    anchor, sign = np.where(from_low, low, high), np.where(from_low, 1.0, -1.0)
    gaps, level = sign[:, np.newaxis] * (anchor[:, np.newaxis] - poles), sign * b

    def equation(distance: Array, which: Array) -> tuple[Array, Array]:
        kept = slice(None) if len(which) == len(z) else which.astype(np.intp)
        inverses = 1 / (gaps[kept] + distance[:, np.newaxis])
        terms = weights[kept] * inverses
        falling, rising = np.maximum(terms, 0), np.maximum(-terms, 0)
        above = falling.sum(axis=1) + np.maximum(-level[kept], 0)
        below = rising.sum(axis=1) + np.maximum(level[kept], 0)
        # The inverse of a sum of poles is nearly linear.
        slope = np.vecdot(falling, inverses) / above**2 - np.vecdot(rising, inverses) / below**2
        settled = np.abs(above - below) < DOT_ROUNDING * below
        return np.where(settled, 0.0, 1 / above - 1 / below), slope

    zeros = np.zeros(len(z), z.dtype)
    start = (weights * (gaps == 0)).sum(axis=1) / (
        np.maximum(level, 0) + np.where(gaps < 0, -weights / gaps, 0).sum(axis=1)
    )
    distance = increasing_root(equation, zeros, half, start, np.arange(float(len(z))))
    z = z.copy()
    z[:, used] = -rates * sign[:, np.newaxis] * (gaps + distance[:, np.newaxis])
    return z, anchor + sign * distance


def onto_plane(
    geometry: Geometry, z: Array, steps: Array, c: Array, b: Array
) -> tuple[Array, Array]:
    """The dual points and their multipliers, for one c and a b for each row that `crosses`."""
    return (_entropy if isinstance(geometry, Entropy) else _burg)(z, steps, c, b)


def without_normal(normal: Callable[[Array], Array], moves: Array) -> Array:
    """Each row less its `normal` part, taken again while the rounding of that part outweighs it."""
    for _ in range(_MOST_PASSES):
        part = normal(moves)
        moves = moves - part
        if (np.abs(part).max(axis=-1) <= _SHORT_MOVE * np.abs(moves).max(axis=-1)).all():
            break
    return moves
