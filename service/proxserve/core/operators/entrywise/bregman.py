"""The Bregman prox of any convex sum over entries, from its Euclidean prox alone.

Replacing D by its parabola at x leaves a Euclidean prox, with the step t / h''(x): a proximal
Newton step. It lands above x just where the answer does, so it also narrows a bracket. It converges
quadratically whatever f is, and a last one lands exactly on a kink or a bound.

The search is on 1 + abs(log(x / start)), so that bisection tries moderate ratios before vast ones.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from proxserve.core.arrays import Array, Indices, all_finite, everywhere
from proxserve.core.function import Function, Matvec, Prox, Trait
from proxserve.core.geometry import SMALLEST, Bregman, log_ratio, unbounded
from proxserve.core.numerics.precision import extended
from proxserve.core.numerics.roots import RootSearch
from proxserve.core.operators.entrywise.base import Broadcasting, Entrywise
from proxserve.core.operators.rules.subgradient import ALLOWED_LOSS, velocity_of
from proxserve.core.operators.steps import fitting_step
from proxserve.core.tolerances import FORMULA_ROUNDING, SMALLEST_NORMAL
from proxserve.errors import Overflow

_LARGEST = float(np.finfo(np.float64).max)
# The ends of float64, with room for a prox's own sums.
_TINY, _HUGE = 1e-305, 1e305
# This leaves x within 1e-7 at worst, and the last step squares that.
_TOLERANCE = 1e-10
_LAST_STEP = 1e-6
# Few answers are this far above their start, and a prox there still fits in float64.
_FAR = 1e30
# A point this many times x away already settles the slope to the last digit.
_PULL = 1e9
# Below this an entry counts as having underflowed, whatever the search could reach.
_NEGLIGIBLE = 1e-290


def bregman_prox(f: Function, problem: Bregman) -> Prox:
    """Of any function that `takes_geometry`."""
    return f.bregman_prox(problem) or _Search(f, problem).solve()


def _out_of_range() -> Overflow:
    return Overflow("the step in this geometry does not fit in float64; rescale the problem")


class _Search:
    """Its arrays are flat."""

    def __init__(self, f: Function, problem: Bregman) -> None:
        self.f, self.problem, self.geometry = f, problem, problem.geometry
        self.shape, self.v, self.shift = problem.v.shape, problem.v.ravel(), problem.shift().ravel()
        self.weighs = problem.factor > 0 and Trait.SET not in f.traits
        steps = problem.steps.ravel()
        self.t = fitting_step(problem.factor * steps, steps) if self.weighs else np.ones(len(steps))

        nearest = f.prox(problem.v, 0.0).x.ravel()
        if f.kind == "rule":  # a conjugate takes a tiny entry to be in its domain
            ends = f.prox(np.ones(self.shape), 0.0).x.ravel()
            nearest = np.where(ends > 0, nearest, ends)
        self.pinned = nearest <= 0
        # A conjugate only nears its domain at a step of 0, so a function's value decides, later.
        is_outside = Trait.SET in f.traits and (nearest < 0).any()
        if is_outside or (self.pinned.any() and not self.geometry.allows_zero):
            raise self.geometry.missed()
        self.start = np.where(self.pinned, self.v, nearest)
        self.offset = log_ratio(self.start, self.v)

        self.least, self.most = np.full_like(self.v, SMALLEST), np.full_like(self.v, _LARGEST)
        if self.weighs and not isinstance(f, Broadcasting):  # a rule has only float64 for its step
            root = 1 / self.geometry.power
            self.least = np.maximum(_TINY**root / self.t**root, _TINY)
            self.most = np.minimum(_HUGE**root / self.t**root, _HUGE)
            if ((self.start < self.least) | (self.start > self.most)).any():
                raise _out_of_range()
        self._u, self._steps = self.start.copy(), np.ones_like(self.v)

    def _parabola(self, logs: Array, which: Any, margin: Array | float = 0.0) -> list[Array]:
        """x = start exp(logs), and the point and the step of the Euclidean prox there."""
        for precision in (np.float64, np.longdouble):
            x = self.start[which] * np.exp(logs.astype(precision))
            ratios = (logs + self.offset[which]).astype(precision)
            move = x * self.geometry.pull(x, ratios, self.shift[which] - margin)
            steps = self.t[which] * x * x ** (self.geometry.power - 1)
            least = min(x.min(), steps.min(), np.exp(logs.min()))
            if least > _TINY and all_finite(x + move + steps):
                break
        if not isinstance(self.f, Entrywise):
            # A shorter step along the same slope falls on the same side of x.
            share = np.minimum(np.minimum(_PULL * x, _HUGE) / np.abs(move), 1.0)
            move, steps = share * move, share * steps
        return [x, x + move, steps]

    def _prox(self, f: Function, u: Array, steps: Array) -> Prox:
        if not self.weighs:
            return f.prox(u.astype(np.float64).clip(-_LARGEST, _LARGEST), 0.0)
        if isinstance(f, Entrywise) and u.dtype != np.float64:
            return f.guarded_prox(u, steps)
        steps = steps if isinstance(f, Broadcasting) else steps.astype(np.float64)
        return f.prox(u.astype(np.float64, copy=False), steps)

    def _change(self, logs: Array, which: Indices, margin: Array | float = 0.0) -> Array:
        """The Newton step of these entries, as a share of x."""
        is_all = len(which) == len(self.v)
        x, u, steps = self._parabola(logs, slice(None) if is_all else which, margin)
        if is_all:
            found = self._prox(self.f, u.reshape(self.shape), steps.reshape(self.shape)).x.ravel()
        elif isinstance(self.f, Broadcasting):
            f = self.f.at_entries(np.unravel_index(which[np.newaxis], self.shape), self.shape)
            found = self._prox(f, u[np.newaxis], steps[np.newaxis]).x[0]
        else:
            self._u[which], self._steps[which] = u, steps
            whole = self._prox(self.f, self._u.reshape(self.shape), self._steps.reshape(self.shape))
            found = whole.x.ravel()[which]
        return np.asarray(found / x - 1, dtype=np.float64)

    def _log_step(self, change: Array) -> Array:
        """Downwards it is the step in the dual point, which stays in the domain."""
        down = change if self.geometry.power == 1 else -np.log1p(-change)
        return np.where(change > 0, np.log1p(change), down)

    def _logs(self) -> Array:
        logs = np.zeros_like(self.v)
        first = self._log_step(self._change(logs, np.arange(len(logs))))
        which = np.flatnonzero((first != 0) & ~self.pinned)
        signs = np.sign(first[which])
        if not self.geometry.allows_zero:
            self._require_bounded(which[signs > 0])
        limits = np.where(signs > 0, self.most[which], self.least[which])
        ends = np.abs(log_ratio(limits, self.start[which]))

        def equation(far: Array, signs: Array, which: Array) -> tuple[Array, Array]:
            change = self._change(signs * (far - 1), which.astype(np.intp))
            return -signs * self._log_step(change), np.ones_like(far)

        # A first step that underflows or overflows says only which way to go.
        start = 1 + np.minimum(np.abs(first[which]), ends**0.5 + 1)
        bracket = np.ones_like(ends), 1 + ends
        search = RootSearch(equation, *bracket, start, signs, which.astype(float))
        while search.pending.size:
            search.advance(_TOLERANCE)
        logs[which] = signs * (search.roots - 1)
        return logs

    def _require_bounded(self, which: Indices) -> None:
        """In Burg's geometry, f may fall for ever as fast as D rises, to the last digit."""
        for ratio in (_FAR, np.inf):
            if not which.size:
                return
            start, margin = self.start[which], 1 / self.v[which] + np.abs(self.shift[which])
            far = np.minimum(ratio * start, self.most[which] / 2)
            if not isinstance(self.f, Entrywise):  # any other prox fails where it overflows
                far = np.minimum(far, np.maximum(_HUGE / _PULL**2, 1e3 * start))
            which = which[self._change(log_ratio(far, start), which, FORMULA_ROUNDING * margin) > 0]
        if which.size:
            raise unbounded()

    def solve(self) -> Prox:
        logs = self._logs()
        before, u, steps = self._parabola(logs, slice(None))
        u, steps = u.reshape(self.shape), steps.reshape(self.shape)
        last = self._prox(self.f, u, steps)
        found = last.x.ravel()
        settled = (np.abs(found / before - 1) <= _LAST_STEP) | self.pinned
        underflowed = before < _NEGLIGIBLE
        at_limit = (before > self.most / 2) | (before < 2 * self.least)
        if (at_limit & ~settled & ~underflowed).any():
            raise _out_of_range()
        x = np.where(self.pinned, 0.0, np.maximum(found, SMALLEST)).reshape(self.shape)
        if self.pinned.any() and np.isinf(self.f.value(x)).any():
            raise self.geometry.missed()
        sound = everywhere((settled | underflowed).reshape(self.shape))

        def derivative(moves: Array) -> Array:
            assert last.derivative is not None
            slopes = last.derivative(np.ones(self.shape))
            return np.where((slopes == 0) | (x == 0), 0.0, slopes * moves)

        return Prox(
            x,
            last.value if (x == last.x).all() else lambda: self.f.value(x),
            derivative,
            reports=[
                replace(report, stopped="stalled") if report.converged and not ok else report
                for report, ok in zip(last.reports, sound, strict=False)
            ],
            velocity=lambda: self._velocity(x, u, steps, last, derivative),
        )

    def _velocity(self, x: Array, u: Array, steps: Array, last: Prox, held: Matvec) -> Array:
        """From h'(x) - h'(v), unless x has moved too little for that to have digits."""
        ratios = extended(log_ratio(np.maximum(x, SMALLEST), self.problem.v))
        velocity = held(-x * self.geometry.pull(extended(x), ratios, np.zeros(())))
        if not (cancelled := np.abs(ratios) * ALLOWED_LOSS < 1).any():
            return velocity
        own = held(self.problem.free_velocity(x))
        if self.weighs:
            # Any step has the same prox, from the point that has the same slope.
            fitted = steps.clip(SMALLEST_NORMAL, 1 / SMALLEST_NORMAL)
            point = np.where(cancelled, x + (u - x) * (fitted / steps), x).astype(np.float64)
            own = own + steps * velocity_of(self.f, point, last, fitted.astype(np.float64))
        return np.where(cancelled, own, velocity)
