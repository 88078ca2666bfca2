"""Every point that may minimise h(x) = t f(x) + (x - v)^2 / 2, by interval branch and bound.

This is the textbook method of Moore, Skelboe and Hansen, for many entries at once. A cell is
dropped once h is proved to stay above the best value seen, or to be monotone or concave in it, so
that its least value is at an end. Where h is proved convex, Newton's method finds its one
minimiser. Every other cell is cut, until no float lies inside it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask
from proxserve.core.numerics.roots import RootSearch, midpoint
from proxserve.core.run import Stopped
from proxserve.core.solvers.scalar.cells import (
    Bounds,
    bounded,
    cuts,
    objective_at,
    points_inside,
)
from proxserve.core.solvers.scalar.formula import nudged
from proxserve.core.solvers.scalar.intervals import enclosures
from proxserve.core.solvers.scalar.landscape import Landscape
from proxserve.core.solvers.scalar.search import MOST_CANCELLED
from proxserve.core.solvers.scalar.tree import ROUNDING, WIDE

# Cells cut together, in about half a second. An entry that needs more by itself is given up.
_MOST_CELLS = 2**13
# A round costs as much as this many cells, so few cells are cut into more parts.
_CHEAP_CELLS, _PARTS = 512, (4, 32)
# A curvature that the rounding of a long formula leaves of 0, as in MCP at its critical step.
_FLAT = 64 * ROUNDING


Columns = TypeVar("Columns", bound=tuple[Any, ...])


def picked(columns: Columns, where: Indices | Mask) -> Columns:
    """The same rows of each array of a named tuple."""
    return type(columns)(*(column[where] for column in columns))


def joined(parts: Sequence[Columns]) -> Columns:
    return type(parts[0])(*map(np.concatenate, zip(*parts, strict=True)))


class Candidates(NamedTuple):
    """Points of any entry, with bounds on h at each."""

    entry: Indices
    x: Array
    least: Array
    most: Array
    doubt: Array
    """How far rounding may have moved h', or 0 at a kink or bound where h certainly turns."""


class _Roots(NamedTuple):
    """Cells in which h is convex, and its slope changes sign."""

    entry: Indices
    lower: Array
    upper: Array
    guess: Array
    floor: Array
    doubt: Array


