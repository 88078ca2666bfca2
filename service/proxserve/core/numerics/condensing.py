"""A few weighted numbers that stand for very many, in any sum of a smooth function of each.

Each of a histogram's bins becomes six numbers, at Chebyshev's points, whose weights give them the
bin's first six moments. So such a sum is right to the sixth power of a bin's width, and a root that
it defines often needs no further step. A weight may be negative.
"""

import numpy as np

from proxserve.core.arrays import Array, rows
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes

_BINS, _MOMENTS = 2048, 6  # they fit the fastest caches, and leave a rounding on normal data
_NODES = np.cos(np.linspace(np.pi, 0, _MOMENTS)) / 2  # from the middle of a bin
_TO_WEIGHTS = np.linalg.inv(np.vander(_NODES, increasing=True))
WORTH_CONDENSING = 32 * _BINS
"""From this many numbers on, a few steps on the bins cost less than one on the numbers."""


@kernel(VOID(reads(F8), F8, writes(F8, 2)))
def _add_moments(x: Array, scale: float, moments: Array) -> None:
    last = len(moments) - 1
    for i in range(len(x)):
        place = x[i] * scale
        place = place if place < last else last
        index = np.uint64(place)
        offset, power = place - index - 0.5, 1.0
        for k in range(_MOMENTS):
            moments[index, k] += power
            power *= offset


def condensed(x: Array, floor: float) -> tuple[Array, Array]:
    """The numbers and their weights, for rows of x <= 0. Below `floor` < 0, all count as that."""
    # A row that spans less than a rounding of 1 needs no finer bins.
    scales = (_BINS - 1) / np.clip(x.min(axis=1, keepdims=True), floor, -1e-16)
    moments = np.zeros((len(x), _BINS, _MOMENTS))
    for row, scale, sums in zip(x, scales, moments, strict=True):
        _add_moments(np.ascontiguousarray(row), scale.item(), sums)
    places = np.add.outer(np.arange(_BINS) + 0.5, _NODES).ravel()
    return places / scales, rows(moments @ _TO_WEIGHTS)
