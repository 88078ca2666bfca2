"""Sparse L D L' factors of M diag(weights) M' + diag(ridge), for many weights on one pattern.

Libraries factorise a matrix that is already formed, at a cost that is only known afterwards. Here
the cost is known first, and columns of weight zero and rows of infinite ridge cost next to nothing.
"""

import math
from dataclasses import dataclass

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.kernels import BOOL, F8, I8, VOID, kernel, reads, writes

PIVOT_FLOOR = 1e-15
"""The share of each diagonal entry that is added to it, so that dependent rows keep a pivot."""

# About a second of multiplications, since a factorisation cannot stop at a deadline.
MOST_WORK = 3e9
MOST_ENTRIES = 20_000_000
_ALWAYS_ORDERED = 8_000
_MOST_BAND_WORK = 1e12
_LONG_RUN = 12

# Unsigned indices spare the test for a negative one, which is half the cost of these loops.
_STARTS, _INDICES, _VALUES = reads(numba.uint64), reads(numba.uint32), reads(F8)


@kernel(I8(_STARTS, _INDICES, writes(I8, 2), writes(numba.uint64), writes(numba.uint32)))
def _trace_fill(
    starts: Indices, columns: Indices, scratch: Indices, ends: Indices, rows: Indices
) -> int:
    """Advance `ends` past each column's entries of L, noting them in `rows` if it has room."""
    entries = 0
    for row in range(len(starts) - 1):
        scratch[0, row], scratch[1, row] = row, -1  # the last visitor; the parent in the tree
        for p in range(starts[row], starts[row + 1]):
            node = np.int64(columns[p])
            while node < row and scratch[0, node] != row:
                if len(rows):
                    rows[ends[node]] = row
                ends[node] += 1
                entries += 1
                scratch[0, node] = row
                if scratch[1, node] < 0:
                    scratch[1, node] = row
                node = scratch[1, node]
        if entries > MOST_ENTRIES:
            break
    return entries


_COMPRESSED = (_STARTS, _INDICES, _VALUES)


@kernel(
    VOID(
        *_COMPRESSED,
        *_COMPRESSED,
        *(_STARTS, _INDICES, _VALUES, _VALUES),
        *(writes(F8), writes(F8), writes(F8), writes(numba.uint64), writes(numba.uint64)),
        *(writes(I8), writes(I8)),
    ),
    reorder=True,
)
def _factorise(
    row_starts: Indices,
    row_columns: Indices,
    row_values: Array,
    column_starts: Indices,
    column_rows: Indices,
    column_values: Array,
    starts: Indices,
    rows: Indices,
    weights: Array,
    ridge: Array,
    values: Array,
    pivots: Array,
    work: Array,
    column_cursors: Indices,
    cursors: Indices,
    heads: Indices,
    links: Indices,
) -> None:
    """Left-looking. Each finished column waits in the list of the next row that it updates."""
    one = np.uint64(1)
    for j in range(len(pivots)):
        present = ridge[j] < math.inf
        for p in range(row_starts[j], row_starts[j + 1]):
            column = row_columns[p]
            first = column_cursors[column]
            column_cursors[column] = first + one
            scale = row_values[p] * weights[column]
            if present and scale != 0:
                for q in range(first, column_starts[column + 1]):
                    work[column_rows[q]] += scale * column_values[q]
        least = ridge[j] + PIVOT_FLOOR * work[j]
        work[j] += least
        waiting = heads[j]
        while waiting >= 0:
            k, waiting = waiting, links[waiting]
            first, end = cursors[k], starts[k + 1]
            if present and values[first] != 0:
                scale = values[first] * pivots[k]
                count = end - first
                if count > _LONG_RUN and rows[end - one] - rows[first] == count - one:
                    top = np.uint64(j)
                    for q in range(count):
                        work[top + q] -= scale * values[first + q]
                else:
                    for q in range(first, end):
                        work[rows[q]] -= scale * values[q]
            cursors[k] = first + one
            if first + one < end:
                links[k], heads[rows[first + one]] = heads[rows[first + one]], k
        pivots[j] = abs(work[j]) if abs(work[j]) > least else least
        inverse = 1 / pivots[j]
        for q in range(starts[j], starts[j + 1]):
            values[q] = work[rows[q]] * inverse
            work[rows[q]] = 0.0
        if present and starts[j] < starts[j + 1]:
            links[j], heads[rows[starts[j]]] = heads[rows[starts[j]]], j


