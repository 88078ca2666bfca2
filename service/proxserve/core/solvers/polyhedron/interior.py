"""Mehrotra's interior-point method, which finds the active set however many rows there are.

Each finite bound and each inequality has a slack t > 0 and a multiplier z > 0, the bounds first.
The objective's Hessian is the identity, so a step needs the same Gram system as Newton's method.
"""

import math
from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.numerics.gram import Solve
from proxserve.core.solvers.polyhedron.problem import FAR, Answer, Budget, Problem, largest

_RIDGE = 1e-22
_FIRST_PRODUCT = 30.0
_STEP_SHARE = 0.999
_PATIENCE = 60
_PATIENCE_AT_THE_END = 4
_DIVERGED = 1e20


class _Step(NamedTuple):
    x: Array
    y: Array
    t: Array
    z: Array


def _room(values: Array, change: Array) -> float:
    """The share of a change, at most 1, that keeps values positive."""
    return _STEP_SHARE / max(-float((change / values).min(initial=0.0)), _STEP_SHARE)


class InteriorPoint:
    """It can be advanced further if the active set that it suggests proves wrong."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        below = np.flatnonzero(problem.movable & (problem.lower > -FAR))
        above = np.flatnonzero(problem.movable & (problem.upper < FAR))
        self._bounded = np.concatenate([below, above])
        self._signs = np.repeat([-1.0, 1.0], [len(below), len(above)])
        self._limits = np.concatenate([-problem.lower[below], problem.upper[above]])
        self._start()
        self._measure()

    def _start(self) -> None:
        """From a least-squares point, with equal products t z, so that far bounds do no harm."""
        problem, first = self._problem, self._problem.equalities
        x = problem.clip(problem.v)
        ridge = np.repeat([1e-6, 1.0], [first, len(problem.h) - first])
        solve = problem.rows.gram.factor(problem.movable.astype(float), ridge)
        x -= problem.movable * problem.rows.combine(solve(problem.signed(problem.excess(x))))
        t = np.concatenate(
            [self._limits - self._signs * x[self._bounded], -problem.excess(x)[first:]]
        )
        margin = max(-t.min(initial=0.0), largest(x - problem.v), 1e-6)
        self._x, self._t, self._y = x, np.maximum(t, margin), np.zeros(len(problem.h))
        self._z = _FIRST_PRODUCT * margin**2 / self._t

    def _scatter(self, values: Array) -> Array:
        """For each entry of x, the sum of its bounds' values."""
        return np.asarray(np.bincount(self._bounded, values, len(self._x)))

    def _measure(self) -> None:
        problem, k = self._problem, len(self._bounded)
        x, t, z = self._x, self._t, self._z
        self._y[problem.equalities :] = z[k:]
        moved = x - problem.v
        self._dual = moved + problem.rows.combine(self._y) + self._scatter(self._signs * z[:k])
        self._row_error = problem.excess(x)
        self._row_error[problem.equalities :] += t[k:]
        self._bound_error = self._signs * x[self._bounded] + t[:k] - self._limits
        size, distance = max(largest(x), 1.0), np.sqrt(moved @ moved)
        violation = largest(self._row_error / (size + np.abs(problem.h)))
        self._product = t @ z
        self.error = float(max(self._product / (distance * max(distance, size)), violation))

    def _direction(self, solve: Solve, weights: Array, wanted: Array) -> _Step:
        """The Newton step that removes the errors, and changes the products t z by `wanted`."""
        rows, first, k = self._problem.rows, self._problem.equalities, len(self._bounded)
        t, z = self._t, self._z
        push = self._signs * (wanted[:k] + z[:k] * self._bound_error) / t[:k]
        dx = weights * (-self._dual - self._scatter(push))
        right = rows.times(dx) + self._row_error
        right[first:] += wanted[k:] / z[k:]
        dy = solve(right)
        dx -= weights * rows.combine(dy)
        dt, dz = np.empty(len(t)), np.empty(len(t))
        dt[:k] = -self._bound_error - self._signs * dx[self._bounded]
        dz[:k] = (wanted[:k] - z[:k] * dt[:k]) / t[:k]
        dz[k:] = dy[first:]
        dt[k:] = (wanted[k:] - t[k:] * dz[k:]) / z[k:]
        return _Step(dx, dy, dt, dz)

    def _step(self) -> bool:
        """Predict and correct. It leaves the point as it is where the step is not finite."""
        problem, k = self._problem, len(self._bounded)
        t, z = self._t, self._z
        weights = problem.movable / (1.0 + self._scatter(z[:k] / t[:k]))
        ridge = np.full(len(problem.h), _RIDGE)
        ridge[problem.equalities :] += t[k:] / z[k:]
        solve = problem.rows.gram.factor(weights, ridge)
        wanted = -t * z
        step = self._direction(solve, weights, wanted)
        if len(t):
            reached = (t + _room(t, step.t) * step.t) @ (z + _room(z, step.z) * step.z)
            target = min(reached / self._product, 1.0) ** 3 * self._product / len(t)
            step = self._direction(solve, weights, wanted + target - step.t * step.z)
        if not math.isfinite(step.x @ step.x + step.y @ step.y):
            return False
        primal, dual = _room(t, step.t), _room(z, step.z)
        self._x, self._t = self._x + primal * step.x, t + primal * step.t
        self._y, self._z = self._y + dual * step.y, z + dual * step.z
        return True

    def advance(self, goal: float, budget: Budget) -> bool:
        """Iterate until the error is at most `goal`, and say whether it got there."""
        least, waited = self.error, 0
        while not self.error <= goal:
            patience = _PATIENCE if least > 1e-9 else _PATIENCE_AT_THE_END
            stuck = waited >= patience or largest(self._y) > _DIVERGED
            if stuck or not budget.spend(self.error) or not self._step():
                return False
            self._measure()
            least, waited = (self.error, 0) if self.error < least / 2 else (least, waited + 1)
        return True

    def multipliers(self) -> Array:
        """With 0 for each row that looks inactive."""
        y, k = self._y.copy(), len(self._bounded)
        y[self._problem.equalities :] *= self._z[k:] > self._t[k:]
        return y

    def answer(self) -> Answer:
        return self._problem.judge(self._problem.clip(self._x), self._y, "interior_point")
