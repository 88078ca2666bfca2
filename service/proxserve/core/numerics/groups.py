"""Partitions of a point into groups, and maps that change only the length of each group."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Indices, Mask, Shape, rows
from proxserve.core.numerics.kernels import BOOL, F8, kernel, reads, writes
from proxserve.core.numerics.norms import SAFE_SQUARES, dots, norms
from proxserve.core.tolerances import SMALLEST_NORMAL
from proxserve.errors import Overflow

# Between these, a magnitude can be squared and summed without leaving the range of float64.
_SQUARABLE = (1e-140, 1e140)
_TRACE = 1e-300  # what is left of a square that underflows, so that a sum of 0 means zeros


class Groups(ABC):
    """A partition. Figures of the groups form a batch whose points have the shape `shape`."""

    shape: Shape

    @abstractmethod
    def norms(self, x: Array) -> Array:
        """The Euclidean norm of each group."""

    @abstractmethod
    def dots(self, x: Array, y: Array) -> Array:
        """The real inner product within each group."""

    @abstractmethod
    def spread(self, figures: Array) -> Array:
        """Each group's figure, placed to broadcast to the group's entries."""


class OneGroup(Groups):
    shape = (1,)

    def __init__(self, point: Shape) -> None:
        self._ones = (1,) * len(point)

    def norms(self, x: Array) -> Array:
        return norms(x)[:, np.newaxis]

    def dots(self, x: Array, y: Array) -> Array:
        return dots(x, y)[:, np.newaxis]

    def spread(self, figures: Array) -> Array:
        return figures.reshape(-1, *self._ones)


@kernel(BOOL(reads(F8, 4), writes(F8, 2)))
def _norms_across(x: Array, out: Array) -> bool:
    """The norm of each x[i, :, j, :], and whether all its squares stayed in the safe range."""
    unsafe = 0
    for i in range(x.shape[0]):
        totals = out[i]
        for row in range(x.shape[1]):
            for k in range(x.shape[3]):
                line = x[i, row].reshape(-1)[k:]
                for j in range(len(totals)):
                    entry = line[np.uint64(j * x.shape[3])]
                    totals[j] += entry * entry + (_TRACE if entry != 0 else 0.0)
        for j in range(len(totals)):
            total = totals[j]
            unsafe += (total != 0) & ~((total > SAFE_SQUARES) & (total < np.inf))
            totals[j] = math.sqrt(total)
    return unsafe == 0


@kernel(BOOL(reads(F8), reads(F8), writes(F8)))
def _shrink_ratios(new: Array, old: Array, out: Array) -> bool:
    """new / old, and whether each is at most 1 and has all its digits."""
    others = 0
    for i in range(len(new)):
        out[i] = ratio = new[i] / old[i] if new[i] != 0 else 0.0
        others += (new[i] != 0) & ~((ratio >= SMALLEST_NORMAL) & (ratio <= 1))
    return others == 0


class AlongAxis(Groups):
    """Entries whose indices differ only along some axes, counted from 0, form a group."""

    def __init__(self, point: Shape, axes: tuple[int, ...]) -> None:
        others = [axis for axis in range(len(point)) if axis not in axes]
        self.shape = tuple(point[axis] for axis in others) or (1,)
        self._kept = tuple(1 if axis in axes else size for axis, size in enumerate(point))
        self._axes = tuple(axis + 1 for axis in axes)
        # If the other axes are adjacent, each group has some entries before them and some after.
        start, stop = (others[0], others[-1] + 1) if others else (0, 0)
        self._before = math.prod(point[:start]) if stop - start == len(others) else None

    def norms(self, x: Array) -> Array:
        if self._before is not None:
            out, parts = np.zeros((len(x), *self.shape)), np.ascontiguousarray(x).view(np.float64)
            if _norms_across(parts.reshape(len(x), self._before, out[0].size, -1), rows(out)):
                return out
        fibres = np.moveaxis(x, self._axes, range(-len(self._axes), 0))
        return norms(fibres.reshape(len(x) * math.prod(self.shape), -1)).reshape(-1, *self.shape)

    def dots(self, x: Array, y: Array) -> Array:
        return np.asarray((x.conj() * y).real.sum(axis=self._axes)).reshape(-1, *self.shape)

    def spread(self, figures: Array) -> Array:
        return figures.reshape(-1, *self._kept)


class Labelled(Groups):
    """Entries with equal labels form a group. The groups are in the order of their labels."""

    def __init__(self, ranks: Indices) -> None:
        self.shape = (int(ranks.max()) + 1,)
        self._ranks = ranks

    def _reduce(self, operation: np.ufunc, x: Array) -> Array:
        out = np.zeros((len(x), *self.shape), x.dtype)
        places = self._ranks.ravel()
        if len(x) > 1:
            places = np.add.outer(np.arange(0, out.size, out.shape[1]), places).ravel()
        operation.at(out.reshape(-1), places, x.reshape(-1))
        return out

    def norms(self, x: Array) -> Array:
        sizes = np.abs(x)
        if sizes.max() < _SQUARABLE[1] and not ((sizes < _SQUARABLE[0]) & (sizes > 0)).any():
            return np.sqrt(self._reduce(np.add, np.square(sizes, out=sizes)))
        scales = np.maximum(self._reduce(np.maximum, sizes), SMALLEST_NORMAL)
        return scales * np.sqrt(self._reduce(np.add, np.square(sizes / self.spread(scales))))

    def dots(self, x: Array, y: Array) -> Array:
        return self._reduce(np.add, (x.conj() * y).real)

    def spread(self, figures: Array) -> Array:
        return np.take(figures, self._ranks, axis=1)


def ranked(labels: Indices) -> Indices:
    """Each label's place among the distinct labels."""
    offsets = labels - labels.min()
    if offsets.max() > 2 * labels.size:  # counting is far faster than sorting, but needs a table
        return np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    return np.asarray((np.cumsum(np.bincount(offsets.reshape(-1)) > 0) - 1)[offsets])


