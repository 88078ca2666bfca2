"""Sparse L D L' factors of M diag(weights) M' + diag(ridge), for many weights on one pattern.

The method is left-looking supernode-column Cholesky (Ng and Peyton, ORNL/TM-11960, 1991). Libraries
factorise a matrix that is already formed, at a cost that is only known afterwards. Here the cost
is known first, and columns of weight zero and rows of infinite ridge cost next to nothing.
"""

import math
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.compressed import COMPRESSED, INDICES, STARTS, Compressed
from proxserve.core.numerics.kernels import F8, I8, VOID, kernel, reads, writes
from proxserve.core.numerics.ordering import gram_graph, minimum_degree

PIVOT_FLOOR = 1e-15
"""The share of each diagonal entry added to it, so dependent rows keep a pivot: 4 ulps."""

# About a second of multiplications, since a factorisation cannot stop at a deadline.
MOST_WORK = 5e9
MOST_ENTRIES = 20_000_000  # 240 MB with their indices
_WORTH_A_SEARCH = 100  # multiplications for each entry, about what the search itself costs
_MOST_PAIRS = 1e8  # a few tenths of a second to list them

_IN, _OUT, _CURSORS = reads(F8), writes(F8), writes(numba.uint64)


@kernel(I8(STARTS, INDICES, writes(I8, 2), _CURSORS, writes(numba.uint32)))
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


