"""Finds a problem's own units, so that neither the work nor the verdict depends on the caller's.

The matrices give the proportions between entries. The functions are opaque, so the size of x and
of the objective come from probing their values.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.function import Trait
from proxserve.core.run import current_run
from proxserve.core.solvers.composite.equilibration import equilibrate
from proxserve.core.solvers.composite.problem import Block, Problem, largest, signs
from proxserve.core.solvers.composite.terms import FlatTerm

_WIDEST_EXPONENT = 1000
_GALLOP = (4, 48, 504)  # exponents of 2, the last being the largest whose square is in range


def scaled(terms: Sequence[FlatTerm], x0: Array) -> Problem:
    columns, rows = equilibrate(terms, len(x0))
    pulls, walls = _lengths(terms, rows)
    start = [size] if (size := largest(x0 / columns)) else []
    # A constraint that holds at 0 may be far from mattering, and the start may be far off.
    lengths = pulls or _crossing(terms, rows) or walls or start or [1.0]
    length = _power_of_two(np.exp2(np.median(np.log2(lengths))))
    least = min(lengths + walls + start) / length
    # Probing along random signs finds a bend early, by about the root of the number of rows.
    horizon = 300 * math.sqrt(max(map(len, rows))) * max(lengths) / length
    columns, rows = columns * length, [units * length for units in rows]
    variation = sum(map(_variation, terms, rows)) / len(x0)
    energy = _power_of_two(variation) if variation > 0 else length
    blocks = [
        Block(term, _rescaled(term.matrix, units, columns), term.offset / units, units, energy)
        for term, units in zip(terms, rows, strict=True)
    ]
    return Problem(blocks, columns, energy, least, horizon)


def _power_of_two(number: float) -> float:
    return float(np.exp2(np.clip(np.rint(np.log2(number)), -_WIDEST_EXPONENT, _WIDEST_EXPONENT)))


def _rescaled(matrix: Matrix | None, rows: Array, columns: Array) -> Matrix:
    if matrix is None:
        return columns / rows
    if isinstance(matrix, np.ndarray):
        return matrix * columns / rows[:, np.newaxis]
    entries = sparse.csr_array(matrix, copy=True)
    entries.data *= columns[entries.indices]
    entries.data /= np.repeat(rows, np.diff(entries.indptr))
    return entries


def _lengths(terms: Sequence[FlatTerm], rows: Sequence[Array]) -> tuple[list[float], list[float]]:
    """How far from x = 0 the terms have features: apart, those of the sets that hold there."""
    pulls: list[float] = []
    walls: list[float] = []
    for term, units in zip(terms, rows, strict=True):
        centre = term.value(term.offset)
        if math.isfinite(centre):
            length = _bend(term, units, centre)
        else:
            nearest = term.prox(term.offset, 0.0).x.ravel()
            length = float(np.abs((nearest - term.offset) / units).mean())
        if 0 < length < math.inf:
            (walls if centre == 0 and Trait.SET in term.traits else pulls).append(length)
    return pulls, walls


def _crossing(terms: Sequence[FlatTerm], rows: Sequence[Array]) -> list[float]:
    """For terms with no scale of their own, the distance at which another starts to dominate."""

    def dominant(exponent: int) -> int:
        pairs = zip(terms, rows, strict=True)
        return int(np.argmax([_variation(t, np.ldexp(units, exponent)) for t, units in pairs]))

    if sum(Trait.SET not in term.traits for term in terms) < 2:
        return []
    first = dominant(0)
    found = (_change(lambda exponent: dominant(exponent) == first, way) for way in (-1, 1))
    return [math.ldexp(1.0, exponent) for exponent in found if exponent is not None]


def _bend(term: FlatTerm, units: Array, centre: float) -> float:
    """The distance at which the term stops looking affine; 0 if it always or never does."""
    direction = units * signs(len(units))

    def second_difference(exponent: int) -> tuple[float, float]:
        move = np.ldexp(direction, exponent)
        ahead, behind = term.value(term.offset + move), term.value(term.offset - move)
        return abs(ahead + behind - 2 * centre), abs(ahead - behind)

    def bent(exponent: int) -> bool:
        second, first = second_difference(exponent)
        return not math.isfinite(second) or second > first / 4 + 1e-6 * abs(centre)

    exponent = _change(bent, -1 if bent(0) else 1)
    if exponent is None:
        return 0.0
    # What looks like a bend may be where the values leave the range of float64.
    second = second_difference(exponent)[0]
    if second < 1e-305 or (Trait.FINITE in term.traits and not math.isfinite(second)):
        return 0.0
    return math.ldexp(1.0, exponent)


def _change(holds: Callable[[int], bool], way: int) -> int | None:
    """The exponent, above or below 0, where a predicate changes: by galloping, then bisecting."""
    at_zero, near = holds(0), 0
    for far in (way * distance for distance in _GALLOP):
        if current_run().expired():
            break
        if holds(far) != at_zero:
            while abs(far - near) > 1:
                middle = (near + far) // 2
                near, far = (middle, far) if holds(middle) == at_zero else (near, middle)
            return max(near, far)
        near = far
    return None


def _variation(term: FlatTerm, units: Array) -> float:
    """How much the term changes when its argument moves by about one unit."""
    if Trait.SET in term.traits:
        return 0.0
    mixed = signs(len(units))
    for moves in ((0.0, mixed, -mixed), (1.0, 2.0, -1.0, -2.0)):
        values = np.array([term.value(term.offset + move * units) for move in moves])
        finite = values[np.isfinite(values)]
        if len(finite) > 1 and np.ptp(finite) > 0:
            return float(np.ptp(finite))
    return 0.0