@kernel(VOID(*_COMPRESSED, writes(F8), BOOL), reorder=True)
def _substitute(starts: Indices, rows: Indices, values: Array, x: Array, backward: bool) -> None:
    for step in range(len(x)):
        j = len(x) - 1 - step if backward else step
        entry = x[j]
        if backward:
            for q in range(starts[j], starts[j + 1]):
                entry -= values[q] * x[rows[q]]
            x[j] = entry
        elif entry != 0:
            for q in range(starts[j], starts[j + 1]):
                x[rows[q]] -= values[q] * entry


def _compressed(matrix: sparse.csr_array | sparse.csc_array) -> tuple[Indices, Indices, Array]:
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint32), matrix.data


def _fill_reducing_order(graph: sparse.csr_array) -> Indices | None:
    """By minimum degree, or None where a band's cost shows that the search would be in vain."""
    size, degrees = graph.shape[0], np.diff(graph.indptr)
    # The search takes quadratic time on hubs, which belong at the end anyway.
    hubs = degrees > max(10 * math.sqrt(size), 200)
    others = np.flatnonzero(~hubs)
    if len(others) == 0:
        return np.arange(size)
    if len(others) < size:
        graph = graph[others][:, others]
    graph = graph + sparse.eye_array(len(others), format="csr") * 1e30
    if len(others) > _ALWAYS_ORDERED:
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths = place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        if np.square(widths, dtype=float).sum() > _MOST_BAND_WORK:
            return None
    # scipy gives its ordering only with a factorisation, so ask for one that drops every entry.
    place = spilu(
        graph.T,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        panel_size=1,
        options={"SymmetricMode": True},
    ).perm_c
    return np.concatenate([others[np.argsort(place)], np.flatnonzero(hubs)])


@dataclass(frozen=True)
class Pattern:
    """The order of M's rows and the places of L's entries. Vectors are given in that order."""

    order: Indices
    by_row: tuple[Indices, Indices, Array]
    by_column: tuple[Indices, Indices, Array]
    starts: Indices
    rows: Indices

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Pattern | None":
        """None if the factors would cost too much."""
        size = matrix.shape[0]
        ones = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
        graph = ones @ ones.T
        order = _fill_reducing_order(graph)
        if order is None:
            return None
        graph = graph[order]
        shape = graph.indptr.astype(np.uint64), np.argsort(order).astype(np.uint32)[graph.indices]
        scratch, starts = np.empty((2, size), np.int64), np.zeros(size + 1, np.uint64)
        entries = _trace_fill(*shape, scratch, starts[1:], np.empty(0, np.uint32))
        if entries > MOST_ENTRIES or np.square(starts, dtype=float).sum() / 2 > MOST_WORK:
            return None
        starts, rows = starts.cumsum(), np.empty(entries, np.uint32)
        _trace_fill(*shape, scratch, starts.copy(), rows)
        ordered = matrix[order]
        return cls(order, _compressed(ordered), _compressed(ordered.tocsc()), starts, rows)

    def factorise(self, weights: Array, ridge: Array) -> tuple[Array, Array]:
        """The entries of L and of D. The ridge is positive, and infinite for a row to leave out."""
        size = len(ridge)
        values, pivots = np.empty(len(self.rows)), np.empty(size)
        cursors = self.by_column[0].copy(), self.starts.copy()
        lists = np.full(size, -1), np.empty(size, np.int64)
        _factorise(
            *(*self.by_row, *self.by_column, self.starts, self.rows, weights, ridge),
            *(values, pivots, np.zeros(size), *cursors, *lists),
        )
        return values, pivots

    def substitute(self, values: Array, x: Array, *, backward: bool = False) -> None:
        """Divide x by L, or backward by L', in place."""
        _substitute(self.starts, self.rows, values, x, backward)
