"""Semismooth Newton ascent of a projection's dual, with an exact line search.

The point that belongs to multipliers y is x = clip(v - M'y), so bounds hold exactly, and the
dual's gradient is M x - h. Once the active set is right, one step lands on the projection. The
method is that of Li, Sun and Toh (arXiv:1702.05934), with projected steps for the signs of y.
"""

import math

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.numerics.knapsack import knapsack_root
from proxserve.core.solvers.polyhedron.problem import Answer, Budget, Problem, largest, least_ridge
from proxserve.core.tolerances import EPSILON, FORMULA_ROUNDING

_NEARLY_EXACT = 1e-12  # a thousandth of the default tolerance
_SMOOTHING = 0.3  # the width over which a kink is smoothed, as a share of the residual
_DIRECTION_SOLVES = 3  # each costs a factorisation, as a step does


def newton(problem: Problem, y: Array, budget: Budget, steps: int) -> Answer:
    """The best of at most `steps` steps from y."""
    state = _Ascent(problem, y)
    noise = FORMULA_ROUNDING * largest(problem.v)
    least, best, exact = math.inf, (state.x, y), False
    for step in range(steps + 1):
        residual, size = state.residual, state.size
        stalled = not residual < least / 2
        if residual < least:
            least, best = residual, (state.x, state.y)
            exact = residual <= max(_NEARLY_EXACT * size, noise)
        # The gap is about y times the residual, so large multipliers call for a smaller one.
        share = min(16 * EPSILON, _NEARLY_EXACT * max(size, 1.0) / max(state.y_size, 1.0))
        finished = residual <= share * max(size, noise) or (exact and stalled)
        spent = step == steps or not math.isfinite(residual)
        if finished or spent or not budget.spend(problem, state.x, residual):
            break
        state.step()
    return problem.judge(*best, "newton", 0.0 if exact else least)


class _Ascent:
    def __init__(self, problem: Problem, y: Array) -> None:
        self._problem = problem
        self._smoothing = 0.0
        self._scratch = np.empty(len(problem.v), np.int64)
        self._move(y, problem.v - problem.rows.adjoint(y) if np.count_nonzero(y) else problem.v)

    def _move(self, y: Array, z: Array) -> None:
        """z is v - M'y. Updating it, and not forming it anew, lets x get more exact than y."""
        problem, size = self._problem, largest(y)
        self.y, self._z, self.x = y, z, problem.clip(z)
        self.size, self.y_size = largest(self.x), size
        excess = problem.excess(self.x)
        self._active = np.maximum(y, excess) > 0
        self._active[: problem.equalities] = True
        self._gradient = excess * self._active
        self.residual = largest(self._gradient)

    def _curvature(self) -> tuple[Array, Array]:
        """The weight of each column in the Newton system, and the ridge of each row.

        Where the system is singular, a step runs into the nearest kink and stops. So after a short
        step the kinks are smoothed, which lets the next direction feel those that are near.
        """
        problem, first = self._problem, self._problem.equalities
        least = least_ridge(self.size, max(self.y_size, self.residual))
        ridge = np.where(self._active, least, np.inf)
        width = self._smoothing * self.residual
        if width == 0:
            return ((self.x == self._z) & problem.movable).astype(float), ridge
        y = self.y[first:]
        ridge[first:] += (y > 0) * (width / (width + y)) ** 2
        return problem.movable * (width / (width + np.abs(self.x - self._z))) ** 2, ridge

    def _direction(self) -> Array:
        """Newton's, without the rows whose multiplier it would take from 0 to below."""
        problem = self._problem
        weights, ridge = self._curvature()
        for _ in range(_DIRECTION_SOLVES):
            d = problem.rows.gram.factor(weights, ridge)(self._gradient)
            blocked = (self.y == 0) & (d != problem.signed(d))
            if not np.count_nonzero(blocked):
                break
            ridge, d[blocked] = np.where(blocked, np.inf, ridge), 0.0
        return d

    def _search(self, d: Array, g: Array) -> float:
        """The t in [0, 1] where the dual is largest along d, given g = M'd."""
        # Measured from x, or the rounding of g.x would swamp the last steps' slope.
        x, slope = self.x, float(d.dot(self._gradient))
        lower, upper = self._problem.lower - x, self._problem.upper - x
        return knapsack_root(self._z - x, g, lower, upper, -slope, 0.0, 1.0, self._scratch)

    def _gain(self, d: Array, g: Array, t: float) -> float:
        x = self.x
        z = self._z - x - t * g
        moved = np.clip(z, self._problem.lower - x, self._problem.upper - x)
        return float(t * (d @ self._gradient) + moved @ (moved / 2 - z))

    def step(self) -> None:
        problem = self._problem
        d = self._direction()
        g = problem.rows.adjoint(d)
        t = self._search(d, g)
        y = self.y + t * d
        crossed = y != problem.signed(y)
        if np.count_nonzero(crossed):
            t = self._step_within_signs(d, g, t, crossed)
        else:
            self._move(y, self._z - t * g)
        self._smoothing = _SMOOTHING if t < 0.5 else self._smoothing / 10

    def _step_within_signs(self, d: Array, g: Array, t: float, crossed: Mask) -> float:
        """The better of two steps: until a multiplier is 0, or towards the end, clipped at 0."""
        problem = self._problem
        chord = problem.signed(self.y + t * d) - self.y
        image = problem.rows.adjoint(chord)
        share = self._search(chord, image)
        ratios = np.where(crossed, self.y / -d, np.inf)
        first = float(ratios.min())
        if self._gain(chord, image, share) > self._gain(d, g, first):
            self._move(problem.signed(self.y + share * chord), self._z - share * image)
            return t * share
        self._move(problem.signed((self.y + first * d) * (ratios > first)), self._z - first * g)
        return first
