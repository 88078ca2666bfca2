"""The prox of a convex formula at many entries, from a table of its slope.

A sample of the entries is solved by the search. Between their answers and the survey's points, the
slope is interpolated in extended precision by polynomials at Chebyshev points, and pieces that miss
further points are halved, as Chebfun does. An entry is then the centre of its piece plus a small
correction, which Newton's method finds in float64 at almost no cost in rounding. Whatever the table
cannot settle to the last digit is left to the search.
"""

import numpy as np

from proxserve.core.arrays import Array, Mask
from proxserve.core.numerics.pieces import (
    CENTRE,
    COLUMNS,
    DEGREE,
    NEWTON_STEPS,
    RADIUS,
    SIZES,
    SLOPE,
    SLOPE_REST,
    VALUE,
    piecewise_prox,
)
from proxserve.core.numerics.roots import midpoint
from proxserve.core.solvers.scalar.formula import Formula, bounds
from proxserve.core.solvers.scalar.search import MOST_CANCELLED, Search, Solution
from proxserve.core.solvers.scalar.survey import Survey
from proxserve.core.solvers.scalar.tree import ROUNDING, WIDE
from proxserve.core.tolerances import EPSILON

# A table costs about as much as the search of 10,000 entries.
_FEWEST_ENTRIES = 2**14
# About one entry in this many lies beyond the sample, and is searched.
_SAMPLE = 512
# The table reaches this many of the survey's points beyond the sample, and halvings towards 0.
_BEYOND = 8
# They take the survey's widest gap, a factor of 256, to 4%. What still fails is a singularity.
_HALVINGS = 7
# Halving a piece costs as much as the search of about 8 entries, and may have to be repeated.
_ENTRIES_A_PIECE = 64
# The share of x that a correction may reach, and of x's rounding that interpolation may cost.
_SMALL = 1 / 16
# The centre, Chebyshev's other extreme points in pairs, and two checks between them.
_NODES = np.sin(np.pi / DEGREE * np.array([0, 4, -4, 2, -2, 3, -3, 1, -1, 0.5, -1.5]))


