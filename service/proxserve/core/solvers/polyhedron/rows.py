"""The rows M = [A; C] of a polyhedron, equilibrated, with the solver of their Gram systems.

Each row is scaled to a norm near 1 by a power of two, which rounds nothing.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.numerics.cache import is_stored, reuse
from proxserve.core.numerics.cholesky import MOST_WORK
from proxserve.core.numerics.compressed import Compressed
from proxserve.core.numerics.gram import Gram, IterativeGram, OrthogonalGram, gram_of
from proxserve.core.numerics.linear import MatrixMap
from proxserve.core.numerics.row_space import scale_rows
from proxserve.core.run import current_run
from proxserve.core.solvers.polyhedron.backward_error import has_mixed_units

# Up to this many entries, or from this share of nonzeros, BLAS is measured to beat sparse loops.
_ALWAYS_DENSE, _DENSE_SHARE = 6_000, 0.2
_FEW_ROWS = 64  # hashing fewer dense rows takes longer than preparing them
_MOST_QR_WORK = 1e8  # multiplications: some 20 ms for each of up to a few hundred steps
_BRIEF_SECONDS = 0.2  # a tenth of the time that a worker has past its deadline
_FACTORISATIONS = 15  # about the fewest in which the interior-point method finishes


class Rows(MatrixMap):
    """The caller's rows times 2^exponents. `zero` lists the rows of zeros."""

    def __init__(self, parts: Sequence[Matrix], width: int) -> None:
        matrix = _stacked(parts, width)
        self.exponents, norms = scale_rows(matrix)
        self.zero = np.logical_not(norms).nonzero()[0]
        self.is_dense = isinstance(matrix, np.ndarray)
        self.gram = gram_of(matrix)
        super().__init__(matrix)

    @property
    def nbytes(self) -> int:
        entries = self.entries().size * (8 if self.is_dense else 12)
        return int(entries + self.gram.nbytes + 32 * self.height)

    @cached_property
    def has_mixed_units(self) -> bool:
        return has_mixed_units(self.entries())

    def dense(self) -> Array:
        return _densified(self.entries())

    def for_kernels(self) -> Array | Compressed:
        return self._compressed or self.dense()

    def _with(self, gram: Gram) -> "Rows":
        rows = copy(self)
        rows.gram = gram
        return rows

    def with_qr(self) -> "Rows | None":
        """The rows with a slower solver that tells nearly parallel ones apart, if affordable."""
        if not 0 < (work := (self.height + self.width) * self.height**2) <= _MOST_QR_WORK:
            return None
        current_run().expect(work / MOST_WORK)
        return self._with(OrthogonalGram(self.dense()))

    def within(self, seconds: float) -> "Rows":
        """The rows with conjugate gradients, if there is no time for enough slow factorisations."""
        each = self.gram.work / MOST_WORK
        hurried = each > _BRIEF_SECONDS and each * _FACTORISATIONS > seconds
        return self._with(IterativeGram(self.entries())) if hurried else self


def _densified(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _is_small(parts: Sequence[Matrix], width: int) -> bool:
    return sum([part.shape[0] for part in parts]) * width <= _ALWAYS_DENSE


def _is_full(parts: Sequence[Matrix], width: int) -> bool:
    # One row in a hundred tells the density well enough.
    filled = sum(
        np.count_nonzero(part[::100] != 0) * len(part) / len(part[::100])
        if isinstance(part, np.ndarray)
        else part.nnz
        for part in parts
    )
    return bool(filled >= _DENSE_SHARE * width * sum(part.shape[0] for part in parts))


def _stacked(parts: Sequence[Matrix], width: int) -> Matrix:
    """A copy of the parts, one above the other."""
    if _is_small(parts, width) or _is_full(parts, width):
        written = list(map(_densified, parts)) or [np.empty((0, width))]
        return np.ascontiguousarray(np.concatenate(written, dtype=float))
    blocks = [sparse.csr_array(p) if isinstance(p, np.ndarray) else p.tocsr() for p in parts]
    # scipy's own stacking takes as long as a factorisation.
    starts = np.concatenate([[0], *(b.indptr[1:] - b.indptr[:-1] for b in blocks)]).cumsum()
    values = np.concatenate([block.data for block in blocks], dtype=float)
    arrays = values, np.concatenate([block.indices for block in blocks]), starts.astype(np.int32)
    stack = sparse.csr_array(arrays, (len(starts) - 1, width))
    if np.count_nonzero(values) < len(values):
        stack.eliminate_zeros()
    return stack


def rows_of(parts: Sequence[Matrix], width: int) -> Rows:
    """The rows of some matrices, kept between requests."""
    if _is_small(parts, width) or any(
        isinstance(p, np.ndarray) and len(p) < _FEW_ROWS and not is_stored(p) for p in parts
    ):
        return Rows(parts, width)
    return reuse(("polyhedron rows", width), parts, lambda: Rows(parts, width))
