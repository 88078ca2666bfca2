"""Total variation and isotonic regression with a step for each entry, by divide and conquer.

It minimises sum((x - v)^2 / (2 steps)) plus a cost for each unit of rise or fall between
neighbours. The entries of x above any threshold form a minimum cut, which on a chain takes one pass
each way. A stretch is cut at its own mean, and each jump found is a fixed force on the stretches
beside it, until none splits. That takes about n log(n) steps. The taut string is faster, but takes
differences of running sums, in which a heavy entry erases the light ones.
"""

import math
from collections.abc import Callable

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.tolerances import DOT_ROUNDING
from proxserve.errors import Overflow

# Weights within 2^830 of 1 leave 2^190 of float64's range for sums, and for small entries of v.
_WIDEST_SPAN = 2 * 830
_ROWS = reads(F8, 2)


@kernel(VOID(_ROWS, _ROWS, _ROWS, _ROWS, writes(F8, 2), writes(I8, 2), writes(F8), writes(I8)))
def _divide(
    v: Array,
    weights: Array,
    rises: Array,
    falls: Array,
    x: Array,
    ends: Indices,
    forces: Array,
    sides: Indices,
) -> None:
    """`ends` marks where stretches end. forces[i + 1] pulls entry i up, and the next one down."""
    for row in range(v.shape[0]):
        for i in range(len(forces)):
            forces[i] = 0.0
        start = 0
        while start < v.shape[1]:
            end = heaviest = start
            while not ends[row, end]:
                end += 1
                heaviest = end if weights[row, end] > weights[row, heaviest] else heaviest
            total = forces[end + 1] - forces[start]
            mass, size = 0.0, abs(total)
            for i in range(start, end + 1):
                term = weights[row, i] * (v[row, i] - v[row, heaviest])
                mass, total, size = mass + weights[row, i], total + term, size + abs(term)
            level = v[row, heaviest] + total / mass
            # Rounding may put a heavy entry on either side of its own mean, so both are tried.
            margin = DOT_ROUNDING * (abs(level) + math.sqrt(end - start) * size / mass)
            tries, has_split = 2 * (end > start), False
            while tries and not has_split:
                threshold, margin, tries = level + margin, -margin, tries - 1
                # The pull upwards is held + pull. Apart, equal costs cancel exactly.
                held, pull = -forces[start], 0.0
                for i in range(start, end):
                    pull += weights[row, i] * (v[row, i] - threshold)
                    sides[i] = 0
                    if pull > falls[row, i] - held:
                        held, pull, sides[i] = falls[row, i], 0.0, 1
                    elif pull < -rises[row, i] - held:
                        held, pull, sides[i] = -rises[row, i], 0.0, -1
                pull += weights[row, end] * (v[row, end] - threshold)
                side = 1 if pull > -(held + forces[end + 1]) else -1
                for i in range(end - 1, start - 1, -1):
                    if sides[i] == -side:
                        side, has_split, ends[row, i] = -side, True, 1
                        forces[i + 1] = rises[row, i] if side < 0 else -falls[row, i]
            while not has_split and start <= end:
                x[row, start] = level
                start += 1


def fit_chain(
    v: Array, steps: Array, rises: Array | float, falls: Array | float
) -> tuple[Array, Callable[[Array], Array]]:
    """The minimiser for each row, and the Jacobian. A cost is a number, or one for each edge."""
    low, high, size = (
        np.frexp(each)[1][:, np.newaxis]
        for each in (steps.min(axis=1), steps.max(axis=1), np.abs(v).max(axis=1))
    )
    if (high - low).max() > _WIDEST_SPAN:
        raise Overflow("the steps of a point span over 500 decades; rescale the problem")
    # Powers of two, which round nothing, bring v and the middle step to about 1.
    middle, edges = (low + high) // 2, (len(v), v.shape[1] - 1)
    weights = np.ascontiguousarray(1 / np.ldexp(steps, -middle))
    up, down = (np.ldexp(np.broadcast_to(cost, edges), middle - size) for cost in (rises, falls))
    x, ends, count = np.empty(v.shape), np.ones(v.shape, dtype=np.int64), v.shape[1]
    ends[:, :-1] = (up == 0) & (down == 0)
    scaled, up, down = map(np.ascontiguousarray, (np.ldexp(v, -size), up, down))
    _divide(scaled, weights, up, down, x, ends, np.empty(count + 1), np.empty(count, np.int64))

    def derivative(d: Array) -> Array:
        lengths = np.diff(np.flatnonzero(ends), prepend=-1)
        starts = lengths.cumsum() - lengths
        shares = weights.ravel() / np.add.reduceat(weights.ravel(), starts).repeat(lengths)
        return np.add.reduceat(shares * d.ravel(), starts).repeat(lengths).reshape(d.shape)

    return np.ldexp(x, size), derivative