def with_table(search: Search, v: Array, t: Array) -> Solution:
    """`search.solve`, but many times faster on many entries. t has one entry, or as many as v."""
    each = np.broadcast_to(t, v.shape)
    is_cut_short = search.iteration_limit < NEWTON_STEPS
    if len(v) < _FEWEST_ENTRIES or search.method != "newton" or is_cut_short:
        return search.solve(v, each)
    chosen = np.random.default_rng(0).integers(len(v), size=_SAMPLE)
    sample = search.solve(v[chosen], each[chosen])
    answers = sample.x[sample.verified & np.isfinite(sample.x) & (each[chosen] > 0)]
    if not answers.size:
        return search.solve(v, each)
    rounded = t.astype(np.float64)
    longest = min(rounded.max(), SIZES[1])
    knots, pieces = _pieces(search.survey, answers, longest, len(v) // _ENTRIES_A_PIECE)
    parts = np.array([rounded, t - rounded], dtype=np.float64)
    x, values = piecewise_prox(_at_knots(search.survey, knots), pieces, v, parts)
    left = np.flatnonzero(np.isnan(values))
    verified, iterations = np.ones(len(v), dtype=bool), np.full(len(v), NEWTON_STEPS)
    rest = search.solve(v[left], each[left])
    x[left], verified[left], iterations[left] = rest.x, rest.verified, rest.iterations
    return Solution(x, verified, iterations, rest.stopped, values)


def _pieces(survey: Survey, answers: Array, t: float, most: int) -> tuple[Array, Array]:
    """Rising knots and the piece that ends at each, for steps up to t. It halves up to `most`."""
    points = np.unique(survey.points.astype(np.float64))
    first, last = np.searchsorted(points, [answers.min(), answers.max()])
    knots = np.union1d(points[max(first - _BEYOND, 0) : last + _BEYOND], answers)
    lower, upper = knots[:-1], knots[1:]
    least = np.abs(answers).min(where=answers != 0, initial=np.inf) / 2**_BEYOND
    ends, pieces = [knots[:1]], [np.full((1, COLUMNS), np.nan)]
    for halvings_left in range(_HALVINGS, -1, -1):
        fitted, middle = _fitted(survey.formula, lower, upper, t), midpoint(lower, upper)
        halved = np.isnan(fitted[:, VALUE]) & (np.abs(middle) > least)
        halved &= (lower < middle) & (middle < upper)
        halved &= halvings_left > 0 and halved.sum() <= most
        ends.append(upper[~halved])
        pieces.append(fitted[~halved])
        if not halved.any():
            break
        lower, upper = np.hstack([[lower[halved], middle[halved]], [middle[halved], upper[halved]]])
    order = np.argsort(knots := np.concatenate(ends))
    return knots[order], np.concatenate(pieces)[order]


def _fitted(formula: Formula, lower: Array, upper: Array, t: float) -> Array:
    """A row for each piece, whose value is NaN unless it gives x to a small share of a rounding."""
    pieces = np.full((len(lower), COLUMNS), np.nan)
    centre, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
    size = np.abs(centre)
    tried = (radius <= _SMALL * size) & (size > SIZES[0]) & (size < SIZES[1])
    lower, upper, centre, radius, size = (a[tried] for a in (lower, upper, centre, radius, size))
    # A kink is within a float of its knot, so the nodes stay a float away.
    nodes = centre.astype(WIDE) + np.outer(_NODES, radius)
    nodes = nodes.clip(np.nextafter(lower, upper), np.nextafter(upper, lower))
    slopes = formula.slope(nodes.ravel()).reshape(nodes.shape)
    terms, missed = _interpolated((nodes - centre) / radius, slopes)
    least, most = bounds(formula.slopes, centre, 1.0, ROUNDING)
    stiffness = 1 / t + terms[1] / radius  # the error of the slope that moves x by 1
    is_good = missed <= _SMALL * EPSILON * size * stiffness + (most - least)
    is_good &= most - least <= MOST_CANCELLED * (size.clip(1) * stiffness + np.abs(terms[0]) / 2)
    is_good &= np.abs(terms[2]) <= _SMALL * radius * stiffness  # so that few Newton steps do
    rows = np.empty((len(centre), COLUMNS))
    rows[:, CENTRE], rows[:, RADIUS], rows[:, SLOPE:] = centre, radius, terms.T
    rows[:, SLOPE_REST] = terms[0] - rows[:, SLOPE]
    rows[:, VALUE] = _as_float64(formula.values(centre)[0], is_good)
    pieces[tried] = rows
    return pieces


def _interpolated(z: Array, y: Array) -> tuple[Array, Array]:
    """For each column, the polynomial through its first points, and how far it misses the rest."""
    terms = y[: DEGREE + 1].copy()
    for order in range(1, DEGREE + 1):  # Newton's divided differences
        terms[order:] = np.diff(terms[order - 1 :], axis=0) / (
            z[order : DEGREE + 1] - z[: DEGREE + 1 - order]
        )
    for order in range(DEGREE - 1, 0, -1):  # to powers of z, as Bjorck and Pereyra do
        terms[order:-1] -= z[order] * terms[order + 1 :]
    found = np.polynomial.polynomial.polyval(z[DEGREE + 1 :], terms, tensor=False)
    return terms, np.abs(found - y[DEGREE + 1 :]).max(axis=0)


def _at_knots(survey: Survey, knots: Array) -> Array:
    """The rows that `piecewise_prox` takes. Only the survey's points, and so kinks, hold x."""
    formula, (first, last), rounded = survey.formula, survey.ends, survey.points.astype(np.float64)
    start, stop = np.searchsorted(rounded, knots), np.searchsorted(rounded, knots, "right")
    slope = formula.slope(knots)
    most, least = np.full_like(slope, np.inf), np.full_like(slope, -np.inf)
    at = start < stop
    slope[at] = survey.right[stop[at] - 1]
    # As in the search, slopes a little way off must bear them out, whatever rounding did.
    radius = MOST_CANCELLED * np.abs(knots[at]).clip(1)
    before, after = np.clip([knots[at] - radius, knots[at] + radius], *survey.points[[0, -1]])
    most[at] = np.maximum(survey.left[start[at]], bounds(formula.slopes, before, -1.0, ROUNDING)[1])
    least[at] = np.minimum(slope[at], bounds(formula.slopes, after, 1.0, ROUNDING)[0])
    most[knots == first], least[knots == last], slope[knots == last] = -np.inf, np.inf, np.inf
    # A slope that would round to infinity says nothing.
    fits = np.isinf([most, least]) == np.isinf(np.array([most, least], dtype=np.float64))
    values = _as_float64(survey.value(knots), fits.all(axis=0))
    return np.array([knots, slope, most, least, values], dtype=np.float64)


def _as_float64(values: Array, where: Mask) -> Array:
    """NaN elsewhere, and where a weight could bring an overflow or underflow back into range."""
    fits = (values == 0) | (np.abs(values) > SIZES[0] ** 2) & (np.abs(values) < SIZES[1] ** 2)
    return np.where(where & fits, values, np.nan)
