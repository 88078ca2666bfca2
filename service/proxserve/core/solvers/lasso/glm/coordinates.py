"""The solver's coordinates, each a column of Z and a response, and products with some of them.

A dense column is copied out of X when it is first wanted. A sparse one is read where it lies, and
is not centred: the intercept is a coordinate like any other, as in LIBLINEAR, and makes up for it.
"""

from typing import NamedTuple

import numpy as np

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.compressed import COMPRESSED, Compressed
from proxserve.core.numerics.kernels import BOOL, F8, I8, VOID, kernel, reads, writes
from proxserve.core.solvers.lasso.dense import DenseDesign
from proxserve.core.solvers.lasso.sparse import SparseDesign

SELECTION = (reads(F8, 2), *COMPRESSED, reads(I8), reads(I8))
"""The types of a `Selection`, unpacked."""
_NO_SPARSE_COLUMNS = Compressed(np.zeros(1, np.uint64), np.zeros(0, np.uint32), np.zeros(0))


@kernel(VOID(*SELECTION, reads(F8), writes(F8, 2)), reorder=True)
def _combine(
    dense: Array,
    starts: Indices,
    rows: Indices,
    entries: Array,
    slots: Indices,
    responses: Indices,
    values: Array,
    out: Array,
) -> None:
    for j in range(len(slots)):
        slot, k, value = slots[j], responses[j], values[j]
        if value != 0 and slot >= 0:
            for i in range(dense.shape[1]):
                out[k, i] += value * dense[slot, i]
        elif value != 0:
            for p in range(starts[~slot], starts[~slot + 1]):
                out[k, rows[p]] += value * entries[p]


@kernel(VOID(*SELECTION, reads(F8, 2), BOOL, writes(F8)), reorder=True)
def _correlate(
    dense: Array,
    starts: Indices,
    rows: Indices,
    entries: Array,
    slots: Indices,
    responses: Indices,
    vectors: Array,
    squared: bool,
    out: Array,
) -> None:
    for j in range(len(slots)):
        slot, k, total = slots[j], responses[j], 0.0
        if slot >= 0:
            for i in range(dense.shape[1]):
                total += vectors[k, i] * dense[slot, i] * (dense[slot, i] if squared else 1.0)
        else:
            for p in range(starts[~slot], starts[~slot + 1]):
                total += vectors[k, rows[p]] * entries[p] * (entries[p] if squared else 1.0)
        out[j] = total


class Selection(NamedTuple):
    """Some coordinates. A slot is a row of `dense`, or if negative, ~slot is a sparse column."""

    dense: Array
    starts: Indices
    rows: Indices
    entries: Array
    slots: Indices
    responses: Indices

    @property
    def is_dense(self) -> bool:
        return len(self.starts) == 1

    def take(self, places: Indices) -> "Selection":
        return Selection(*self[:4], self.slots[places], self.responses[places])

    def apply(self, values: Array, shape: tuple[int, ...]) -> Array:
        out = np.zeros(shape)
        _combine(*self, values, out)
        return out

    def adjoint(self, vectors: Array, *, squared: bool = False) -> Array:
        """The product of each column, or of its square, with the vector of its response."""
        out = np.empty(len(self.slots))
        _correlate(*self, vectors, squared, out)
        return out

    def pass_cost(self) -> float:
        """Rough nanoseconds for one `apply` and one `adjoint`."""
        height: int = self.dense.shape[1]
        if self.is_dense:
            return len(self.slots) * (20 + height / 3)
        columns = ~self.slots[self.slots < 0]
        stored = float((self.starts[columns + 1] - self.starts[columns]).sum())
        return 1.5 * stored + 20 * len(self.slots) + height


class Coordinates:
    """All of them: the intercept's column, then X's in the given order, each for every response."""

    def __init__(
        self, design: DenseDesign | SparseDesign, count: int, order: Indices | None
    ) -> None:
        self._design, self._count, self._order = design, count, order
        self.roots, self.first_batch = design.roots, design.first_batch
        width = len(design.statistics.norm)
        self.size = (1 + width) * count
        if isinstance(design, SparseDesign):
            self._sparse, self.means, room = design.matrix, design.means, 0
            self._slots = np.concatenate([[0], ~(np.arange(width) if order is None else order)])
        else:
            self._sparse, self.means, room = _NO_SPARSE_COLUMNS, np.zeros(width), width
            self._slots = np.zeros(1 + width, np.int64)
        # Room for every dense column, of which only the pages in use take memory.
        self._dense = np.empty((1 + room, len(self.roots)))
        self._dense[0], self._filled = self.roots, 1

    def select(self, members: Indices) -> Selection:
        """Those coordinates, which are in increasing order."""
        places, responses = np.divmod(members, self._count)
        if isinstance(self._design, DenseDesign):
            new = places[(self._slots[places] == 0) & (places > 0)]
            if len(new):
                new = np.unique(new) if self._count > 1 else new
                start, self._filled = self._filled, self._filled + len(new)
                columns = new - 1 if self._order is None else self._order[new - 1]
                self._design.gather(columns, self._dense[start : self._filled])
                self._slots[new] = np.arange(start, self._filled)
        return Selection(self._dense, *self._sparse, self._slots[places], responses)

    def adjoint(self, vectors: Array) -> Array:
        design = self._design
        product = design.adjoint if isinstance(design, DenseDesign) else design.matrix.times
        out = np.empty((len(self._slots), self._count))
        out[0] = vectors.dot(self.roots)
        for response, vector in enumerate(vectors):
            found = product(vector)
            out[1:, response] = found if self._order is None else found[self._order]
        return out.reshape(-1)