class Branching:
    """One search, of flat v and t > 0 between bounds that lie within the landscape."""

    def __init__(self, land: Landscape, v: Array, t: Array, lower: Array, upper: Array) -> None:
        self.land, self.v, self.t, self.lower, self.upper = land, v.astype(WIDE), t, lower, upper
        self.best_x = v.clip(lower, upper)
        self.best = np.full(len(v), np.inf, dtype=WIDE)
        """h at `best_x` is at most this."""
        self.finished = np.ones(len(v), dtype=bool)
        self.iterations = np.zeros(len(v), dtype=np.int64)
        self._candidates: list[Candidates] = []
        self._roots: list[_Roots] = []

    def run(self, stop: Callable[[int], Stopped | None], newton: bool) -> Candidates:
        """The candidates that may be the least. A finished entry has one at least."""
        entry: Indices = np.arange(len(self.v))
        rows = np.column_stack([self.lower, np.clip(0, self.lower, self.upper), self.upper])
        waiting = [(1, *self._examine(entry, rows + 0.0, is_whole=True))]
        while waiting:
            rounds, entry, lower, upper = waiting.pop()
            if not entry.size:
                continue
            if stop(rounds) or (len(entry) > _MOST_CELLS and entry[0] == entry[-1]):
                self.finished[entry] = False
            elif len(entry) > _MOST_CELLS:
                early = entry <= (entry[0] + entry[-1]) // 2
                waiting += [(rounds, entry[s], lower[s], upper[s]) for s in (~early, early)]
            else:
                self.iterations[entry] = rounds + 1
                parts = int(np.clip(_CHEAP_CELLS // len(entry), *_PARTS))
                rows = cuts(self.land.points, lower, upper, parts)
                waiting.append((rounds + 1, *self._examine(entry, rows)))
        self._polish(stop, newton)
        found = joined(self._candidates)
        return picked(found, found.least <= self.best[found.entry])

    def _examine(
        self, entries: Indices, rows: Array, is_whole: bool = False
    ) -> tuple[Indices, Array, Array]:
        """Judge the cells between the cuts of each row, and return those that are left open."""
        is_cell = rows[:, :-1] < rows[:, 1:]
        if is_whole:
            is_cell[:, 0] |= rows[:, 0] == rows[:, -1]  # the bounds leave one point
        row = np.nonzero(is_cell)[0]
        entry, lower, upper = entries[row], rows[:, :-1][is_cell], rows[:, 1:][is_cell]
        h = bounded(self.land.formula, lower, upper, self.v[entry], self.t[entry])
        self._improve(entry, lower, h.first[1])
        self._improve(entry, upper, h.last[1])
        self._keep_ends(entry, row, lower, upper, h, is_whole)

        is_open = ~((h.slope[0] >= 0) | (h.slope[1] <= 0) | (h.curvature[1] <= 0))
        is_open &= ~(h.floor > self.best[entry])
        is_convex = h.curvature[0] >= -_FLAT
        turns = (h.start[1] < 0) & (h.end[0] > 0)
        # An end at which the slope is 0, but for a harmless doubt, is a candidate already.
        scale = MOST_CANCELLED * h.curvature[0].clip(1)
        stays = (h.start[1] >= 0) & (-h.start[0] <= scale * np.abs(lower).clip(1))
        stays |= (h.end[0] <= 0) & (h.end[1] <= scale * np.abs(upper).clip(1))
        is_root = is_open & is_convex & turns
        is_root &= points_inside(self.land.points, lower, upper)[1] <= 0  # for a close start
        self._keep_roots(entry, lower, upper, h, is_root)
        is_open &= ~(is_root | is_convex & stays)
        is_atom = is_open & (np.nextafter(lower, upper) == upper)
        self._keep_atoms(entry, lower, upper, h, is_atom)
        is_open &= ~is_atom
        return entry[is_open], lower[is_open], upper[is_open]

    def _improve(self, entry: Indices, x: Array, most: Array) -> None:
        np.fmin.at(self.best, entry, most)
        is_best = most == self.best[entry]
        self.best_x[entry[is_best]] = x[is_best]

    def _keep(self, found: Candidates, where: Mask) -> None:
        where = where & (found.least <= self.best[found.entry])
        self._candidates.append(picked(found, where))

    def _keep_ends(
        self, entry: Indices, row: Indices, lower: Array, upper: Array, h: Bounds, is_whole: bool
    ) -> None:
        """The cuts from which h may rise to both sides, and the bounds from which it may rise."""
        rises, falls = ~(h.start[1] < 0) | (lower == upper), ~(h.end[0] > 0) | (lower == upper)
        after = np.where((h.start[0] > 0) | (lower == upper), 0, h.start[1] - h.start[0])
        before = np.where((h.end[1] < 0) | (lower == upper), 0, h.end[1] - h.end[0])
        follows = np.diff(row, prepend=-1) == 0
        doubt = np.maximum(after, np.where(follows, np.roll(before, 1), 0))
        is_kept = rises & np.where(follows, np.roll(falls, 1), is_whole)
        self._keep(Candidates(entry, lower, h.first[0], h.first[1], doubt), is_kept)
        if is_whole:
            is_kept = falls & ~np.roll(follows, -1)
            self._keep(Candidates(entry, upper, h.last[0], h.last[1], before), is_kept)

    def _keep_atoms(self, entry: Indices, lower: Array, upper: Array, h: Bounds, at: Mask) -> None:
        """The better end of each cell that cannot be cut stands for all of it."""
        is_lower = np.abs(h.start.sum(axis=0)) <= np.abs(h.end.sum(axis=0))
        is_lower = (h.first[1] < h.last[0]) | is_lower & ~(h.last[1] < h.first[0])
        x, most = np.where(is_lower, lower, upper), np.minimum(h.first[1], h.last[1])
        self._keep(Candidates(entry, x, h.floor, most, h.slope[1] - h.slope[0]), at)

    def _keep_roots(self, entry: Indices, lower: Array, upper: Array, h: Bounds, at: Mask) -> None:
        start, end = h.start[:, at], h.end[:, at]
        lower, upper = nudged(lower[at].astype(WIDE), 1.0), nudged(upper[at].astype(WIDE), -1.0)
        guess = lower + (upper - lower) * (start[1] / (start[1] - end[0]))  # by the secant
        guess = np.where((lower < guess) & (guess < upper), guess, midpoint(lower, upper))
        doubt = np.maximum(start[1] - start[0], end[1] - end[0]) / h.curvature[0, at].clip(1)
        self._roots.append(_Roots(entry[at], lower, upper, guess, h.floor[at], doubt))

    def _polish(self, stop: Callable[[int], Stopped | None], newton: bool) -> None:
        roots = joined(self._roots)
        roots = picked(roots, ~(roots.floor > self.best[roots.entry]))
        entry, lower, upper, guess, _, doubt = roots
        formula, v, t = self.land.formula, self.v[entry], self.t[entry]

        def equation(x: Array, v: Array, t: Array) -> tuple[Array, Array]:
            slope, curvature = formula.slope_and_curvature(x)
            if (unknown := np.isnan(slope)).any():
                slope[unknown] = enclosures(formula.slopes, x[unknown], x[unknown])[0].mean(axis=0)
            return x - v + t * slope, 1 + t * curvature if newton else np.full_like(x, np.nan)

        search = RootSearch(equation, lower, upper, guess, v, t)
        while search.pending.size and not stop(int(self.iterations[entry[search.pending]].max())):
            self.iterations[entry[search.pending]] += 1
            search.advance()
        self.finished[entry[search.pending]] = False
        least, most = objective_at(formula, search.roots, v, t)
        x = search.roots.astype(np.float64) + 0.0
        self._improve(entry, x, most)
        self._keep(Candidates(entry, x, least, most, doubt), np.ones(len(x), dtype=bool))
