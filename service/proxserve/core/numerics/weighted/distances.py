"""The cost of a move, in the metric of an array of steps."""

import numpy as np

from proxserve.core.arrays import Array, rows
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes


@kernel(VOID(reads(F8, 2), reads(F8, 2), reads(F8, 2), writes(F8)), reorder=True)
def _add_half_squares(x: Array, v: Array, steps: Array, out: Array) -> None:
    for point in range(x.shape[0]):
        total = 0.0
        for i in range(x.shape[1]):
            move = x[point, i] - v[point, i]
            # Dividing before squaring keeps a representable term in range. The magnitude stops
            # the compiler from undoing that.
            total += abs(move / steps[point, i]) * abs(move / 2)
        out[point] = total


def half_squared_distances(x: Array, v: Array, steps: Array) -> Array:
    """sum(abs(x - v)^2 / (2 steps)) for each point. It is finite only if x is."""
    if np.iscomplexobj(v):
        x, v = np.abs(x - v), np.zeros(v.shape)
    x, v, steps = (np.ascontiguousarray(rows(array)) for array in (x, v, steps))
    _add_half_squares(x, v, steps, out := np.empty(len(v)))
    return out
