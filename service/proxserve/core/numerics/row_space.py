"""Rows of a matrix: their scaling to a common size, and an orthonormal basis of their span."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from proxserve.core.arrays import Array, Indices, Matrix
from proxserve.core.numerics.compressed import STARTS
from proxserve.core.numerics.kernels import F8, I4, VOID, kernel, writes
from proxserve.core.numerics.norms import norms
from proxserve.core.tolerances import EPSILON

_CANCELLED = 1e-3
_LEAST_SUM, _MOST_SUM = 1e-300, 1e300  # so that the reciprocal is an ordinary number


@kernel(VOID(STARTS, writes(F8), writes(I4), writes(F8)), reorder=True)
def _scale(starts: Indices, values: Array, exponents: Indices, sizes: Array) -> None:
    """First by the sum of magnitudes, so that no square leaves the range of float64."""
    for i in range(len(sizes)):
        total = squares = 0.0
        for p in range(starts[i], starts[i + 1]):
            total += abs(values[p])
        coarse = math.frexp(min(max(total, _LEAST_SUM), _MOST_SUM))[1] if total else 0
        factor = math.ldexp(1.0, -coarse)
        for p in range(starts[i], starts[i + 1]):
            values[p] *= factor
            squares += values[p] * values[p]
        sizes[i], fine = math.frexp(math.sqrt(squares))
        exponents[i], factor = -coarse - fine, math.ldexp(1.0, -fine)
        for p in range(starts[i], starts[i + 1]):
            values[p] *= factor


def scale_rows(matrix: Matrix) -> tuple[Indices, Array]:
    """Bring each norm of a real row-major or CSR matrix's rows into [1/2, 1), in place.

    The factors are powers of two, which round nothing. It returns their exponents and the norms.
    """
    height, width = matrix.shape
    exponents, sizes = np.empty(height, np.int32), np.empty(height)
    if isinstance(matrix, np.ndarray):
        starts = np.arange(0, matrix.size + 1, width, dtype=np.uint64)
        _scale(starts, matrix.reshape(-1, copy=False), exponents, sizes)
    else:
        _scale(matrix.indptr.astype(np.uint64), matrix.data, exponents, sizes)
    return exponents, sizes


def settled(project: Callable[[Array], Array], x: Array) -> Array:
    """Project each row of x once more, and again while that cancels most of one.

    A projection leaves rounding as large as its input's, which may dwarf its result.
    """
    while True:
        before, x = x, project(x)
        if not (norms(x) < _CANCELLED * norms(before)).any():
            return x


@dataclass(frozen=True)
class RowSpace:
    """matrix[independent] = triangle' basis, and the other rows depend on those."""

    basis: Array
    triangle: Array
    independent: Indices

    @classmethod
    def of(cls, matrix: Array) -> "RowSpace":
        """By pivoted QR of rows that have about the same norm."""
        q, r, order = linalg.qr(matrix.T, mode="economic", pivoting=True, check_finite=False)
        pivots = np.abs(r.diagonal())
        rank = np.count_nonzero(pivots > 4 * max(matrix.shape) * EPSILON * pivots.max(initial=0))
        return cls(np.ascontiguousarray(q[:, :rank].T), r[:rank, :rank].copy(), order[:rank])

    def coordinates(self, b: Array) -> Array:
        """In the basis, the least x that meets the independent rows of matrix x = b."""
        wanted = b[..., self.independent].T
        return np.asarray(
            linalg.solve_triangular(self.triangle, wanted, trans="T", check_finite=False).T
        )

    def combination(self, x: Array) -> Array:
        """The multiples of the independent rows that sum to a point of their span."""
        return np.asarray(
            linalg.solve_triangular(self.triangle, self.basis @ x, check_finite=False)
        )

    def without(self, x: Array) -> Array:
        """The part of each x that is orthogonal to every row."""
        return x - (x @ self.basis.T) @ self.basis
