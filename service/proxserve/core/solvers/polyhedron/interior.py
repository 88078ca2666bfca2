"""Mehrotra's predictor-corrector method, which finds a projection's active set for any rows.

Its constraints are the rows, then the finite bounds, written as sign * x[entry] <= limit. Each has
a multiplier z and a slack t: both positive, but for an equality, whose t is 0. The objective's
Hessian is the identity, so a step solves the same Gram system as a step of Newton's method.
The start is infeasible and the dual is regularised, as in PIQP (Schwan et al., arXiv:2304.00290).
"""

import math
from functools import partial
from typing import Any

import numba
import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.compressed import COMPRESSED, INDICES, Compressed, add_product
from proxserve.core.numerics.gram import Solve
from proxserve.core.numerics.kernels import BOOL, F8, I8, VOID, kernel, reads, writes
from proxserve.core.solvers.polyhedron.certificates import DIVERGENT_SIZE, refute_by
from proxserve.core.solvers.polyhedron.problem import (
    FAR,
    Answer,
    Budget,
    Problem,
    largest,
    least_ridge,
)
from proxserve.core.tolerances import EPSILON

_STEP_SHARE = 0.999  # of the way to the boundary, as is usual
# Two steps in a row below this length call for a more central point, so much farther out.
_SHORT_STEP, _WIDENING, _MOST_WIDENINGS = 0.1, 30.0, 3
# Steps allowed without halving the error: a whole run on Netlib, but few once rounding rules.
_PATIENCE, _PATIENCE_AT_THE_END = 60, 4
_NEAR_THE_END = 1e-9  # an error within the default tolerance
_DIVERGED = 1e20  # multipliers whose rounding alone is far larger than the point

_IN, _OUT = reads(F8), writes(F8)
_THREE = numba.types.UniTuple(F8, 3)
_SYSTEM = (*COMPRESSED, I8, INDICES, _IN, writes(F8, 2), writes(F8, 2))
"""M, the number of equalities, `entries`, `signs`, and the arrays `state` and `point`."""
_T, _Z, _ERROR, _DT, _DZ, _WANTED, _LIMIT = range(7)
"""The rows of `state`. A step aims to change each t z by what is wanted."""
_X, _DX, _GRADIENT, _WEIGHT, _PRODUCT, _V, _MOVABLE = range(7)
"""The rows of `point`. The product is M'y or M'dy, which leaves it 0 once it is used."""
_NO_ROWS = Compressed(np.zeros(1, np.uint64), np.empty(0, np.uint32), np.empty(0))


@kernel(numba.types.UniTuple(F8, 4)(*_SYSTEM, _OUT, _OUT))
def _linearise(
    starts: Indices,
    indices: Indices,
    values: Array,
    first: int,
    entries: Indices,
    signs: Array,
    state: Array,
    point: Array,
    image: Array,
    ridge: Array,
) -> tuple[float, float, float, float]:
    """Fill the errors, the gradient, the weights and `ridge`. `image` is for M x.

    It gives the relative error of the point, the sum of t z, and the sizes of x and y.
    """
    t, z, errors, limits = state[_T], state[_Z], state[_ERROR], state[_LIMIT]
    x, gradient, weights = point[_X], point[_GRADIENT], point[_WEIGHT]
    height, size, y_size, square, product, violation = len(ridge), 0.0, 0.0, 0.0, 0.0, 0.0
    add_product(starts, indices, values, x, image, False)
    add_product(starts, indices, values, z, point[_PRODUCT], True)
    for j in range(len(x)):
        moved = x[j] - point[_V, j]
        gradient[j], weights[j], point[_PRODUCT, j] = point[_PRODUCT, j] + moved, 1.0, 0.0
        square += moved * moved
        size = max(size, abs(x[j]))
    for k in range(len(entries)):
        i, j = height + k, entries[k]
        errors[i] = signs[k] * x[j] + t[i] - limits[i]
        gradient[j] += signs[k] * z[i]
        weights[j] += z[i] / t[i]
        product += t[i] * z[i]
    for j in range(len(x)):
        weights[j] = point[_MOVABLE, j] / weights[j]
    for i in range(height):
        errors[i] = image[i] + (t[i] - limits[i])
        ridge[i] = t[i] / z[i] if i >= first else 0.0
        product += t[i] * z[i]
        violation = max(violation, abs(errors[i]) / (max(size, 1.0) + abs(limits[i])))
        y_size = max(y_size, abs(z[i]))
    gap = product / max(square, max(size, 1.0) * math.sqrt(square))
    return max(gap, violation), product, size, y_size


