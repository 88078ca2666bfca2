"""The Fenchel duality gap for any loss (Dünner, Forte, Takáč and Jaggi 2016).

For any theta, with c = Z' theta, primal - dual is the penalty's Fenchel-Young gap at c, plus the
divergence of the mean y - theta from the fitted mean. theta is the residual, less the first-order
change that a Newton step in the unpenalised columns would make, and then rescaled. A small step
changes each mean by a small share of itself, so probabilities stay probabilities.
"""

import math

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.duality import noise_of
from proxserve.core.solvers.lasso.factor import Factor
from proxserve.core.solvers.lasso.glm.coordinates import Coordinates
from proxserve.core.solvers.lasso.glm.hessian import Hessian
from proxserve.core.solvers.lasso.glm.losses import Loss
from proxserve.core.solvers.lasso.glm.penalties import Entrywise, PenaltyHessian
from proxserve.core.solvers.lasso.glm.point import Fitted
from proxserve.core.solvers.lasso.penalty import L1, L2, LOWER, UPPER

_MOST_CORRECTIONS = 6  # iterative refinement, in which each round may hold more columns
_FIRST_STEPS = 40  # of conjugate gradients, doubled each round


def least_squares_step(hessian: Hessian, l2: Array, rhs: Array, tol: float, attempt: int) -> Array:
    """Solve (hessian + diag(l2)) step = rhs. Later attempts use slower and surer methods."""
    if attempt > 1 and (root := hessian.square_root()):
        factor = Factor.by_qr(root[0], l2 / hessian.diagonal, np.ones(len(l2), np.bool_))
        units = np.sqrt(hessian.diagonal)
        return np.asarray(factor.solve(rhs / units) / units)
    return hessian.solve_somehow(PenaltyHessian(l2), rhs, tol, _FIRST_STEPS << attempt)


def correction(
    coordinates: Coordinates, penalty: Entrywise, point: Array, fitted: Fitted, weak: Indices
) -> Array:
    """What to take from the residual, for the `weak` coordinates to meet their conditions."""
    if len(weak) == len(fitted.eta) == 1 and weak[0] == 0:  # the intercept alone, as is usual
        roots, noise = coordinates.roots, noise_of(fitted.residual[0])
        total, weighted = float(fitted.residual[0].dot(roots)), fitted.curvature.diagonal * roots
        return np.asarray(
            weighted * (total / weighted[0].dot(roots) if abs(total) > noise else 0.0)
        )
    selection, table, values = (
        coordinates.select(weak),
        penalty.table.take(weak, axis=1),
        point[weak],
    )
    shift, noise = np.zeros(fitted.eta.shape), noise_of(fitted.residual.reshape(-1))
    entrywise, correlations = Entrywise(table), selection.adjoint(fitted.residual)
    held = (table[LOWER] < values) & (values < table[UPPER]) & ((values != 0) | (table[L1] == 0))
    wanted = penalty.subgradient(point, point)[weak] if penalty.has_groups else None
    ridge = np.zeros(len(weak))
    for attempt in range(_MOST_CORRECTIONS):
        held |= entrywise.violations(values, correlations) > noise
        slopes = entrywise.subgradient(values, correlations) if wanted is None else wanted
        places = held.nonzero()[0]
        excess = (correlations - slopes - ridge)[places]
        if not len(places) or (largest := np.abs(excess).max()) <= noise:
            break
        hessian, l2 = Hessian(selection.take(places), fitted.curvature), table[L2, places]
        step = least_squares_step(hessian, l2, excess, noise / largest / 2, attempt)
        shift += fitted.curvature.times(hessian.selection.apply(step, shift.shape))
        ridge[places] += l2 * step
        if current_run().expired():
            break
        correlations = selection.adjoint(fitted.residual - shift)
    return shift


def gap_at(
    loss: Loss,
    roots: Array,
    penalty: Entrywise,
    point: Array,
    fitted: Fitted,
    shift: Array,
    c: Array,
) -> float:
    """The least gap among a few multiples of theta = residual - shift, whose correlations are c."""
    theta = fitted.residual - shift
    least = math.inf
    for factor, rest in penalty.gaps(point, c, noise_of(theta.reshape(-1))).items():
        divergences = loss.divergence(fitted.eta, (shift + (1 - factor) * theta) / roots)
        gap = abs(float(divergences.dot(roots * roots))) + rest
        least = gap if gap < least else least
    return least
