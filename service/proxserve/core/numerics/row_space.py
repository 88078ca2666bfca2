"""Rows of a matrix: their scaling to a common size, and an orthonormal basis of their span."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.norms import norms

_EPSILON = float(np.finfo(np.float64).eps)


def row_exponents(matrix: Array) -> Indices:
    """For each row, the power of two that brings its norm into [1/2, 1), which rounds nothing."""
    coarse = np.frexp(np.abs(matrix).max(axis=1))[1]
    return np.asarray(-coarse - np.frexp(norms(np.ldexp(matrix, -coarse[:, np.newaxis])))[1])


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
        rank = np.count_nonzero(pivots > 4 * max(matrix.shape) * _EPSILON * pivots.max(initial=0))
        return cls(np.ascontiguousarray(q[:, :rank].T), r[:rank, :rank].copy(), order[:rank])

    def coordinates(self, b: Array) -> Array:
        """In the basis, the least x that meets the independent rows of matrix x = b."""
        wanted = b[..., self.independent].T
        return np.asarray(
            linalg.solve_triangular(self.triangle, wanted, trans="T", check_finite=False).T
        )

    def without(self, x: Array) -> Array:
        """The part of each x that is orthogonal to every row."""
        return x - (x @ self.basis.T) @ self.basis
