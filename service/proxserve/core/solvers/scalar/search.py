"""The prox of a convex formula: for each entry, the x at which x - v + t f'(x) changes sign.

By the localization method or the guarded Newton method (Parikh and Boyd 2013, section 6.1.4),
started from the two surveyed points around the answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.numerics.roots import RootSearch, midpoint
from proxserve.core.run import Stopped, current_run
from proxserve.core.solvers.scalar.formula import bounds
from proxserve.core.solvers.scalar.survey import Survey
from proxserve.core.solvers.scalar.tree import ROUNDING, WIDE
from proxserve.core.tolerances import EPSILON

Method = Literal["newton", "localization"]
_Stop = Callable[..., Stopped | None]

# Entries searched together: they stay in the cache, and the deadline is seen often.
BLOCK = 8192
MOST_CANCELLED = 1e-9
"""What a formula's own cancellation may cost a converged answer: the other solvers' default tol."""


class Solution(NamedTuple):
    """The prox at flat v."""

    x: Array
    verified: Mask
    iterations: Indices
    stopped: Stopped
    """Why some entries are not verified, if some are not."""
    values: Array | None = None
    """f(x) as a float64, where the search came by it, and elsewhere NaN."""
    tied: Mask | None = None


@dataclass(frozen=True)
class Search:
    survey: Survey
    method: Method
    tolerance: float
    iteration_limit: int

    def solve(self, v: Array, t: Array) -> Solution:
        """For flat v and t.

        x is infinite where it lies beyond the range in which the formula can be evaluated. Where
        t is 0 it is v, which the caller clips to its bounds.
        """
        x = np.where(t == 0, v, v.clip(*self.survey.ends))
        verified, iterations = t == 0, np.zeros(len(v), dtype=np.int64)
        stop = partial(
            current_run().reason_to_stop, seconds_needed=self.survey.seconds_for_values(v)
        )
        moving = np.flatnonzero(t > 0)
        for start in range(0, len(moving), BLOCK):
            if stop():
                break
            block = moving[start : start + BLOCK]
            found = self._solve_block(v[block].astype(WIDE), t[block], stop)
            x[block], verified[block], iterations[block] = found
        stopped = stop() or stop(iterations[~verified].max(initial=0), self.iteration_limit)
        return Solution(x, verified, iterations, stopped or "stalled")

    def _solve_block(self, v: Array, t: Array, stop: _Stop) -> tuple[Array, Mask, Indices]:
        lower, upper, x, doubt = self._bracket(v, t)
        iterations = np.zeros(len(v), dtype=np.int64)
        # Kinks and bounds end here, as does any bracket whose ends round to one float64.
        verified = lower.astype(np.float64) == upper.astype(np.float64)
        left = np.flatnonzero(~verified)
        search = RootSearch(self._equation, lower[left], upper[left], x[left], v[left], t[left])
        while search.pending.size and not stop(search.turns, self.iteration_limit):
            iterations[left[search.pending]] += 1
            search.advance(self.tolerance / 2)
        # Within the tolerance v itself is the better answer, since a tiny step makes any move dear.
        x[left] = search.roots
        stays = np.abs(x - v) <= self.tolerance / 2 * np.abs(v)
        x = np.where(stays, v.clip(lower, upper), x).astype(np.float64) + 0.0
        verified[left] = self._is_root(*(a[left] for a in (x.astype(WIDE), v, t, lower, upper)))
        radius = max(self.tolerance, MOST_CANCELLED) * np.maximum(np.abs(x), np.abs(v)).clip(1)
        if (doubted := verified & np.isfinite(x) & ~(t * doubt <= radius)).any():
            verified[doubted] = self._is_proved(*(a[doubted] for a in (x, v, t, radius)))
        return x, verified, iterations

    def _bracket(self, v: Array, t: Array) -> tuple[Array, Array, Array, Array]:
        """The surveyed points around each root, a first guess, and the doubt in their slopes."""
        points, left, right = self.survey.points, self.survey.left, self.survey.right
        # Bisect for the first point with no descent to its right.
        low, high = np.full(len(v), -1), np.full(len(v), len(points) - 1)
        for _ in range(len(points).bit_length()):
            middle = (low + high + 1) // 2
            rises = points[middle] - v + t * right[middle] >= 0
            low, high = np.where(rises, low, middle), np.where(rises, middle, high)
        low = np.maximum(high - 1, 0)
        lower, upper = points[low], points[high]
        below, above = lower - v + t * right[low], upper - v + t * left[high]
        lower = np.where(above <= 0, upper, lower)
        slope = (above - below) / (upper - lower)
        guess = lower - below / slope  # by the secant
        guess = np.where(np.isfinite(guess) & np.isfinite(slope), guess, midpoint(lower, upper))
        guess = guess.clip(lower, upper)
        past_ends = (high == 0) & (above > 0), upper - v + t * right[high] < 0
        for past, end in zip(past_ends, self.survey.ends, strict=True):
            lower[past] = upper[past] = guess[past] = end
        return lower, upper, guess, self.survey.doubt[low] + self.survey.doubt[high]

    def _equation(self, x: Array, v: Array, t: Array) -> tuple[Array, Array]:
        if self.method == "localization":
            return x - v + t * self.survey.formula.slope(x), np.full_like(x, np.nan)
        slope, curvature = self.survey.formula.slope_and_curvature(x)
        return x - v + t * slope, 1 + t * curvature

    def _is_root(self, x: Array, v: Array, t: Array, lower: Array, upper: Array) -> Mask:
        """Whether subgradients to either side of x show that the root is within the tolerance."""
        share = max(self.tolerance, 2 * EPSILON, 16 * ROUNDING)  # a slope takes many steps
        radius = share * np.maximum(np.abs(x), np.abs(v))
        before, after = np.maximum(x - radius, lower), np.minimum(x + radius, upper)
        slope = self.survey.formula.slope
        falls = (before == lower) | (before - v + t * slope(before, -1.0) <= 0)
        return np.asarray(falls & ((after == upper) | (after - v + t * slope(after) >= 0)))

    def _is_proved(self, x: Array, v: Array, t: Array, radius: Array) -> Mask:
        """Whether the root is within the radius of x, whatever rounding did to the slopes."""
        (first, last), slopes = self.survey.ends, self.survey.formula.slopes
        before, after = np.clip([x - radius, x + radius], *self.survey.points[[0, -1]])
        most = bounds(slopes, before, -1.0, ROUNDING)[1]
        least = bounds(slopes, after, 1.0, ROUNDING)[0]
        falls = (x - radius <= first) | (before - v + t * most <= 0)
        return np.asarray(falls & ((x + radius >= last) | (after - v + t * least >= 0)))
