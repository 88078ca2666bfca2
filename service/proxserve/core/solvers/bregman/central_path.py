"""A start for the projection on A x = b in Burg's geometry, by Mehrotra's predictor and corrector.

With u = 1 / x, the projection has u = cost + steps A'y and x u = 1, where the cost is 1 / v. That
is the point at mu = 1 on the central path x u = mu of a linear program. Where v is far below the
set, that point is nearly a vertex, and Newton's method on y alone would creep along the faces.
"""

from collections.abc import Callable, Iterator

import numpy as np

from proxserve.core.arrays import Array, all_finite
from proxserve.core.solvers.bregman.constraints import Constraints
from proxserve.core.tolerances import DOT_ROUNDING

# A step keeps between these shares of the way to the boundary: less where the predictor did well.
_LEAST_KEPT, _MOST_KEPT = 1e-4, 1e-1
# Steps this short, so many times in a row, mean that there is no path: the set may be empty.
_SHORT, _MOST_SHORT_STEPS = 1e-2, 8


def _room(point: Array, move: Array) -> float:
    """The multiple of the move at which an entry reaches 0."""
    return float(1 / max((-move / point).max(), 1e-9))


def _linearised(
    constraints: Constraints, steps: Array, x: Array, u: Array, dual: Array
) -> Callable[[Array], tuple[Array, Array, Array]]:
    """From a change in x u to the moves of x, u and y that also clear both residuals."""
    primal, _ = constraints.residual(x)
    solve = constraints.solver(np.sqrt(steps * x / u).astype(np.float64))

    def moves(wanted: Array) -> tuple[Array, Array, Array]:
        free = (wanted - x * dual) / u
        dy = solve(primal + constraints.times(free))
        rise = steps * constraints.adjoint(dy)
        return free - x / u * rise, dual + rise, dy

    return moves


def central_path(
    constraints: Constraints, cost: Array, steps: Array, size: float
) -> Iterator[tuple[Array, Array]]:
    """u and y after each step, from entries of this size, until x u is near 1."""
    x, u = np.full_like(cost, size), np.full_like(cost, 2 * max(np.abs(cost).max(), 1 / size))
    y, short_steps = np.zeros(len(constraints.b), cost.dtype), 0
    while short_steps < _MOST_SHORT_STEPS:
        products, mu = x * u, (x * u).mean()
        dual = cost + steps * constraints.adjoint(y) - u
        terms = np.abs(cost) + u + steps * constraints.adjoint(np.abs(y), absolute=True)
        dual[np.abs(dual) <= DOT_ROUNDING * terms] = 0.0
        if not dual.any() and (np.abs(products - 1) < 0.5).all():
            return
        newton = _linearised(constraints, steps, x, u, dual)
        dx, du, _ = newton(1 - products)
        reached = (x + min(_room(x, dx), 1) * dx) * (u + min(_room(u, du), 1) * du)
        share = min(abs(reached.mean()) / mu, 1.0)
        target = max(share**3 * mu, 1.0)
        dx, du, dy = newton(target - products - (dx * du if target > 1 else 0.0))
        if not (all_finite(dx) and all_finite(du)):
            return
        way = 1 - float(np.clip(share, _LEAST_KEPT, _MOST_KEPT))
        forward, back = min(way * _room(x, dx), 1.0), min(way * _room(u, du), 1.0)
        x, u, y = x + forward * dx, u + back * du, constraints.anchored(y + back * dy)
        short_steps = short_steps + 1 if min(forward, back) < _SHORT else 0
        yield u, y
