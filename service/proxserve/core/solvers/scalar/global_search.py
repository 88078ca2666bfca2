"""The prox of a formula that need not be convex: the global minimiser at each entry, and its ties.

Branch and bound leaves the candidates whose objectives rounding cannot tell from the least. Here
one is chosen, and checked. A prox never falls as v rises, whatever f is, so entries with one step
and one interval are solved in order, each between the answers of two others.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.run import current_run
from proxserve.core.solvers.scalar.branching import Branching, Candidates, joined, picked
from proxserve.core.solvers.scalar.cells import objective_at, slope_at
from proxserve.core.solvers.scalar.grid import LARGEST
from proxserve.core.solvers.scalar.landscape import Landscape
from proxserve.core.solvers.scalar.search import BLOCK, MOST_CANCELLED, Method, Solution
from proxserve.core.solvers.scalar.tree import WIDE
from proxserve.errors import NoMinimizer

# One entry in this many is solved first. The others then need one round, and cost 1/10 as much.
_STRIDE = 32
# With no rise between them, minimisers tie only this far apart: rounding flattens x^4 to 1e-9.
_APART = 1e-6
# A share of the way between two minimisers that symmetry is unlikely to make a third.
_BETWEEN = 0.382


class _Found(NamedTuple):
    x: Array
    verified: Mask
    iterations: Indices
    tied: Mask
    lowest: Array
    """No minimiser lies below it."""
    highest: Array


def _radius(x: Array, v: Array) -> Array:
    return np.asarray(MOST_CANCELLED * np.maximum(np.abs(x), np.abs(v)).clip(1))


@dataclass(frozen=True)
class GlobalSearch:
    land: Landscape
    method: Method
    iteration_limit: int

    def solve(self, v: Array, t: Array, lower: Array, upper: Array) -> Solution:
        """For flat arrays. x is infinite where it lies beyond the range that can be searched."""
        x = np.where(t == 0, v, v.clip(*self.land.ends))
        verified, tied = t == 0, np.zeros(len(v), dtype=bool)
        iterations, moving = np.zeros(len(v), dtype=np.int64), np.flatnonzero(t > 0)
        seconds = self.land.seconds_for_values(v)
        if moving.size:
            v, t, lower, upper = (a[moving] for a in (v, t, lower, upper))
            x[moving], verified[moving], iterations[moving], tied[moving], *_ = self._moved(
                v, t, lower, upper, seconds
            )
        stop = partial(current_run().reason_to_stop, seconds_needed=seconds)
        stopped = stop() or stop(iterations[~verified].max(initial=0), self.iteration_limit)
        return Solution(x, verified, iterations, stopped or "stalled", tied=tied)

    def _moved(self, v: Array, t: Array, lower: Array, upper: Array, seconds: float) -> _Found:
        for bounds, pole in zip((lower, upper), self.land.poles, strict=True):
            if (bounds == pole).any():
                cause = f"falls to minus infinity at x = {pole:.6g}"
                raise NoMinimizer(f"{cause}; move that bound inward", "expression")
        if self.land.formula.facts.parity == 1 and (lower == -upper).all() and upper.any():
            # The minimiser of an even f has the sign of v, even where rounding would see a tie.
            found = self._moved(np.abs(v), t, np.zeros(len(v)), upper, seconds)
            x, tied = np.where(v < 0, 0.0 - found.x, found.x), (v == 0) & (found.x != 0)
            return found._replace(x=x, tied=found.tied | tied)
        low, high = np.clip([lower, upper], *self.land.points[[0, -1]])
        if all((a == a[0]).all() for a in (t, lower, upper)):
            distinct, place = np.unique(v, return_inverse=True)
            found = picked(self._in_order(distinct, t[0], low[0], high[0], seconds), place)
        else:
            found = self._each(v, t, low, high, seconds)
        return found._replace(x=self._unless_beyond(found, v, t, lower, upper))

    def _in_order(self, v: Array, t: Array, lower: Array, upper: Array, seconds: float) -> _Found:
        """For rising v, with one step and one interval."""
        if len(v) > 2 * _STRIDE:
            first = self._in_order(np.append(v[::_STRIDE], v[-1]), t, lower, upper, seconds)
            before = np.arange(len(v)) // _STRIDE
            lower, upper = (
                first.lowest[before].clip(lower),
                first.highest[before + 1].clip(None, upper),
            )
        v, t, lower, upper = np.broadcast_arrays(v, t, lower, upper)
        return self._each(v, t, lower, upper, seconds)

    def _each(self, v: Array, t: Array, lower: Array, upper: Array, seconds: float) -> _Found:
        run, blocks = current_run(), []
        stop = partial(run.reason_to_stop, limit=self.iteration_limit, seconds_needed=seconds)
        for start in range(0, len(v), BLOCK):
            search = Branching(self.land, *(a[start : start + BLOCK] for a in (v, t, lower, upper)))
            if stop():
                no = ~search.finished
                blocks.append(
                    _Found(search.best_x, no, search.iterations, no, search.lower, search.upper)
                )
            else:
                blocks.append(self._chosen(search, search.run(stop, self.method == "newton")))
        return joined(blocks)

    def _chosen(self, search: Branching, found: Candidates) -> _Found:
        """The candidate of least norm, and then the positive one."""
        # Far out, the terms of h cancel too much to be compared, but h certainly falls to an end.
        open_ends = self.land.points[[0, -1]][np.isinf(self.land.ends)]
        runs_off = np.isin(found.x, open_ends) & (found.doubt == 0)
        order = np.lexsort((found.x < 0, np.abs(found.x), ~runs_off, found.entry))
        entry, rival, least, most, doubt = picked(found, order)
        solved, first, own = np.unique(entry, return_index=True, return_inverse=True)
        formula, v, t, x = self.land.formula, search.v[entry], search.t[entry], rival[first][own]
        gap, radius, spread = np.abs(rival.astype(WIDE) - x), _radius(x, v), most - least

        # A tie is no finding where the formula has cancelled the digits that would break it.
        squares = gap * (np.abs(rival - v) + np.abs(x - v))
        is_sound = (gap <= radius) | (spread + spread[first][own] <= MOST_CANCELLED * squares)
        is_sound &= least > -np.inf
        if (at := np.flatnonzero(is_sound & ~(doubt <= radius))).size:
            before, after = rival[at] - radius[at], rival[at] + radius[at]
            falls = slope_at(formula, before, v[at], t[at])[1] < 0
            rises = slope_at(formula, after, v[at], t[at])[0] > 0
            falls |= before <= search.lower[entry[at]]
            is_sound[at] = falls & (rises | (after >= search.upper[entry[at]]))
        is_other = gap > _APART * np.abs(x).clip(1)
        if (at := np.flatnonzero(~is_other & (gap > 0))).size:
            between = x[at] + _BETWEEN * (rival[at].astype(WIDE) - x[at])
            is_other[at] = objective_at(formula, between, v[at], t[at])[0] > search.best[entry[at]]

        verified, tied = np.zeros((2, len(search.v)), dtype=bool)
        verified[solved], tied[entry[is_other]] = search.finished[solved], True
        verified[entry[~is_sound]] = False
        is_taken = verified[solved] | runs_off[order][first]
        answer, lowest, highest = search.best_x, search.lower.copy(), search.upper.copy()
        answer[solved[is_taken]] = rival[first[is_taken]] + 0.0
        if (known := verified[solved]).any():
            lowest[solved[known]] = np.minimum.reduceat(rival - radius, first)[known]
            highest[solved[known]] = np.maximum.reduceat(rival + radius, first)[known]
        return _Found(answer, verified, search.iterations, tied, lowest, highest)

    def _unless_beyond(
        self, found: _Found, v: Array, t: Array, lower: Array, upper: Array
    ) -> Array:
        """x, or infinity where h leads out of the range that was searched and may turn later."""
        land, x = self.land, found.x
        sinks = ~found.verified
        sinks[sinks] = land.formula.values(x[sinks])[0] == -np.inf
        for i, (outward, bound) in zip((0, -1), ((-1, lower), (1, upper)), strict=True):
            if np.isfinite(land.ends[i]):
                continue
            end = land.points[i]
            is_open = outward * bound > outward * end
            leaves = is_open & (x == end) & (v != end)
            if abs(end) < LARGEST:  # the formula overflows past it, so h must be rising there
                slope = outward * slope_at(land.formula, np.array([end]), v.astype(WIDE), t)
                leaves |= is_open & ~(slope.min(axis=0) > 0)
                leaves |= outward * (lower if outward > 0 else upper) > outward * end
            # An oscillation that deepens for ever has its deepest trough just short of the end.
            is_far = is_open & (outward * x > abs(end) / 2) & (np.abs(x) / 2 > np.abs(v))
            falls = (leaves | is_far) & (1 + t * land.bends[i] <= 0) | sinks & (outward * x > 0)
            if (falls & np.isinf(bound)).any():
                cause = (
                    f"falls faster than the prox's square rises, as x goes to {outward * np.inf}"
                )
                advice = "set lower and upper, or take a smaller step"
                raise NoMinimizer(f"{cause}; {advice}", "expression")
            x = np.where(leaves | sinks & (outward * x > 0), outward * np.inf, x)
        return x
