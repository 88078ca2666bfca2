"""Bregman projections on linear constraints: where they have an answer, and what it is made of."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Mask, Matrix, rows
from proxserve.core.function import Prox, build
from proxserve.core.geometry import Bregman, unbounded
from proxserve.core.numerics.precision import extended
from proxserve.core.operators.base import bregman_projection, projection
from proxserve.core.operators.steps import concatenated
from proxserve.core.run import Report
from proxserve.core.solvers.bregman.constraints import Constraints, Equations
from proxserve.core.solvers.bregman.newton import Projection
from proxserve.core.solvers.bregman.plane import crosses, excess, onto_plane, without_normal
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE
from proxserve.errors import EmptySet, Overflow


def on_slab(problem: Bregman, a: Array, low: float, high: float) -> Prox:
    """The projection on low <= a.x <= high, for a flat a."""
    geometry, shape = problem.geometry, problem.v.shape
    z, steps = rows(problem.free_dual()), rows(problem.steps)
    held = np.zeros(len(z), dtype=bool)
    # On positive points a.x may keep to one side of 0, which only entries of 0 then reach.
    if (high <= 0 and a.min() >= 0 < a.max()) or (low >= 0 and a.max() <= 0 > a.min()):
        if not (geometry.allows_zero and low <= 0 <= high):
            raise geometry.missed()
        z[:, a != 0] = -np.inf
    elif a.any():
        for side, level in ((1, high), (-1, low)):
            if np.isfinite(level) and crosses(a, level):
                past = ~held & ((low == high) or side * excess(geometry, z, a, level) > 0)
                if past.any():
                    levels = np.full(past.sum(), level)
                    z[past], _ = onto_plane(geometry, z[past], steps[past], a, levels)
                    held |= past
    if not geometry.allows_zero and (z >= 0).any():
        raise unbounded()
    x = problem.point(z.reshape(shape))

    def derivative(moves: Array) -> Array:
        normals = held[:, np.newaxis] * steps * a * extended(rows(x)) ** geometry.power
        normals /= np.where(held, normals @ a, 1.0)[:, np.newaxis]
        along = without_normal(lambda w: normals * (w @ a)[:, np.newaxis], rows(moves))
        return along.reshape(shape)

    return bregman_projection(problem, x, derivative)


def on_equations(
    problem: Bregman,
    constraints: Constraints,
    used: tuple[Mask, Mask],
    limits: tuple[float, int],
    starts: Array | None,
) -> Prox:
    """The constraints are the rows that are `used`, on the entries that the others leave above 0.

    `limits` are the tolerance and the most iterations, and `starts` has rows of multipliers.
    """
    geometry, (kept, free), (tol, limit) = problem.geometry, used, limits
    duals, steps = rows(problem.free_dual()), rows(problem.steps)

    def solved(i: int) -> Prox:
        z, y = np.where(free, duals[i], -np.inf), np.zeros((1, len(kept)))
        solver, report = Projection(geometry, constraints, steps[i, free], limit), None
        if kept.any():
            start = None if starts is None else starts[i % len(starts), kept]
            (z[free], y[0, kept]), report = solver.solve(z[free], tol, start)
        alone = problem.of(*(array[i] for array in problem.arrays))
        x = alone.point(z.reshape(alone.v.shape))

        def derivative(moves: Array) -> Array:
            along = np.where(free, moves.ravel(), 0.0)
            if kept.any():
                along[free] = solver.along_set(x.ravel()[free], along[free])
            return along.reshape(moves.shape)

        return replace(
            projection(x[np.newaxis], derivative),
            reports=[report or Report("converged", 0, constraints.method)],
            details={"multipliers": {"equality": y, "inequality": y[:, :0]}},
        )

    whole = concatenated([solved(i) for i in range(len(duals))])
    assert whole.derivative is not None
    found = bregman_projection(problem, whole.x, whole.derivative)
    return replace(found, reports=whole.reports, details=whole.details)


def _is_empty(size: int, **polyhedron: object) -> bool:
    """Whether the polyhedron's solver proves it."""
    try:
        build("polyhedron", **polyhedron).prox(np.zeros((1, size)), 1.0)
    except EmptySet:
        return True
    except Overflow:
        pass
    return False


def _with_column(matrix: Matrix, column: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return np.column_stack([matrix, column])
    return sparse.csr_array(sparse.hstack([matrix, sparse.csr_array(column[:, np.newaxis])]))


def _require_member(problem: Bregman, matrix: Matrix, b: Array) -> None:
    """Raise if A x = b has no solution in the geometry's domain."""
    height, width = matrix.shape
    if problem.geometry.allows_zero:
        is_empty = _is_empty(width, A=matrix, b=b, lower=0.0)
    else:  # a positive solution has a multiple whose entries are all at least 1
        is_empty = _is_empty(width + 1, A=_with_column(matrix, -b), b=np.zeros(height), lower=1.0)
    if is_empty:
        raise problem.geometry.missed()


def _require_bounded(problem: Bregman, matrix: Matrix) -> None:
    """Raise unless some multipliers give each point a dual point in Burg's domain."""
    for z in rows(problem.free_dual() / problem.steps):
        if (z >= 0).any():
            scaled = np.asarray(z / (np.abs(z).max() or 1.0), dtype=np.float64)
            lower = np.append(np.full(matrix.shape[0], -np.inf), 1.0)
            inequalities = {"C": _with_column(matrix.T, scaled), "d": -np.ones(len(z))}
            if _is_empty(len(lower), lower=lower, **inequalities):
                raise unbounded()


def _forced_to_zero(matrix: Matrix, b: Array) -> Mask:
    """The entries of rows whose terms have one sign and add up to 0, and so on from the rest."""
    zero = np.zeros(matrix.shape[1], dtype=bool)
    positive, negative = 1.0 * (matrix > 0), 1.0 * (matrix < 0)
    while True:
        forcing = (b == 0) & ((positive @ ~zero > 0) != (negative @ ~zero > 0))
        if not forcing.any():
            return zero
        zero |= (positive + negative).T @ forcing > 0


def on_affine_set(
    problem: Bregman, matrix: Matrix, b: Array, limits: tuple[float, int], starts: Array | None
) -> Prox:
    """The projection on A x = b. Only a doubtful one pays for a proof that there is none."""
    geometry = problem.geometry
    free = ~_forced_to_zero(matrix, b)
    rises, falls = (1.0 * signs @ free > 0 for signs in (matrix > 0, matrix < 0))
    if (
        ((b > 0) & ~rises).any()
        or ((b < 0) & ~falls).any()
        or not (geometry.allows_zero or free.all())
    ):
        raise geometry.missed()
    kept = rises | falls
    equations = Equations(matrix if kept.all() and free.all() else matrix[kept][:, free], b[kept])
    if not geometry.allows_zero and (problem.free_dual() >= 0).any():
        _require_member(problem, matrix, b)
        _require_bounded(problem, matrix)
    prox = on_equations(problem, equations, (kept, free), limits, starts)
    is_doubtful = not all(report.converged for report in prox.reports)
    if not geometry.allows_zero and kept.any():
        # An entry that its rows hardly tell from 0 may have to be 0.
        for x in rows(prox.x):
            sizes = equations.times(x, absolute=True)
            shares = x * equations.adjoint(1 / sizes, absolute=True)
            is_doubtful |= bool(((shares > 0) & (shares < MEMBERSHIP_TOLERANCE**0.5)).any())
    if is_doubtful:
        _require_member(problem, matrix, b)
    return prox
