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
from proxserve.core.solvers.composite.problem import Block, Problem, largest, probe
from proxserve.core.solvers.composite.terms import FlatTerm

_WIDEST_EXPONENT = 1000
_GALLOP = (4, 48, 504, 1020)  # exponents of 2
_LEAST_VALUE = 1e-305


def scaled(terms: Sequence[FlatTerm], x0: Array) -> Problem:
    columns, rows = equilibrate(terms, len(x0))
    features = list(map(_feature, terms, rows))
    pulls = [length for length, is_wall in features if length and not is_wall]
    walls = [length for length, is_wall in features if length and is_wall]
    start = [size] if (size := largest(x0 / columns)) else []
    # A constraint that holds at 0 may be far from mattering, and the start may be far off.
    lengths = _crossings(terms, rows, features, pulls) or pulls or walls or start or [1.0]
    length = _power_of_two(np.exp2(np.median(np.log2(lengths))))
    least = min(lengths + pulls + walls + start) / length
    # Probing along random signs finds a bend early, by about the root of the number of rows.
    horizon = 300 * math.sqrt(max(map(len, rows))) * max(lengths) / length
    columns, rows = columns * length, [units * length for units in rows]
    variation = sum(map(_variation, terms, rows)) / len(x0)
    # Terms that slope but never vary have values that underflow.
    energy = _power_of_two(variation) if variation > 0 or any(map(_slopes, terms)) else length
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


def _feature(term: FlatTerm, units: Array) -> tuple[float, bool]:
    """How far from x = 0 the term changes its behaviour, or 0; and whether that is a set's wall."""
    centre = term.value(term.offset)
    if not _LEAST_VALUE < abs(centre) < math.inf and term.offset.any() and _slopes(term):
        # The value may be out of range, which leaves the offset as the only sign of a scale.
        return float(np.abs(term.offset / units).mean()), False
    if math.isfinite(centre):
        return _bend(term, units, centre), Trait.SET in term.traits
    nearest = term.prox(term.offset, 0.0).x.ravel()
    distance = float(np.abs((nearest - term.offset) / units).mean())
    return distance if math.isfinite(distance) else 0.0, False


def _slopes(term: FlatTerm) -> bool:
    """Whether the term has a gradient at x = 0, and it is not 0."""
    return (Trait.SMOOTH | Trait.FINITE) in term.traits and bool(term.gradient(term.offset).any())


def _crossings(
    terms: Sequence[FlatTerm],
    rows: Sequence[Array],
    features: Sequence[tuple[float, bool]],
    pulls: Sequence[float],
) -> list[float]:
    """Where a term that has no scale, and drives x past all other features, is overtaken."""
    if sum(Trait.SET not in term.traits for term in terms) < 2:
        return []
    base = max(pulls, default=1.0)

    def variations(exponent: int) -> list[float]:
        length = np.ldexp(base, exponent)
        return [_variation(term, length * units) for term, units in zip(terms, rows, strict=True)]

    first = int(np.argmax(variations(0)))
    if pulls and (features[first][0] or not _falls(terms[first], base * rows[first])):
        return []

    def leads(exponent: int) -> bool:
        found = variations(exponent)
        return found[first] == max(found) > 0

    changes = (_change(leads, way) for way in ((1,) if pulls else (-1, 1)))
    # A term also loses the lead where its values leave the range of float64.
    return [
        float(np.ldexp(base, exponent))
        for exponent in changes
        if exponent is not None and min(variations(exponent - k)[first] for k in (-2, 2)) > 0
    ]


def _falls(term: FlatTerm, units: Array) -> bool:
    centre, mixed = term.value(term.offset), probe(len(units))
    return any(term.value(term.offset + move * units) < centre for move in (mixed, -mixed, 1, -1))


def _bend(term: FlatTerm, units: Array, centre: float) -> float:
    """The distance at which the term stops looking affine; 0 if it always or never does."""
    direction = units * probe(len(units))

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
    second, move = second_difference(exponent)[0], np.ldexp(np.median(units), exponent)
    overflows = Trait.FINITE in term.traits and not math.isfinite(second)
    if overflows or second < _LEAST_VALUE or not _LEAST_VALUE < move < 1 / _LEAST_VALUE:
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
    mixed = probe(len(units))
    for moves in ((0.0, mixed, -mixed), (1.0, 2.0, -1.0, -2.0)):
        values = np.array([term.value(term.offset + move * units) for move in moves])
        finite = values[np.isfinite(values)]
        if len(finite) > 1 and np.ptp(finite) > 0:
            return float(np.ptp(finite))
    return 0.0
