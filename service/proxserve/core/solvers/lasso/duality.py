"""The Fenchel duality gap (Dünner, Forte, Takáč and Jaggi 2016).

For any vector theta, with c = Z' theta and g_j the penalty within its bounds,

    primal - dual = |residual - theta|^2 / 2 + sum_j g_j(b_j) + g_j*(c_j) - c_j b_j

bounds how far b is from optimal. No term is negative, so the sum suffers no cancellation.
theta is the residual, rescaled as in scikit-learn, or projected, so that each g_j* is finite.
"""

import math

import numba
import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.numerics.kernels import F8, kernel, reads
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.coordinate_descent import newton_cg
from proxserve.core.solvers.lasso.design import Columns
from proxserve.core.solvers.lasso.factor import Factor, affords_qr
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER, Face, violations
from proxserve.core.tolerances import EPSILON, FORMULA_ROUNDING

_MOST_CORRECTIONS = 6  # iterative refinement, in which each round may hold more columns
_FIRST_STEPS = 40  # of conjugate gradients, doubled each round: about 2,500 in all


@kernel(numba.types.UniTuple(F8, 2)(reads(F8, 2), reads(F8), F8))
def _rescalings(penalty: Array, correlations: Array, noise: float) -> tuple[float, float]:
    """The factors that bring correlations within l1: all, and those with an infinite conjugate."""
    for_all = for_needed = 1.0
    for j in range(len(correlations)):
        size, l1 = abs(correlations[j]), penalty[L1, j]
        if size > l1 + noise:
            room = penalty[UPPER, j] if correlations[j] > 0 else -penalty[LOWER, j]
            if room == math.inf and penalty[L2, j] == 0:
                for_needed = min(for_needed, l1 / size)
            elif room > 0 and l1 > 0:
                for_all = min(for_all, l1 / size)
    return min(for_all, for_needed), for_needed


@kernel(F8(reads(F8, 2), reads(F8), reads(F8), F8, F8))
def _penalty_gap(
    penalty: Array, point: Array, correlations: Array, factor: float, noise: float
) -> float:
    total = 0.0
    for j in range(len(point)):
        value, c, l1, l2 = point[j], factor * correlations[j], penalty[L1, j], penalty[L2, j]
        excess = abs(c) - l1
        if (value == 0 and excess <= 0) or abs(c - l2 * value - math.copysign(l1, value)) <= noise:
            continue
        # The point at which the conjugate's supremum is reached.
        best = math.copysign(excess / l2, c) if excess > 2 * noise else 0.0
        best = min(max(best, penalty[LOWER, j]), penalty[UPPER, j])
        slope = c - l2 * (best + value) / 2
        total += abs(slope * (best - value) - l1 * (abs(best) - abs(value)))
    return total


def noise_of(theta: Array) -> float:
    """Within this a correlation counts as exact. A sum of n terms errs by about sqrt(n) units."""
    return (FORMULA_ROUNDING + EPSILON * math.sqrt(len(theta))) * math.sqrt(theta.dot(theta))


def penalty_gaps(
    penalty: Array, point: Array, correlations: Array, noise: float
) -> dict[float, float]:
    """The penalty's part of the gap at a few multiples of theta, by their factor."""
    factors = set(_rescalings(penalty, correlations, noise))
    return {f: _penalty_gap(penalty, point, correlations, f, f * noise) for f in factors}


def gap_at(
    theta: Array, correlations: Array, penalty: Array, point: Array, residual: Array
) -> float:
    """The least gap among a few multiples of theta, whose correlations are given."""
    least = math.inf
    for factor, rest in penalty_gaps(penalty, point, correlations, noise_of(theta)).items():
        if factor != 1 or theta is not residual:
            difference = residual - factor * theta
            rest += float(difference.dot(difference)) / 2
        least = min(least, rest)
    return least


def projected_residual(
    columns: Columns, penalty: Array, values: Array, residual: Array, weak: Mask
) -> Array:
    """The residual, projected so that the weakly penalised columns meet their conditions."""
    theta, values = residual.copy(), values.copy()
    correlations, violation = columns.adjoint(theta), np.empty(len(values))
    held = np.zeros(len(values), np.bool_)
    for attempt in range(_MOST_CORRECTIONS):
        face, noise = Face(penalty, values, correlations), noise_of(theta)
        violations(penalty, values, correlations, violation)
        held |= weak & face.free
        # A column at 0 may violate only as far as those that it nearly depends on still do. To hold
        # it too would move theta far along their near-null direction.
        held |= weak & (violation > violation[held].max(initial=noise))
        subgradient = np.copysign(penalty[L1], np.where(values == 0, correlations, values))
        excess = np.where(held, correlations - penalty[L2] * values - subgradient, 0.0)
        if (largest := np.abs(excess).max()) <= noise:
            break
        # Conjugate gradients are usually cheaper, but may fail, and will not run past the deadline.
        direct = attempt > 0 or current_run().expired()
        if direct and affords_qr(len(theta), int(np.count_nonzero(held))):
            rows = columns.to_dense(held.nonzero()[0])
            step = Factor.by_qr(rows, penalty[L2], held).solve(excess)
        else:
            tol, most = noise / largest / 2, _FIRST_STEPS << attempt
            step, _ = newton_cg(columns, penalty[L2], held, excess, tol, most)
        theta -= columns.apply(step)
        values += np.where(penalty[L2] > 0, step, 0.0)
        if current_run().expired():
            break
        correlations = columns.adjoint(theta)
    return theta
