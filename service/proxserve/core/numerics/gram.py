"""The normal equations (M diag(weights) M' + diag(ridge)) y = r, for one M and many diagonals.

Weights are at least 0. A ridge is positive, and an infinite one leaves its row out, with y = 0.
The shape of M picks Cholesky factors, dense or sparse, Woodbury's formula or conjugate gradients.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from proxserve.core.arrays import Array, Indices, Matrix, dense
from proxserve.core.numerics.cholesky import MOST_ENTRIES, MOST_WORK, PIVOT_FLOOR, Pattern
from proxserve.core.numerics.conjugate_gradients import conjugate_gradients
from proxserve.core.numerics.linear import BLOCK_ENTRIES
from proxserve.core.numerics.product_form import absorb, sweep

Solve = Callable[[Array], Array]

_TALL_BLOCK_ENTRIES = 2**21  # 16 MiB, in place of a copy of the whole matrix
# Measured in multiplications of the sparse kernel: `_TallGram`'s calls, and the gain of BLAS.
_TALL_OVERHEAD, _BLAS_SPEEDUP = 5e6, 4
_SWEEPS = 60  # what the sweeps of a factorisation's solves cost for each entry of a long column
_SOFT_RIDGE = 1e-4  # eliminating a row loses the digits of 1 / ridge: at most four
# Three solves to this tolerance reach rounding. The cap returns control to the caller's steps.
_CG_TOL, _CG_STEPS = 1e-5, 2_000


class Gram(ABC):
    """It keeps its last factors, which serve again while an active set stays the same."""

    factorises = True
    work = 0.0
    """What a factorisation costs, in the units of `MOST_WORK`. It cannot stop at a deadline."""
    nbytes: int
    """What it holds, with room for those factors."""
    _last: tuple[tuple[bytes, bytes], Solve] | None = None

    @abstractmethod
    def _factor(self, weights: Array, ridge: Array) -> Solve: ...

    def factor(self, weights: Array, ridge: Array) -> Solve:
        last, key = self._last, (ridge.tobytes(), weights.tobytes())
        if last is None or last[0] != key:
            last = self._last = key, self._factor(weights, ridge)
        return last[1]


def _dense_work(size: int, terms: int) -> float:
    """Of summing some outer products of a size, and factorising the sum."""
    return size * size * (terms / 2 + size / 6) / _BLAS_SPEEDUP


class _DenseGram(Gram):
    def __init__(self, matrix: Array) -> None:
        self._matrix = matrix
        self.nbytes = 8 * (len(matrix) ** 2 + sum(matrix.shape))
        self.work = _dense_work(*matrix.shape)

    def _triangle(self, present: Indices, weights: Array, ridge: Array) -> Array:
        """The upper Cholesky factor for the rows that are present."""
        product = np.zeros((len(present), len(present)), order="F")
        roots = np.sqrt(weights)
        # By blocks that stay in the processor's cache, but are wide enough for BLAS's full speed.
        width = max(BLOCK_ENTRIES // len(present), 512)
        for start in range(0, len(weights), width):
            block = self._matrix[present, start : start + width]
            block *= roots[start : start + width]
            product = blas.dsyrk(1.0, block.T, 1.0, product, trans=True, overwrite_c=True)
        diagonal, floor = product.diagonal().copy(), PIVOT_FLOOR
        while True:
            product.flat[:: len(present) + 1] = diagonal * (1 + floor) + ridge
            triangle, failed = lapack.dpotrf(product, clean=False)
            if not failed or floor > 1:
                return np.asarray(triangle)
            floor *= 10

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        present = (ridge < np.inf).nonzero()[0]
        if len(present) == 0:
            return np.zeros_like
        triangle = self._triangle(present, weights, ridge[present])

        def solve(r: Array) -> Array:
            y = np.zeros(len(r))
            y[present] = lapack.dpotrs(triangle, r[present])[0]
            return y

        return solve


class OrthogonalGram(_DenseGram):
    """It never forms the product, whose condition number is the square of the matrix's."""

    def _triangle(self, present: Indices, weights: Array, ridge: Array) -> Array:
        stack = np.hstack([self._matrix[present] * np.sqrt(weights), np.diag(np.sqrt(ridge))])
        return np.asfortranarray(np.linalg.qr(stack.T, mode="r"))


class _SparseGram(Gram):
    """Long columns would fill the factors, so they are absorbed afterwards."""

    def __init__(self, pattern: Pattern, long: Indices, columns: Array) -> None:
        self._pattern, self._long, self._columns = pattern, long, columns
        vectors = len(pattern.starts) + len(pattern.by_column.starts)
        held = len(pattern.rows) + 2 * len(pattern.by_row.indices) + 2 * columns.size + 5 * vectors
        self.nbytes = 12 * held
        self.work = pattern.work + len(long) * (len(pattern.rows) + columns.size)

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        pattern = self._pattern
        values, pivots = pattern.factorise(weights, ridge)
        if not len(self._long) or not len(used := weights[self._long].nonzero()[0]):
            return partial(pattern.solve, values, pivots)
        pivots[pivots == 0] = np.inf
        columns = np.empty((len(ridge), width := len(used)))
        for place, column in enumerate(used):
            columns[:, place] = pattern.forward(values, self._columns[column])
        columns *= np.sqrt(weights[self._long[used]])
        gains = np.zeros(columns.shape)
        absorb(columns, pivots, gains, np.eye(width))

        def solve(r: Array) -> Array:
            x = pattern.forward(values, r)
            sweep(columns, gains, x, np.zeros(width), 1.0)
            x /= pivots
            sweep(gains, columns, x, np.zeros(width), -1.0)
            return pattern.backward(values, x)

        return solve


