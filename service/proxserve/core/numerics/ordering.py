"""An order of elimination that keeps a Cholesky factor sparse: approximate minimum degree.

The method is that of Amestoy, Davis and Duff (1996). scipy orders only as part of a factorisation,
with no bound on its cost; this gives up once the fill or its own work passes a limit.
"""

import math

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Indices, Matrix
from proxserve.core.numerics.compressed import INDICES, STARTS, Compressed
from proxserve.core.numerics.kernels import I4, I8, VOID, kernel, reads, writes

# An eliminated node stands for the clique of its neighbours, until a later clique covers that.
_WAITING, _CLIQUE, _GONE = 0, 1, 2
_NODES = writes(I4)
# About a second, since it cannot stop at a deadline. A link of a distant node misses the cache.
_MOST_VISITS = 150_000_000
_DISTANT, _MISS = 20_000, 15


@kernel(I8(I8, reads(I4), *(_NODES,) * 11))
def _eliminate(
    most_visits: int,
    starts: Indices,
    links: Indices,
    ends: Indices,
    kinds: Indices,
    degrees: Indices,
    after: Indices,
    before: Indices,
    marks: Indices,
    offsets: Indices,
    outside: Indices,
    cliques: Indices,
    order: Indices,
) -> int:
    """Fill `order` with the waiting nodes and count them, or give -1 if that costs too much.

    A node's `links` hold its waiting neighbours and its cliques. Nodes of degree d form a ring
    through `after` and `before`, which begins at size + d. A clique's members lie in `cliques`
    from its offset, and its degree is their number.
    """
    size, done, first, last, least = len(kinds), 0, 0, 0, 0
    for node in range(size):
        if kinds[node] == _WAITING:
            cliques[last] = node
            last += 1
    remaining, shared, visits = last, 0, 0
    while True:
        for k in range(first, last):
            node = cliques[k]
            degree = min(degrees[node] + shared, remaining - done - 1)
            degrees[node], least, ring = degree, min(least, degree), size + degree
            after[node], before[node] = after[ring], ring
            before[after[ring]] = node
            after[ring] = node
        if done == remaining:
            return done
        if last + size > len(cliques) or visits > most_visits:
            return -1
        while after[size + least] >= size:
            least += 1
        pivot = after[size + least]
        after[size + least], before[after[pivot]] = after[pivot], size + least
        kinds[pivot], order[done], first = _CLIQUE, pivot, last
        done += 1
        # The new clique: the pivot's neighbours, and the members of its cliques.
        for p in range(starts[pivot], ends[pivot]):
            other = links[p]
            if kinds[other] == _CLIQUE and other != pivot:
                kinds[other] = _GONE
                for q in range(offsets[other], offsets[other] + degrees[other]):
                    if kinds[cliques[q]] == _WAITING and marks[cliques[q]] != pivot:
                        marks[cliques[q]], cliques[last] = pivot, cliques[q]
                        last += 1
            elif kinds[other] == _WAITING and marks[other] != pivot:
                marks[other], cliques[last] = pivot, other
                last += 1
        # How much of each older clique lies outside it.
        for k in range(first, last):
            node = cliques[k]
            after[before[node]], before[after[node]] = after[node], before[node]
            for p in range(starts[node], ends[node]):
                other = links[p]
                if kinds[other] == _CLIQUE:
                    left = outside[other] if marks[other] == pivot else degrees[other]
                    outside[other], marks[other] = left - 1, pivot
        kept = first
        for k in range(first, last):
            node = cliques[k]
            end, degree = starts[node], 0
            visits += (ends[node] - end) * (_MISS if abs(node - pivot) > _DISTANT else 1)
            for p in range(starts[node], ends[node]):
                other, gain = links[p], 0
                if kinds[other] == _WAITING:
                    gain = 1 if marks[other] != pivot else 0
                elif kinds[other] == _CLIQUE and other != pivot:
                    gain = outside[other]
                if gain > 0:
                    links[end] = other
                    end += 1
                    degree += gain
            if degree == 0:  # it adds no fill, so it follows the pivot at once
                kinds[node], order[done] = _GONE, node
                done += 1
            else:
                links[end], ends[node], cliques[kept] = pivot, end + 1, node
                degrees[node] = min(degree, degrees[node])
                kept += 1
        last, offsets[pivot], degrees[pivot], shared = kept, first, kept - first, kept - first - 1


@kernel(VOID(STARTS, INDICES, STARTS, INDICES, _NODES, _NODES, _NODES))
def _link(
    row_starts: Indices,
    columns: Indices,
    column_starts: Indices,
    rows: Indices,
    marks: Indices,
    starts: Indices,
    links: Indices,
) -> None:
    count = np.uint64(0)
    for row in range(len(marks)):
        for p in range(row_starts[row], row_starts[row + 1]):
            for q in range(column_starts[columns[p]], column_starts[columns[p] + 1]):
                links[count] = rows[q]
                count += np.uint64(marks[rows[q]] != row)
                marks[rows[q]] = row
        starts[row + 1] = count


def gram_graph(by_row: Compressed, by_column: Compressed, pairs: int) -> tuple[Indices, Indices]:
    """The pattern of M M' in CSR's form. `pairs` is the sum of the columns' squared lengths."""
    size = len(by_row.starts) - 1
    starts, links = np.zeros(size + 1, np.int32), np.empty(min(pairs, size * size) + 1, np.int32)
    _link(*by_row[:2], *by_column[:2], np.full(size, -1, np.int32), starts, links)
    return starts, links[: starts[-1]]


def minimum_degree(starts: Indices, links: Indices, most_entries: int) -> Indices | None:
    """The nodes of a symmetric CSR pattern in order, or None if its factor has too many entries."""
    size, starts = len(starts) - 1, starts.astype(np.int32)
    degrees = starts[1:] - starts[:-1]
    # Dense rows would make the search quadratic, so they go last. The threshold is AMD's default.
    kinds = (hubs := degrees > 10 * math.sqrt(size)) * np.int32(_GONE)
    rings = np.arange(2 * size, dtype=np.int32)
    marks, offsets, outside, order = np.full((4, size), -1, np.int32)
    cliques = np.empty(min(size * size // 2, most_entries) + 3 * size, np.int32)
    count = _eliminate(
        *(_MOST_VISITS, starts, links.astype(np.int32), starts[1:].copy(), kinds),
        *(degrees, rings, rings.copy(), marks, offsets, outside, cliques, order),
    )
    return None if count < 0 else np.concatenate([order[:count], hubs.nonzero()[0]])


def factor_work(symmetric: Matrix) -> float:
    """The multiplications of a factorisation within a narrow band, which good orderings beat."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = sparse.csr_array(abs(symmetric) + sparse.eye_array(symmetric.shape[0]))
    place = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    firsts = np.minimum.reduceat(place[pattern.indices], pattern.indptr[:-1])
    heights = np.cumsum(np.bincount(firsts, minlength=len(place)) - 1.0)
    return float(heights @ heights)
