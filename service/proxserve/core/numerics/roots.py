"""Roots of many increasing functions at once, to the last digit at any scale."""

from collections.abc import Callable

import numpy as np

from proxserve.core.arrays import Array, Indices

Equation = Callable[..., tuple[Array, Array]]
"""Takes x and the parameters, entry by entry, to the residual and its derivative."""

# Newton's method gets this many turns. Bisection then ends any bracket within about 80.
_NEWTON_TURNS = 40


def midpoint(lower: Array, upper: Array) -> Array:
    """A point that about halves the floats between two bounds, which may be infinite.

    It is one of the bounds only where no float lies between them.
    """
    limits = np.finfo(lower.dtype)
    with np.errstate(all="ignore"):
        near = np.maximum(np.minimum(np.abs(lower), np.abs(upper)), limits.smallest_subnormal)
        far = np.minimum(np.maximum(np.abs(lower), np.abs(upper)), limits.max)
        size = np.where(far > 4 * near, np.sqrt(near) * np.sqrt(far), near + (far - near) / 2)
    return np.where(lower >= 0, size, np.where(upper <= 0, -size, 0.0)).clip(lower, upper)


def increasing_root(
    equation: Equation, lower: Array, upper: Array, start: Array, *parameters: Array
) -> Array:
    """Solve `equation(x, *parameters) = 0` for each entry, by Newton steps kept in a bracket.

    All the arrays broadcast together. The residual must change sign at most once in
    [lower, upper], from negative to positive; where it never does, the answer is the bound nearest
    to the root. Entries leave as they converge, so `equation` takes all it needs as `parameters`.
    """
    shape = np.broadcast_shapes(*(np.shape(array) for array in (lower, upper, start, *parameters)))
    x, lower, upper = (
        np.broadcast_to(array, shape).ravel()
        for array in (np.clip(start, lower, upper), lower, upper)
    )
    parameters = tuple(np.broadcast_to(p, shape).ravel() if np.ndim(p) else p for p in parameters)
    tolerance = 4 * np.finfo(x.dtype).eps
    roots = np.empty_like(x)
    places: Indices = np.arange(x.size)
    last_step = np.full_like(x, np.inf)
    turn = 0
    while places.size:
        residual, slope = equation(x, *parameters)
        lower, upper = np.where(residual > 0, lower, x), np.where(residual < 0, upper, x)
        with np.errstate(all="ignore"):
            newton = np.where(np.isfinite(slope), x - residual / slope, np.nan)
            step = np.abs(newton - x)
            done = (step <= tolerance * np.abs(x)) & np.isfinite(step)
            # A step that shrinks slowly is far from the root, where bisection does better.
            useful = (lower < newton) & (newton < upper) & (step < 0.75 * last_step)
        x = newton.clip(lower, upper)
        guarded = np.flatnonzero(~(done | (useful & (turn < _NEWTON_TURNS))))
        if guarded.size:
            low, high = lower[guarded], upper[guarded]
            x[guarded] = middle = midpoint(low, high)
            done[guarded] = ~((low < middle) & (middle < high))
            step[guarded] = np.inf
        last_step, turn = step, turn + 1
        if done.any():
            roots[places] = x
            left = np.flatnonzero(~done)
            x, lower, upper, last_step = x[left], lower[left], upper[left], last_step[left]
            places = places[left]
            parameters = tuple(p[left] if np.ndim(p) else p for p in parameters)
    return roots.reshape(shape)
