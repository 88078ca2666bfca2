"""A CSR or CSC matrix as kernels take it, with products that cost less to call than scipy's."""

from typing import NamedTuple

import numba
import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import BOOL, F8, I8, VOID, kernel, reads, writes

# Unsigned indices spare the test for a negative one, which is half the cost of a sparse loop.
STARTS, INDICES = reads(numba.uint64), reads(numba.uint32)
COMPRESSED = (STARTS, INDICES, reads(F8))
"""The types of a `Compressed`, unpacked."""


@kernel(VOID(*COMPRESSED, reads(F8), writes(F8), BOOL))
def add_product(
    starts: Indices, indices: Indices, values: Array, x: Array, out: Array, transposed: bool
) -> None:
    for line in range(len(starts) - 1):
        if not transposed:
            total = 0.0
            for p in range(starts[line], starts[line + 1]):
                total += values[p] * x[indices[p]]
            out[line] += total
        elif x[line] != 0:
            factor = x[line]
            for p in range(starts[line], starts[line + 1]):
                out[indices[p]] += values[p] * factor


@kernel(VOID(*COMPRESSED, reads(I8), writes(numba.uint64), writes(numba.uint32), writes(F8)))
def _transpose(
    starts: Indices,
    indices: Indices,
    values: Array,
    order: Indices,
    cursors: Indices,
    new_indices: Indices,
    new_values: Array,
) -> None:
    for place in range(len(order)):
        for p in range(starts[order[place]], starts[order[place] + 1]):
            q = cursors[indices[p]]
            new_indices[q], new_values[q], cursors[indices[p]] = place, values[p], q + np.uint64(1)


class Compressed(NamedTuple):
    """Its lines are the rows of a CSR matrix, or the columns of a CSC one."""

    starts: Indices
    indices: Indices
    values: Array

    @classmethod
    def of(cls, matrix: sparse.csr_array | sparse.csc_array) -> "Compressed":
        """It shares the matrix's values, and its indices if they have 32 bits."""
        indices = np.ascontiguousarray(matrix.indices, np.int32).view(np.uint32)
        return cls(matrix.indptr.astype(np.uint64), indices, matrix.data)

    def transposed(self, width: int, order: Indices | None = None) -> "Compressed":
        """The other layout, with sorted indices, of the lines taken in some order."""
        starts, count = np.zeros(width + 1, np.uint64), len(self.values)
        starts[1:] = np.bincount(self.indices, minlength=width).cumsum()
        other = Compressed(starts, np.empty(count, np.uint32), np.empty(count))
        order = np.arange(len(self.starts) - 1) if order is None else order
        _transpose(*self, order, starts.copy(), *other[1:])
        return other

    def times(self, x: Array) -> Array:
        """The product of each line with x."""
        out = np.zeros(len(self.starts) - 1)
        add_product(*self, x, out, False)
        return out

    def combine(self, y: Array, width: int) -> Array:
        """The sum of the lines, each times its entry of y."""
        out = np.zeros(width)
        add_product(*self, y, out, True)
        return out
