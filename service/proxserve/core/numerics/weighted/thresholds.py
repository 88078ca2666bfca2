"""The level at which the sum of weights * max(keys - level, 0) is a given total, by sorting.

Only gaps between keys are added up, and none is negative, so nothing cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Mask, per_point, rows
from proxserve.core.numerics.precision import in_range, rounded


class Level(NamedTuple):
    level: Array
    """One for each point, shaped to broadcast against the batch."""
    excess: Array
    """weights * max(keys - level, 0)."""
    support: Mask
    """The entries above the level."""
    shares: Array
    """Each one's share of their weight."""

    def centred(self, d: Array) -> Array:
        """The Jacobian of `excess` by weights * keys."""
        return np.where(self.support, d - self.shares * _totals(d * self.support), 0.0)

    def averaged(self, d: Array) -> Array:
        """The Jacobian of min(keys, level) by the keys."""
        return np.where(self.support, _totals(self.shares * d), d)


def _totals(x: Array) -> Array:
    return per_point(rows(x).sum(axis=1), x)


def _level(keys: Array, weights: Array, total: float) -> Level:
    order = np.argsort(-rows(keys), axis=1)
    ranked, masses = (np.take_along_axis(rows(each), order, axis=1) for each in (keys, weights))
    masses, above = masses.cumsum(axis=1), np.zeros_like(ranked)
    np.cumsum(masses[:, :-1] * (ranked[:, :-1] - ranked[:, 1:]), axis=1, out=above[:, 1:])
    last = np.arange(len(keys)), np.count_nonzero((above < total) | (above == 0), axis=1) - 1
    lowest, mass, left = (per_point(a, keys) for a in (ranked[last], masses[last], above[last]))
    depth = (total - left) / mass
    support = (keys >= lowest) & (depth > 0)
    excess = np.where(support, weights * (keys - lowest + depth), 0.0)
    shares = np.where(support, weights, 0.0) / mass
    return Level(rounded(lowest - depth), rounded(excess), support, rounded(shares))


def simplex_level(v: Array, steps: Array, total: float) -> Level:
    """`excess` is max(v - level * steps, 0), which adds up to the total."""
    return in_range(lambda v, steps: _level(v / steps, steps, total), v, steps)


def max_level(v: Array, steps: Array) -> Level:
    """The prox of the largest entry is min(v, level)."""
    return in_range(lambda v, steps: _level(v, 1 / steps, 1.0), v, steps)


def _capped_level(v: Array, steps: Array, count: int) -> Level:
    floors, points = v - steps, np.arange(len(v))
    kinks = np.sort(np.hstack([np.full((len(v), 1), -np.inf), floors, v]), axis=1)

    def surplus(is_free: Mask, is_full: Mask, level: Array) -> Array:
        # Whole shares cancel the count exactly, and so do not round the light ones away.
        whole = np.count_nonzero(is_full, axis=1, keepdims=True) - count
        return np.asarray(whole + _totals(np.where(is_free, (v - level) / steps, 0.0)))

    low, high = np.zeros(len(v), dtype=np.intp), np.full(len(v), kinks.shape[1] - 1)
    while (high - low > 1).any():
        middle = (low + high + 1) // 2
        level = kinks[points, middle, np.newaxis]
        over = surplus((floors < level) & (level < v), (floors >= level) & (level < v), level)
        low, high = np.where(over[:, 0] > 0, (middle, high), (low, middle))
    bottom, top = (kinks[points, end, np.newaxis] for end in (low, high))
    support = (floors < top) & (top <= v)
    weights = np.where(support, 1 / steps, 0.0)
    mass = _totals(weights)
    level = np.fmax(np.fmin(top + surplus(support, floors >= top, top) / mass, top), bottom)
    support &= level < top
    shares = np.where(support, weights / mass, 0.0)
    return Level(
        rounded(level), rounded(np.clip((v - level) / steps, 0, 1)), support, rounded(shares)
    )


def capped_level(v: Array, steps: Array, count: int) -> Level:
    """For rows, where no entry's excess passes 1, and they add up to the count: by bisection.

    The prox of the sum of so many largest entries is the level, clipped to [v - steps, v].
    """
    return in_range(lambda v, steps: _capped_level(v, steps, count), v, steps)


def onto_l1_ball(v: Array, steps: Array, radius: float) -> tuple[Array, Callable[[Array], Array]]:
    """The projection and its Jacobian."""
    sizes, signs = np.abs(v), np.sign(v)
    inside = (_totals(sizes) <= radius) & (radius > 0)
    if inside.all():
        return v, np.copy
    found = simplex_level(sizes, steps, radius)
    x = np.where(inside, v, signs * found.excess + 0.0)
    return x, lambda d: np.where(inside, d, signs * found.centred(signs * d))
