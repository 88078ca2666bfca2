"""The componentwise backward error of a projection's conditions of optimality.

Each equation's residual is set against the magnitudes of its own terms, as for a linear system
(Arioli, Demmel and Duff, "Solving sparse linear systems with sparse backward error"). So neither
a huge entry elsewhere nor the unit of a column can hide it.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from proxserve.core.arrays import Array, Indices, Matrix
from proxserve.core.numerics.compressed import COMPRESSED, Compressed
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes

NOISE = 1e-13
"""What a solve may leave of a well-scaled sum that should vanish: some 500 roundings."""
GOOD = 1e-11
"""A backward error that needs no refinement: a hundredth of the default tolerance."""

SPREAD = 1e-5
"""The share of the largest entry below which that entry's rounding nears the default tolerance."""

_LEAST_UNIT = math.ulp(0.0)
_IN, _SUMS = reads(F8), writes(F8, 2)


@kernel(VOID(reads(F8, 2), _IN, _IN, _IN, _SUMS, _SUMS), reorder=True)
def _sum_dense(matrix: Array, x: Array, v: Array, y: Array, rows: Array, columns: Array) -> None:
    signed, absolute = columns[0], columns[1]
    for i in range(len(y)):
        row, factor, total, of_x, of_v, square = matrix[i], y[i], 0.0, 0.0, 0.0, 0.0
        for j in range(len(x)):
            total += row[j] * x[j]
            of_x += abs(row[j] * x[j])
            of_v += abs(row[j] * v[j])
            square += row[j] * row[j]
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = total, of_x, of_v, square
        for j in range(len(x) if factor else 0):
            signed[j] += row[j] * factor
            absolute[j] += abs(row[j] * factor)


@kernel(VOID(*COMPRESSED, _IN, _IN, _IN, _SUMS, _SUMS))
def _sum_sparse(
    starts: Indices,
    indices: Indices,
    values: Array,
    x: Array,
    v: Array,
    y: Array,
    rows: Array,
    columns: Array,
) -> None:
    for i in range(len(y)):
        factor, total, of_x, of_v, square = y[i], 0.0, 0.0, 0.0, 0.0
        for p in range(starts[i], starts[i + 1]):
            j, entry = indices[p], values[p]
            total += entry * x[j]
            of_x += abs(entry * x[j])
            of_v += abs(entry * v[j])
            columns[0, j] += entry * factor
            columns[1, j] += abs(entry * factor)
            square += entry * entry
        rows[0, i], rows[1, i], rows[2, i], rows[3, i] = total, of_x, of_v, square


@kernel(numba.types.UniTuple(F8, 10)(I8, *(_IN,) * 6, _SUMS, _SUMS))
def _compare(
    equalities: int,
    h: Array,
    lower: Array,
    upper: Array,
    x: Array,
    v: Array,
    y: Array,
    rows: Array,
    columns: Array,
) -> tuple[float, float, float, float, float, float, float, float, float, float]:
    """Turn the sums into the arrays of a `BackwardError`, and give its figures."""
    entrywise = strict = cancellation = violation = top = v_size = y_size = 0.0
    least, unit, of_x, of_w = math.inf, _LEAST_UNIT, 0.0, 0.0
    for j in range(len(x)):
        top, v_size, unit = max(top, abs(x[j])), max(v_size, abs(v[j])), max(unit, abs(x[j] - v[j]))
    for i in range(len(y)):
        rows[0, i] -= h[i]
        rows[1, i] += abs(h[i])
        beyond = (abs(rows[0, i]) if i < equalities else rows[0, i]) / math.sqrt(rows[3, i] or 1.0)
        if beyond > violation or beyond != beyond:
            violation = beyond
        y_size = max(y_size, abs(y[i]))
        error = abs(rows[0, i]) if i < equalities or y[i] > 0 else rows[0, i]
        if error > 0:
            strict = max(strict, error / rows[1, i])
            entrywise = max(entrywise, error / (rows[1, i] + rows[2, i]))
    for j in range(len(x)):
        z, size = v[j] - columns[0, j], abs(x[j]) + abs(v[j])
        w, terms = min(max(z, lower[j]), upper[j]), size + columns[1, j]
        columns[0, j], columns[1, j] = w, terms
        to_x, to_w = (x[j] - v[j]) / unit, (w - v[j]) / unit  # so that no square underflows
        of_x, of_w = of_x + to_x * to_x, of_w + to_w * to_w
        if abs(x[j] - w) > entrywise * terms:
            entrywise = abs(x[j] - w) / terms
        if 0 < abs(x[j]) < least * max(terms, top):
            least = abs(x[j]) / max(terms, top)
        may_be_free = lower[j] < upper[j] and abs(z - w) <= NOISE * terms
        if may_be_free and size > 0 and terms > cancellation * size:
            cancellation = terms / size
    strict, to_x, to_w = max(strict, entrywise), unit * math.sqrt(of_x), unit * math.sqrt(of_w)
    return entrywise, strict, cancellation, least, violation, to_x, to_w, top, v_size, y_size


def has_mixed_units(matrix: Matrix) -> bool:
    """Whether some column is small in every row, for dense or CSR rows whose norms are near 1."""
    if isinstance(matrix, np.ndarray):
        sizes = np.abs(matrix).sum(axis=0)
    else:
        sizes = np.bincount(matrix.indices, np.abs(matrix.data))
    return bool(sizes.min(initial=1.0, where=sizes > 0) < SPREAD)


class BackwardError(NamedTuple):
    """With the norms that the same pass gives, from which the other residuals follow."""

    entrywise: float
    """The reply's residual of that name."""
    strict: float
    """The same, but with no share of v in a row's terms."""
    cancellation: float
    """The most by which the terms of a free entry exceed its size."""
    least_entry: float
    """The least nonzero entry of x, over its terms or else over the largest entry."""
    violation: float
    """The distance from x to the farthest row that it misses."""
    x_distance: float
    w_distance: float
    """Both are from v."""
    x_size: float
    v_size: float
    y_size: float
    """The largest magnitudes."""
    excess: Array
    """M x - h."""
    row_terms: Array
    """|M| |x| + |h|."""
    w: Array
    """clip(v - M'y)."""
    column_terms: Array
    """|x| + |v| + |M|'|y|."""

    @classmethod
    def of(
        cls,
        matrix: Array | Compressed,
        equalities: int,
        h: Array,
        bounds: tuple[Array, Array],
        x: Array,
        v: Array,
        y: Array,
    ) -> "BackwardError":
        rows, columns = np.empty((4, len(y))), np.zeros((2, len(x)))
        if isinstance(matrix, Compressed):
            _sum_sparse(*matrix, x, v, y, rows, columns)
        else:
            _sum_dense(matrix, x, v, y, rows, columns)
        figures = _compare(equalities, h, *bounds, x, v, y, rows, columns)
        return cls(*figures, rows[0], rows[1], columns[0], columns[1])
