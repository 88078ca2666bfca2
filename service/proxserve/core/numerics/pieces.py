"""The prox of a convex function of one variable, whose slope is a polynomial between knots.

On a piece, x = centre + radius z, and x - v + t f'(x) is a polynomial in z. Only its constant term
cancels, so that alone is summed without rounding, by Knuth's sum and Dekker's product.
"""

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.tolerances import DOT_ROUNDING

DEGREE = 8
CENTRE, RADIUS, VALUE, SLOPE_REST, SLOPE = range(5)
"""The columns of a piece. From SLOPE on come the coefficients of the powers of z."""
COLUMNS = SLOPE + DEGREE + 1
NEWTON_STEPS = 4
SIZES = (1e-100, 1e100)
"""For x and t between these, whatever underflows is far below a rounding of x."""

# The square of a last step this small is below a rounding.
_SETTLED = 1e-8
_SPLITTER = 2.0**27 + 1
# Each pass takes a block, so that the processor overlaps the work of its entries.
_BLOCK = 2048


@kernel(VOID(*[reads(F8, 2)] * 2, *[reads(F8)] * 3, writes(I8), *[writes(F8)] * 2))
def _solve(
    knots: Array,
    pieces: Array,
    v: Array,
    t: Array,
    t_rest: Array,
    place: Indices,
    x: Array,
    values: Array,
) -> None:
    """Until the last pass, x holds z and `values` the residual at the centre."""
    span = knots.shape[1]
    while span > 1:  # bisect for the first knot with no descent to its right
        half = span // 2
        for i in range(len(v)):
            k = np.uint64(place[i] + half - 1)
            place[i] += half * (knots[0, k] + t[i] * knots[1, k] < v[i])
        span -= half
    for i in range(len(v)):
        k = np.uint64(place[i])
        centre, slope = pieces[k, CENTRE], pieces[k, SLOPE]
        gap, pull = centre - v[i], t[i] * slope
        lost = (centre - (gap - (gap - centre))) - (v[i] + (gap - centre))
        a = _SPLITTER * t[i] - (_SPLITTER * t[i] - t[i])
        b = _SPLITTER * slope - (_SPLITTER * slope - slope)
        lost += a * b - pull + a * (slope - b) + (t[i] - a) * b + (t[i] - a) * (slope - b)
        values[i] = gap + pull + (lost + t[i] * pieces[k, SLOPE_REST] + t_rest[i] * slope)
        x[i] = -values[i] / (pieces[k, RADIUS] + t[i] * pieces[k, SLOPE + 1])
    for steps in range(2, NEWTON_STEPS + 1):
        for i in range(len(v)):
            k, z = np.uint64(place[i]), x[i]
            rise, bend = pieces[k, SLOPE + DEGREE], 0.0
            for power in range(DEGREE - 1, 0, -1):
                rise, bend = rise * z + pieces[k, SLOPE + power], bend * z + rise
            chord = pieces[k, RADIUS] + t[i] * rise
            step = (values[i] + z * chord) / (chord + t[i] * z * bend)
            x[i] = z - step if steps < NEWTON_STEPS or abs(step) < _SETTLED else np.nan
    for i in range(len(v)):
        k, knot = np.uint64(place[i]), knots[0, place[i]]
        found = pieces[k, CENTRE] + pieces[k, RADIUS] * x[i]
        move, mean = found - pieces[k, CENTRE], 0.0
        z = move / pieces[k, RADIUS]
        for power in range(DEGREE, -1, -1):
            mean = mean * z + pieces[k, SLOPE + power] * (1 / (power + 1))
        is_inside = (knots[0, place[i] - 1] <= found) & (found <= knot)
        value = pieces[k, VALUE] + move * mean if is_inside else np.nan
        gap, margin = v[i] - knot, DOT_ROUNDING * (abs(knot) + abs(v[i]))
        is_held = (t[i] * knots[2, k] <= gap - margin) & (gap + margin <= t[i] * knots[3, k])
        x[i], value = knot if is_held else found, knots[4, k] if is_held else value
        values[i] = value if (t[i] > SIZES[0]) & (t[i] < SIZES[1]) else np.nan


def piecewise_prox(knots: Array, pieces: Array, v: Array, t: Array) -> tuple[Array, Array]:
    """x and f(x) for flat v. Where f(x) is NaN, the table has not settled x.

    The rows of `knots` are the knots, the slope just after each, the least and the greatest slope
    that holds x there, and f. Row k of `pieces` ends at knot k. The two rows of t add up to the
    step, and have one entry or as many as v.
    """
    x, values, steps = np.empty(len(v)), np.empty(len(v)), np.broadcast_to(t, (2, len(v)))
    for start in range(0, len(v), _BLOCK):
        part = slice(start, start + _BLOCK)
        step, rest = np.ascontiguousarray(steps[:, part])
        _solve(knots, pieces, v[part], step, rest, np.zeros(len(step), int), x[part], values[part])
    return x, values
