"""The proportions between the units of x's entries, and between those of each Kx + b."""

import math
from collections.abc import Sequence

import numpy as np

from proxserve.core.arrays import Array
from proxserve.core.function import Trait
from proxserve.core.solvers.composite.terms import FlatTerm

_SWEEPS = 4
_MOST_LEVELS = 8  # each distinct unit among a term's rows costs a call of its prox


class _Squares:
    """The squares of a term's matrix, taken relative to its peak so that they stay in range."""

    def __init__(self, term: FlatTerm) -> None:
        assert term.matrix is not None
        self.peak = float(abs(term.matrix).max()) or 1.0
        self.entries = (term.matrix / self.peak) ** 2
        # Only an entrywise prox allows a unit for each row, and a smooth loss gains nothing by it.
        self._by_row = Trait.ENTRYWISE in term.traits and Trait.SMOOTH not in term.traits

    def of_rows(self, columns: Array) -> Array:
        sums = _filled(self.entries @ columns**2)
        return sums if self._by_row else np.full(len(sums), sums.mean())


def equilibrate(terms: Sequence[FlatTerm], size: int) -> tuple[Array, list[Array]]:
    """Units for x and for each Kx + b, in which columns and rows have norms near 1."""
    squares = {term.index: _Squares(term) for term in terms if term.matrix is not None}
    columns = np.ones(size)
    if squares and (curvatures := _curvatures(terms, squares)) is not None:
        columns = _inverse_roots(curvatures)
    elif squares:
        for _ in range(_SWEEPS):
            sums = ((1 / each.of_rows(columns)) @ each.entries for each in squares.values())
            columns = _inverse_roots(sum(sums, np.zeros(size)))
    columns = _few_levels(columns)

    def row_units(term: FlatTerm) -> Array:
        if own := squares.get(term.index):
            return _few_levels(own.peak * np.sqrt(own.of_rows(columns)))
        return columns if Trait.ENTRYWISE in term.traits else np.ones(size)

    return columns, [row_units(term) for term in terms]


def _curvatures(terms: Sequence[FlatTerm], squares: dict[int, _Squares]) -> Array | None:
    """Roughly a multiple of the Hessian's diagonal at 0, if smooth losses hold all the matrices.

    It weighs a ridge against the matrices, which their entries alone cannot.
    """
    roots, shapes = [], []
    for term in terms:
        ones, own = np.ones(len(term.offset)), squares.get(term.index)
        known = (Trait.SMOOTH | Trait.ENTRYWISE) in term.traits
        known = known and math.isfinite(term.value(term.offset))
        curvature = float(np.abs(term.hessian(term.offset)(ones)).mean()) if known else 0.0
        if 0 < curvature < math.inf:
            roots.append(math.sqrt(curvature) * (own.peak if own else 1.0))
            shapes.append(ones @ own.entries if own else ones)
        elif own:
            return None
    return np.asarray((np.array(roots) / max(roots)) ** 2 @ np.array(shapes))


def _inverse_roots(sums: Array) -> Array:
    roots = _filled(sums) ** -0.5
    return np.asarray(roots / np.median(roots))


def _filled(sums: Array) -> Array:
    """Empty rows and columns have no scale of their own, and take a typical one."""
    known = (sums > 1e-300) & (sums < 1e300)
    return np.where(known, sums, np.median(sums[known]) if known.any() else 1.0)


def _few_levels(scales: Array) -> Array:
    """The scales rounded to a few powers of two, at least a factor of 8 apart."""
    exponents = np.log2(scales)
    middle = np.rint(np.median(exponents))
    width = max(3, np.ceil(np.ptp(exponents) / _MOST_LEVELS))
    return np.asarray(np.exp2(middle + width * np.rint((exponents - middle) / width)))
