"""A few weighted numbers that stand for very many, in any sum of a smooth function of each.

Each of a histogram's bins becomes two numbers with its mean and variance. So such a sum is right to
about the fourth power of a bin's width, and a root that it defines is a close start for a search.
"""

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.numerics.kernels import F8, VOID, kernel, reads, writes

_BINS = 4096  # their sums fit the fastest caches, and leave an error near 1e-12 on normal data
WORTH_CONDENSING = 16 * _BINS
"""From this many numbers on, a few steps on the bins cost less than one on the numbers."""


@kernel(VOID(reads(F8), F8, writes(F8, 2)))
def _add_moments(x: Array, scale: float, moments: Array) -> None:
    last = len(moments) - 1
    for i in range(len(x)):
        place = x[i] * scale
        place = place if place < last else last
        index = np.uint64(place)
        offset = place - index
        moments[index, 0] += 1.0
        moments[index, 1] += offset
        moments[index, 2] += offset * offset


def condensed(x: Array, floor: float) -> tuple[Array, Array]:
    """The numbers and their weights, for rows of x <= 0. Below `floor` < 0, all count as that."""
    # A row that spans less than a rounding of 1 needs no finer bins.
    scales = (_BINS - 1) / np.clip(x.min(axis=1, keepdims=True), floor, -1e-16)
    moments = np.zeros((len(x), _BINS, 3))
    for row, scale, sums in zip(x, scales, moments, strict=True):
        _add_moments(np.ascontiguousarray(row), scale.item(), sums)
    counts = moments[..., 0]
    mean, square = (moments[..., k] / np.maximum(counts, 1.0) for k in (1, 2))
    middle, spread = np.arange(_BINS) + mean, np.sqrt(np.maximum(square - mean * mean, 0.0))
    places = np.hstack([np.maximum(middle - spread, 0.0), middle + spread])
    return places / scales, np.hstack([counts, counts]) / 2
