"""The continuous quadratic knapsack: the t at which a.clip(v - t a, lower, upper) equals b.

It projects on a box cut by a hyperplane, and it is the exact line search of a polyhedron's dual.
The method is Newton's (Cominetti, Mascarenhas and Silva 2013), then a random breakpoint search.
"""

import math

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.tolerances import FORMULA_ROUNDING

_VECTOR = reads(F8)
_NEWTON_TRIALS = 8  # enough for most data; its worst case is a trial for each entry
_MOST_PASSES = 48  # each gains about 15 digits, and float64 spans some 630
_STRIDE = 61  # a sample this sparse costs about one pass; a prime, to miss patterns in the entries
LONG = 500 * _STRIDE  # entries, from which the sample is a fair one
_NEWTON_PASSES = 16  # about what the search by breakpoints costs


@kernel(F8(_VECTOR, _VECTOR, _VECTOR, _VECTOR, F8, F8, F8, writes(I8)))
def knapsack_root(
    v: Array,
    a: Array,
    lower: Array,
    upper: Array,
    b: float,
    left: float,
    right: float,
    pending: Indices,
) -> float:
    """The t in [left, right] nearest to solving a.clip(v - t a, lower, upper) = b.

    Trials shrink the bracket, and an entry with no kink left inside it joins a running linear
    term, so the expected work is linear. `pending` is scratch space as long as `v`.
    """
    count = 0
    for i in range(len(v)):
        pending[count] = i
        count += a[i] != 0
    level, slope = -b, 0.0
    t = left if left > 0 else right if right < 0 else 0.0
    trials = 0
    while count:
        excess, rate = level - slope * t, slope
        for k in range(count):
            i = pending[k]
            z = v[i] - t * a[i]
            x = lower[i] if z < lower[i] else upper[i] if z > upper[i] else z
            excess += a[i] * x
            rate += a[i] * a[i] * (x == z)
        if excess > 0:
            left = t
        elif excess < 0:
            right = t
        else:
            return t
        kept, kink = 0, t
        trials += 1
        for k in range(count):
            i = pending[k]
            high, low = (upper[i], lower[i]) if a[i] > 0 else (lower[i], upper[i])
            freed, caught = (v[i] - high) / a[i], (v[i] - low) / a[i]
            if freed >= right:
                level += a[i] * high
            elif caught <= left:
                level += a[i] * low
            elif freed > left or caught < right:
                pending[kept] = i
                kept += 1
                # Reservoir sampling by a hash, so that no order of the entries is a slow one.
                mixed = (i + trials * len(v)) * 2654435761 & 0x7FFFFFFF  # 2^32 / golden ratio
                if (mixed * mixed >> 16 & 0xFFFFFFFF) * kept <= 0xFFFFFFFF:
                    kink = freed if freed > left else caught
            else:
                level += a[i] * v[i]
                slope += a[i] * a[i]
        count = kept
        t += excess / rate
        if trials >= _NEWTON_TRIALS or not left < t < right:
            t = kink
    t = level / slope if level != 0 else 0.0
    return left if t < left else right if t > right else t


@kernel(VOID(writes(F8, 2), _VECTOR, _VECTOR, _VECTOR, F8, writes(F8), writes(I8)))
def _shift(
    z: Array, a: Array, lower: Array, upper: Array, b: float, shifts: Array, pending: Indices
) -> None:
    for point in range(len(z)):
        row = z[point]
        # A far point loses digits in v - t a, which solving again from there wins back.
        for _ in range(_MOST_PASSES):
            t = knapsack_root(row, a, lower, upper, b, -math.inf, math.inf, pending)
            if math.isinf(t):
                # Only a corner of the box meets the hyperplane: stop at the last kink.
                way, t = (1.0 if t > 0 else -1.0), 0.0
                for i in range(len(a)):
                    kink = (row[i] - (lower[i] if way * a[i] > 0 else upper[i])) / a[i]
                    if a[i] != 0 and way * kink > way * t:
                        t = kink
            shifts[point] += t
            excess, size = -b, abs(b)
            for i in range(len(a)):
                row[i] -= t * a[i]
                x = lower[i] if row[i] < lower[i] else upper[i] if row[i] > upper[i] else row[i]
                excess += a[i] * x
                size += abs(a[i] * x)
            if t == 0 or not abs(excess) > FORMULA_ROUNDING * math.sqrt(len(a)) * size:
                break


def shift_to_section(
    v: Array, a: Array, b: float, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """v - t a, whose clip to the box is the projection, and t, for each row of v.

    The entries of `a` are at most about 1, and the hyperplane meets the box.
    """
    z, shifts = v.copy(), np.zeros(len(v))
    _shift(z, a, lower, upper, b, shifts, np.empty(len(a), np.int64))
    return z, shifts


def _clipped(v: Array, a: Array, lower: Array, upper: Array, t: Array) -> tuple[Array, ...]:
    """x, and the terms of a.x, of its slope and of its size."""
    z = v - t * a
    x = np.clip(z, lower, upper)
    return x, a * x, np.where(x == z, a * a, 0.0), np.abs(a * x)


_CLIPPED = Sweep(_clipped, 4)


def _searched(v: Array, a: Array, b: float, lower: Array, upper: Array) -> tuple[Array, Array]:
    a, lower, upper = (np.broadcast_to(p, v.shape[1:]).ravel() for p in (a, lower, upper))
    z, shifts = shift_to_section(v, a, b, lower, upper)
    return z.clip(lower, upper, out=z), shifts


def _long(v: Array, a: Array, b: float, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For one row: Newton's method in vector passes, from the answer for a sample of entries."""
    sample = v[:, ::_STRIDE]
    some_a, *some_box = (p if p.size == 1 else p[::_STRIDE] for p in (a, lower, upper))
    t = _searched(sample, some_a, b * (sample.size / v.size), *some_box)[1]
    left, right, last_rate = -math.inf, math.inf, math.nan
    for _ in range(_NEWTON_PASSES):
        x, (total, rate, size), _ = _CLIPPED(v, a, lower, upper, t)
        excess, rounding = total - b, FORMULA_ROUNDING * (size + abs(b))
        # An unchanged slope shows that the last step stayed on one linear piece, and was exact.
        allowed = rounding * math.sqrt(v.size) if rate == last_rate else rounding
        if abs(excess) <= allowed < math.inf:
            return x, t
        left, right = (t.item(), right) if excess > 0 else (left, t.item())
        t, last_rate = t + excess / rate, rate
        if not left < t.item() < right:
            t, last_rate = np.array([left / 2 + right / 2]), math.nan
        if not left < t.item() < right:
            break
    return _searched(v, a, b, lower, upper)


def onto_section(v: Array, a: Array, b: float, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The projection of each row of v, and its t. Each of the others may be a single number.

    The entries of `a` are at most about 1, and the hyperplane meets the box.
    """
    if v.shape[1] < LONG:
        return _searched(v, a, b, lower, upper)
    x, shifts = zip(*(_long(row, a, b, lower, upper) for row in v[:, np.newaxis]), strict=True)
    return x[0] if len(v) == 1 else np.concatenate(x), np.concatenate(shifts)