class Polar:
    """A batch of points, seen as a length and a direction for each group."""

    def __init__(self, v: Array, groups: Groups | None = None) -> None:
        self.v = v
        self.groups = groups or OneGroup(v.shape[1:])
        self.lengths = self.groups.norms(v)

    @cached_property
    def directions(self) -> Array:
        """Each group at length 1, or 0 where it has no direction."""
        # A length that overflowed, or lost digits to underflow, is measured again in other units.
        units = np.select([self.lengths == np.inf, self.lengths < 1e-290], [2.0**-99, 2.0**99], 1.0)
        v = self.v * self.groups.spread(units)
        lengths = self.lengths if (units == 1).all() else self.groups.norms(v)
        return v / self.groups.spread(np.where(lengths == 0, 1.0, lengths))

    def _first_entries(self) -> Mask:
        shape = self.v.shape[1:]
        numbers = np.arange(self.lengths[0].size, dtype=np.float64).reshape(self.lengths[:1].shape)
        labels = np.broadcast_to(self.groups.spread(numbers)[0], shape)
        is_first = np.zeros(labels.size, dtype=bool)
        is_first[np.unique(labels, return_index=True)[1]] = True
        return is_first.reshape(shape)

    def resized(self, lengths: Array) -> Array:
        """The points with groups of these lengths. A group of zeros grows in its first entry."""
        spread, ratios = self.groups.spread, np.empty(self.lengths.shape)
        if _shrink_ratios(lengths.ravel(), self.lengths.ravel(), ratios.ravel()):
            return self.v * spread(ratios)
        if (lengths == np.inf).any():
            raise Overflow("a norm does not fit in float64; rescale the problem")
        directions = self.directions
        if (grows := (self.lengths == 0) & (lengths > 0)).any():
            directions = np.where(spread(1.0 * grows), self._first_entries(), directions)
        return np.where(spread(ratios) == 1, self.v, directions * spread(lengths))

    def derivative(
        self,
        lengths: Array,
        slopes: Array | Mask,
        coupling: Callable[[Array], Array] | None = None,
    ) -> Callable[[Array], Array]:
        """The Jacobian of `resized`, where each new length moves with the old at its slope.

        Where lengths also move with each other, `coupling` is their whole Jacobian.
        """

        def apply(d: Array) -> Array:
            spread = self.groups.spread
            turning = np.where(self.lengths == 0, slopes, lengths / self.lengths)
            outward = self.groups.dots(d, self.directions)
            growth = coupling(outward) if coupling else slopes * outward
            return spread(turning) * d + spread(growth - turning * outward) * self.directions

        return apply