@kernel(VOID(*_SYSTEM, F8, F8, _OUT))
def _eliminate(
    starts: Indices,
    indices: Indices,
    values: Array,
    first: int,
    entries: Indices,
    signs: Array,
    state: Array,
    point: Array,
    centre: float,
    correction: float,
    right: Array,
) -> None:
    """Fill dx as it would be if y stood still, and the `right` side of the system for dy."""
    t, z, errors, wanted = state[_T], state[_Z], state[_ERROR], state[_WANTED]
    dx, weights, height = point[_DX], point[_WEIGHT], len(right)
    for j in range(len(dx)):
        dx[j] = -weights[j] * point[_GRADIENT, j]
    for i in range(len(t)):
        wanted[i] = centre - correction * state[_DT, i] * state[_DZ, i] - t[i] * z[i]
    for i in range(height):
        right[i] = errors[i] + (wanted[i] / z[i] if i >= first else 0.0)
    for k in range(len(entries)):
        i, j = height + k, entries[k]
        dx[j] -= weights[j] * signs[k] * (wanted[i] + z[i] * errors[i]) / t[i]
    add_product(starts, indices, values, dx, right, False)


@kernel(_THREE(*_SYSTEM, _IN, BOOL), reorder=True)
def _recover(
    starts: Indices,
    indices: Indices,
    values: Array,
    first: int,
    entries: Indices,
    signs: Array,
    state: Array,
    point: Array,
    dy: Array,
    take: bool,
) -> tuple[float, float, float]:
    """Complete the step from dy, and `take` it if it is finite.

    It gives the shares of it that keep t and z positive, and t.z after it, or else NaN.
    """
    t, z, dt, dz, wanted = state[_T], state[_Z], state[_DT], state[_DZ], state[_WANTED]
    dx, adjoint, weights, errors = point[_DX], point[_PRODUCT], point[_WEIGHT], state[_ERROR]
    height, product = len(dy), 0.0
    add_product(starts, indices, values, dy, adjoint, True)
    for j in range(len(dx)):
        dx[j], adjoint[j] = dx[j] - weights[j] * adjoint[j], 0.0
        product += 0.0 * dx[j]  # NaN unless it is finite
    for i in range(height):
        dz[i] = dy[i]
        dt[i] = (wanted[i] - t[i] * dz[i]) / z[i] if i >= first else 0.0
    for k in range(len(entries)):
        i = height + k
        dt[i] = -errors[i] - signs[k] * dx[entries[k]]
        dz[i] = (wanted[i] - z[i] * dt[i]) / t[i]
    # Positive floats are ordered as their bits are, and only a maximum of integers vectorises.
    fall_of_t = fall_of_z = np.float64(_STEP_SHARE).view(np.int64)
    for i in range(np.uint64(first), np.uint64(len(t))):
        fall_of_t = max(fall_of_t, np.float64(-dt[i] / t[i]).view(np.int64))
        fall_of_z = max(fall_of_z, np.float64(-dz[i] / z[i]).view(np.int64))
    primal = _STEP_SHARE / np.int64(fall_of_t).view(np.float64)
    dual = _STEP_SHARE / np.int64(fall_of_z).view(np.float64)
    for i in range(len(t)):
        product += (t[i] + primal * dt[i]) * (z[i] + dual * dz[i])
    if take and abs(product) < math.inf:
        for j in range(len(dx)):
            point[_X, j] += primal * dx[j]
        for i in range(len(t)):
            t[i], z[i] = t[i] + primal * dt[i], z[i] + dual * dz[i]
    return primal, dual, product