@kernel(
    VOID(
        *(*COMPRESSED, *COMPRESSED, STARTS, INDICES, reads(I8), reads(I8), _IN, _IN),
        *(_OUT, _OUT, _OUT, _OUT, _CURSORS, _CURSORS, writes(I8), writes(I8)),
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
    leaders: Indices,
    order: Indices,
    weights: Array,
    ridge: Array,
    values: Array,
    pivots: Array,
    work: Array,
    sums: Array,
    column_cursors: Indices,
    cursors: Indices,
    heads: Indices,
    links: Indices,
) -> None:
    """A supernode's last finished column waits in the list of its next row."""
    one = np.uint64(1)
    for j in range(len(column_cursors)):
        column_cursors[j] = column_starts[j]
    for j in range(len(pivots)):
        work[j], cursors[j], heads[j] = 0.0, starts[j], -1
    for j in range(len(pivots)):
        present = ridge[order[j]] < math.inf
        for p in range(row_starts[j], row_starts[j + 1]):
            column = row_columns[p]
            first = column_cursors[column]
            column_cursors[column] = first + one
            scale = row_values[p] * weights[column]
            if present and scale != 0:
                for q in range(first, column_starts[column + 1]):
                    work[column_rows[q]] += scale * column_values[q]
        least = ridge[order[j]] + PIVOT_FLOOR * work[j]
        work[j] += least
        waiting = heads[j]
        while waiting >= 0:
            k, waiting = waiting, links[waiting]
            first, end = cursors[k], starts[k + 1]
            count, member = end - first, leaders[k]
            if present and member == k:
                scale = values[first] * pivots[k]
                if scale != 0:
                    for q in range(first, end):
                        work[rows[q]] -= scale * values[q]
            elif present:
                # The columns of a supernode share their rows: sum them densely, and scatter once.
                while member <= k:
                    a = starts[member + 1] - count
                    b = starts[min(member + 1, k) + 1] - count
                    c = starts[min(member + 2, k) + 1] - count
                    d = starts[min(member + 3, k) + 1] - count
                    of_a = values[a] * pivots[member]
                    of_b = values[b] * pivots[member + 1] if member < k else 0.0
                    of_c = values[c] * pivots[member + 2] if member + 1 < k else 0.0
                    of_d = values[d] * pivots[member + 3] if member + 2 < k else 0.0
                    if abs(of_a) + abs(of_b) + abs(of_c) + abs(of_d) != 0:
                        for q in range(count):
                            pair = of_a * values[a + q] + of_b * values[b + q]
                            sums[q] += pair + of_c * values[c + q] + of_d * values[d + q]
                    member += 4
                for q in range(count):
                    work[rows[first + q]] -= sums[q]
                    sums[q] = 0.0
            cursors[k] = first + one
            if count > one and leaders[j] != leaders[k]:
                links[k], heads[rows[first + one]] = heads[rows[first + one]], k
        pivot = abs(work[j]) if abs(work[j]) > least else least
        pivots[j], inverse = pivot if present else 0.0, 1 / pivot
        for q in range(starts[j], starts[j + 1]):
            values[q] = work[rows[q]] * inverse
            work[rows[q]] = 0.0
        if starts[j] < starts[j + 1]:
            links[j], heads[rows[starts[j]]] = heads[rows[starts[j]]], j


@kernel(VOID(*COMPRESSED, reads(I8), _IN, _IN, _OUT, _OUT), reorder=True)
def _substitute(
    starts: Indices,
    rows: Indices,
    values: Array,
    order: Indices,
    pivots: Array,
    r: Array,
    x: Array,
    y: Array,
) -> None:
    """x is r divided by L, and y is x divided by D and L'. An empty r or y skips that half."""
    for j in range(len(r)):
        x[j] = r[order[j]]
    for j in range(len(r)):
        entry = x[j]
        if entry != 0:
            for q in range(starts[j], starts[j + 1]):
                x[rows[q]] -= values[q] * entry
    for j in range(len(y) - 1, -1, -1):
        entry = x[j] / pivots[j] if pivots[j] else 0.0
        for q in range(starts[j], starts[j + 1]):
            entry -= values[q] * x[rows[q]]
        x[j], y[order[j]] = entry, entry


@dataclass(frozen=True)
class Pattern:
    """The order of M's rows and the places of L's entries. Only L and D are in that order."""

    order: Indices
    by_row: Compressed
    by_column: Compressed
    starts: Indices
    rows: Indices
    leaders: Indices
    """For each column of L, the first of its supernode: a run of columns with the same rows."""
    work: float
    """The multiplications in a factorisation."""
    scratch: tuple[Any, ...]

    @classmethod
    def of(cls, matrix: sparse.csr_array) -> "Pattern | None":
        """None if the factors would cost too much."""
        (size, width), given = matrix.shape, Compressed.of(matrix)
        by_column = given.transposed(width)
        lengths = (by_column.starts[1:] - by_column.starts[:-1]).astype(float)
        pairs, order = float(lengths.dot(lengths)), np.arange(size)
        # With more pairs the product is slow to form, and too full for its order to matter.
        if pairs <= _MOST_PAIRS:
            found = minimum_degree(*gram_graph(given, by_column, int(pairs)), MOST_ENTRIES)
            if found is None:
                return None
            order, by_column = found, given.transposed(width, found)
        by_row = by_column.transposed(size)
        # Linking the rows of a column to its first one gives the same fill as linking them all.
        shape = by_row.starts, by_column.indices.take(by_column.starts.take(by_row.indices))
        scratch, starts = np.empty((2, size), np.int64), np.zeros(size + 1, np.uint64)
        entries = _trace_fill(*shape, scratch, starts[1:], np.empty(0, np.uint32))
        # Forming the product scatters each term, which takes several times as long.
        counts = starts.astype(float)
        work = counts.dot(counts) / 2 + 2 * pairs
        if entries > MOST_ENTRIES or work > MOST_WORK:
            return None
        places = np.arange(size)
        continues = (scratch[1, :-1] == places[1:]) & (starts[1:-1] == starts[2:] + 1)
        places[1:][continues] = 0
        starts, rows = starts.cumsum(), np.empty(entries, np.uint32)
        _trace_fill(*shape, scratch, starts.copy(), rows)
        cursors = np.empty(width, np.uint64), np.empty(size, np.uint64)
        spare = (*np.zeros((2, size)), *cursors, *scratch)
        leaders = np.maximum.accumulate(places)
        return cls(order, by_row, by_column, starts, rows, leaders, work, spare)

    def factorise(self, weights: Array, ridge: Array) -> tuple[Array, Array]:
        """The entries of L and D. An infinite ridge leaves its row out, with a pivot of 0."""
        values, pivots = np.empty(len(self.rows)), np.empty(len(ridge))
        _factorise(
            *(*self.by_row, *self.by_column, self.starts, self.rows, self.leaders, self.order),
            *(weights, ridge, values, pivots),
            *self.scratch,
        )
        return values, pivots

    def solve(self, values: Array, pivots: Array, r: Array) -> Array:
        x, y = np.empty(len(r)), np.empty(len(r))
        _substitute(self.starts, self.rows, values, self.order, pivots, r, x, y)
        return y

    def forward(self, values: Array, r: Array) -> Array:
        """r divided by L."""
        x = np.empty(len(r))
        _substitute(self.starts, self.rows, values, self.order, x, r, x, x[:0])
        return x

    def backward(self, values: Array, x: Array) -> Array:
        """x divided by L'. It is overwritten."""
        y = np.empty(len(x))
        _substitute(self.starts, self.rows, values, self.order, np.ones(len(x)), x[:0], x, y)
        return y


def elimination_work(rows: Indices, columns: Indices, size: int) -> float:
    """The multiplications that factorise a symmetric matrix with these entries in one triangle.

    It is infinite if the factor would have too many entries.
    """
    places = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    graph = sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))
    # Sorting by degree is quick, and is right for a transport problem, where the search gives up.
    work = _work_in_order(graph, np.argsort(np.diff(graph.indptr), kind="stable"))
    if (
        work > _WORTH_A_SEARCH * graph.nnz
        and (order := minimum_degree(graph.indptr, graph.indices, MOST_ENTRIES)) is not None
    ):
        work = min(work, _work_in_order(graph, order))
    return work


def _work_in_order(graph: sparse.csr_array, order: Indices) -> float:
    size, ordered = len(order), graph[order]
    pattern = ordered.indptr.astype(np.uint64), np.argsort(order).astype(np.uint32)[ordered.indices]
    scratch, counts = np.empty((2, size), np.int64), np.zeros(size, np.uint64)
    entries = _trace_fill(*pattern, scratch, counts, np.empty(0, np.uint32))
    return float(np.square(counts, dtype=float).sum() / 2) if entries <= MOST_ENTRIES else math.inf