def _is_tall(height: int, width: int) -> bool:
    return height > max(2 * width, 100)  # below that, its extra products outweigh the saving


class _TallGram(Gram):
    """For many rows: those with a large ridge are eliminated by Woodbury's formula."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, (height, width) = matrix, matrix.shape
        self.nbytes = 16 * height * width + 48 * width * width + 128 * height
        self.work = _dense_work(width, height + 8 * width)

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        matrix, stiff, width = self._matrix, ridge < _SOFT_RIDGE, len(weights)
        roots = np.sqrt(weights)
        scales = np.where(stiff, 0.0, ridge**-0.5)
        soft = np.flatnonzero(scales)
        product = np.zeros((width, width))
        for block in np.array_split(soft, matrix.size // _TALL_BLOCK_ENTRIES + 1):
            folded = matrix[block] * scales[block, np.newaxis]
            product += dense(folded.T @ folded)
        lower = lapack.dpotrf(np.eye(width) + roots * product * roots[:, np.newaxis], lower=True)[0]
        inverse = lapack.dtrtri(lower, lower=True)[0] * roots
        kept = matrix[stiff] @ inverse.T
        solve_stiff = _stiff_solver(kept, ridge[stiff])

        def solve(r: Array) -> Array:
            reduced = inverse @ ((scales * scales * r) @ matrix)
            y_stiff = solve_stiff(r[stiff] - kept @ reduced)
            y: Array = scales * scales * (r - matrix @ ((reduced + y_stiff @ kept) @ inverse))
            y[stiff] = y_stiff
            return y

        return solve


def _stiff_solver(matrix: Array, ridge: Array) -> Solve:
    """For unit weights. With more rows than columns, it solves a least-squares problem by QR."""
    height, width = matrix.shape
    if not _is_tall(height, width):
        return _DenseGram(matrix).factor(np.ones(width), ridge)
    order = np.argsort(ridge)  # Householder's QR is accurate if the heavy rows come first
    scales = ridge[order] ** -0.5
    stack = np.eye(height + width, width, -height, order="F")
    np.multiply(matrix[order], scales[:, np.newaxis], out=stack[:height])
    factors = lapack.dgeqrt(min(width, 32), stack, overwrite_a=True)[:2]  # LAPACK's block size

    def solve(r: Array) -> Array:
        rest = np.append(scales * r[order], np.zeros(width))[:, np.newaxis]
        rest = lapack.dgemqrt(*factors, rest, trans="T")[0]
        rest[:width] = 0.0
        y = np.empty(height)
        y[order] = scales * lapack.dgemqrt(*factors, rest)[0][:height, 0]
        return y

    return solve


class IterativeGram(Gram):
    """Rough solutions by conjugate gradients, for a caller that corrects them."""

    factorises = False

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self.nbytes = 32 * sum(matrix.shape)

    def _factor(self, weights: Array, ridge: Array) -> Solve:
        matrix, transpose, present = self._matrix, self._matrix.T, ridge < np.inf
        added = np.where(present, ridge, 1.0)
        if isinstance(matrix, np.ndarray):
            diagonal = np.einsum("ij,ij,j->i", matrix, matrix, weights) + added
        else:
            diagonal = matrix.power(2) @ weights + added

        def apply(y: Array) -> Array:
            return np.asarray(present * (matrix @ (weights * (transpose @ y))) + added * y)

        def solve(r: Array) -> Array:
            return conjugate_gradients(
                apply, present * r, tol=_CG_TOL, max_iterations=_CG_STEPS, diagonal=diagonal
            ).x

        return solve


def _long_columns(matrix: sparse.csr_array) -> Indices | None:
    """The columns that are cheaper to absorb than to factorise, or None if both cost too much."""
    height, counts = matrix.shape[0], np.bincount(matrix.indices, minlength=matrix.shape[1])
    longest = int(counts[counts.argmax()])
    # Absorbing pays for no column unless it does for the longest, even with all of its gain.
    affordable = longest * matrix.nnz <= min(MOST_ENTRIES, MOST_WORK)
    if affordable and longest**2 * (1 + longest / 6) <= _SWEEPS * height:
        return counts[:0]
    lengths = np.append(np.sort(counts)[::-1], 0).astype(float)
    taken = np.arange(len(lengths), dtype=float)
    pairs = np.cumsum(lengths[::-1] ** 2)[::-1]
    costs = height * taken * (taken / 2 + _SWEEPS) + pairs + lengths * lengths * lengths / 6
    best = int(np.argmin(costs))
    too_many = min(pairs[best], height**2) + height * best > MOST_ENTRIES
    if too_many or costs[best] > MOST_WORK:
        return None
    return np.flatnonzero(counts > lengths[best])


def _sparse_gram(matrix: sparse.csr_array) -> Gram:
    long = _long_columns(matrix)
    if long is None:
        return IterativeGram(matrix)
    short = matrix
    if len(long):
        short = matrix.copy()
        short.data[np.isin(short.indices, long)] = 0
        short.eliminate_zeros()
    pattern = Pattern.of(short)
    if pattern is None:
        return IterativeGram(matrix)
    columns = matrix[:, long].toarray(order="F").T if len(long) else np.empty(0)
    return _SparseGram(pattern, long, columns)


def gram_of(matrix: Matrix) -> Gram:
    """The solver that suits a dense or CSR matrix."""
    if isinstance(matrix, np.ndarray):
        return _TallGram(matrix) if _is_tall(*matrix.shape) else _DenseGram(matrix)
    gram = _sparse_gram(matrix)
    if _is_tall(*matrix.shape) and math.prod(matrix.shape) <= 2 * MOST_ENTRIES:
        tall = _TallGram(matrix)
        if tall.work + _TALL_OVERHEAD < (gram.work if gram.factorises else MOST_WORK):
            return tall
    return gram