class InteriorPoint:
    """It can be advanced further if the active set that it suggests proves wrong."""

    def __init__(self, problem: Problem, dual_scale: float) -> None:
        """`dual_scale` is the size of the first multipliers, over that of the first slacks."""
        self._problem, self._dual_scale = problem, dual_scale
        self._short_steps = self._widenings = 0
        self.diverged = False
        below = (problem.movable & (problem.lower > -FAR)).nonzero()[0]
        above = (problem.movable & (problem.upper < FAR)).nonzero()[0]
        entries = np.concatenate([below, above]).astype(np.uint32)
        signs = np.ones(len(entries))
        signs[: len(below)] = -1.0
        height, self._is_dense = len(problem.h), problem.rows.is_dense
        state, point = np.zeros((7, height + len(entries))), np.zeros((7, len(problem.v)))
        self._t, self._z, self._limits = state[_T], state[_Z], state[_LIMIT]
        self._x, self._dx, _, self._weights, self._adjoint, _, _ = point
        np.concatenate([problem.h, -problem.lower[below], problem.upper[above]], out=self._limits)
        point[_V], point[_MOVABLE] = problem.v, problem.movable
        self._y, self._right, self._ridge = self._z[:height], np.empty(height), np.empty(height)
        # The kernels multiply by a sparse M themselves. BLAS does that for a dense one.
        matrix = _NO_ROWS if self._is_dense else problem.rows.for_kernels()
        system = *matrix, problem.equalities, entries, signs, state, point
        kernels: list[Any] = [_linearise, _eliminate, _recover]
        self._linearise, self._eliminate, self._recover = (partial(k, *system) for k in kernels)
        self._start(entries, signs)
        self._measure()

    def _start(self, entries: Indices, signs: Array) -> None:
        """From the box's nearest point, with a margin of its largest violation."""
        problem, first = self._problem, self._problem.equalities
        self._x[:] = x = problem.clip(problem.v)
        slacks = self._limits - np.concatenate([problem.rows.apply(x), signs * x[entries]])
        self._t[first:] = slacks[first:]
        self._widen(max(largest(problem.signed(-slacks)), largest(x - problem.v)))

    def _widen(self, margin: float) -> None:
        """Keep slacks this far from 0. Equal products t z make far bounds harmless."""
        t, z = self._t[self._problem.equalities :], self._z[self._problem.equalities :]
        np.maximum(t, margin, out=t)
        np.maximum(z, self._dual_scale * margin * margin / t, out=z)
        self._margin = margin

    def _measure(self) -> None:
        rows = self._problem.rows
        image = rows.apply(self._x) if self._is_dense else np.zeros(len(self._y))
        if self._is_dense:
            self._adjoint[:] = rows.adjoint(self._y)
        figures = self._linearise(image, self._ridge)
        self.error, self._product, self._x_size, self._y_size = figures

    def _direction(
        self, solve: Solve, centre: float, correction: float, take: bool
    ) -> tuple[float, float, float]:
        """Find the Newton step that removes the errors and takes each t z to the `centre`.

        With a `correction` of 1 it allows for the product dt dz of the direction before.
        """
        self._eliminate(centre, correction, self._right)
        if self._is_dense:
            dy = solve(self._right + self._problem.rows.apply(self._dx))
            self._adjoint[:] = self._problem.rows.adjoint(dy)
        else:
            dy = solve(self._right)
        shares_and_product: tuple[float, float, float] = self._recover(dy, take)
        return shares_and_product

    def _step(self) -> bool:
        """Predict and correct. It gives up where the multipliers diverge, as in an empty set."""
        y_size = self._y_size
        if y_size > DIVERGENT_SIZE:
            refute_by(self._problem, self._y, refine=y_size * EPSILON > 1)
        self.diverged = y_size > _DIVERGED
        if self.diverged:
            return False
        ridge = self._ridge + least_ridge(self._x_size, y_size)
        solve = self._problem.rows.gram.factor(self._weights, ridge)
        primal, dual, product = self._direction(solve, 0.0, 0.0, not self._product > 0)
        if self._product > 0:
            mean = self._product / (len(self._t) - self._problem.equalities)
            centre = min(product / self._product, 1.0) ** 3 * mean
            primal, dual, product = self._direction(solve, centre, 1.0, True)
        if not math.isfinite(product):
            return False
        self._short_steps = self._short_steps + 1 if max(primal, dual) < _SHORT_STEP else 0
        if self._short_steps > 1 and self._widenings < _MOST_WIDENINGS:
            # The answer lies farther out than the start supposed, and steps would only crawl there.
            self._widenings += 1
            self._widen(_WIDENING * max(self._margin, largest(self._x - self._problem.v)))
        return True

    def advance(self, goal: float, budget: Budget) -> bool:
        """Iterate until the error is at most `goal`, and say whether it got there."""
        least, waited = self.error, 0
        while not self.error <= goal:
            patience = _PATIENCE if least > _NEAR_THE_END else _PATIENCE_AT_THE_END
            allowed = waited < patience and budget.spend(self._problem, self._x, self.error)
            if not allowed or not self._step():
                return False
            self._measure()
            least, waited = (self.error, 0) if self.error < least / 2 else (least, waited + 1)
        return True

    def multipliers(self) -> Array:
        """With 0 for each row that looks inactive."""
        return np.where(np.abs(self._y) > self._t[: len(self._y)], self._y, 0.0)

    def answer(self) -> Answer:
        problem = self._problem
        # Near the end, the multiplier of a row with room to spare would only spoil `entrywise`.
        y = self.multipliers() if self.error < _NEAR_THE_END else self._y.copy()
        return problem.judge(problem.clip(self._x), y, "interior_point", self.error)
