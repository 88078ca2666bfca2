"""Steps that span many decades, against minimisers found in exact arithmetic."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pytest

from tests.support import prox

SIZE = 5
NORMAL = np.array([1.0, -2.0, 0.5, 3.0, 1.0])
ONES, EYE = np.ones((1, SIZE)), np.eye(SIZE)
DIFFERENCES, NONE = np.diff(EYE, axis=0), np.empty((0, SIZE))
TWO_ROWS = np.array([NORMAL, [0.0, 1.0, 1.0, 0.0, -1.0]])

exact = np.vectorize(Fraction, otypes=[object])


def solved(matrix, side):
    """By Gauss and Jordan's method, for a semidefinite matrix. None if it is singular."""
    table = np.column_stack([matrix, side])
    for i in range(len(table)):
        if table[i, i] == 0:
            return None
        row = table[i] / table[i, i]
        table = table - np.outer(table[:, i], row)
        table[i] = row
    return table[:, -1]


def on_face(v, steps, rows, sides):
    """The nearest point with rows x = sides, and its multipliers."""
    multipliers = solved(rows * steps @ rows.T, rows @ v - sides)
    return (None, None) if multipliers is None else (v - steps * (multipliers @ rows), multipliers)


def projection(v, steps, A, b, C, d):
    """The face whose multipliers are not negative."""
    v, steps, A, b, C, d = (exact(np.asarray(each, object)) for each in (v, steps, A, b, C, d))
    for count in range(SIZE - len(A) + 1):
        for tight in map(list, combinations(range(len(C)), count)):
            x, y = on_face(v, steps, np.vstack([A, C[tight]]), np.append(b, d[tight]))
            if x is not None and (y[len(A) :] >= 0).all() and (C @ x <= d).all():
                return x
    raise AssertionError("no face holds the projection")


def denoised(v, steps):
    """The pattern of rises, falls and ties that meets the conditions of optimality."""
    v, steps, D = exact(v), exact(steps), exact(DIFFERENCES)
    for signs in map(np.array, product((0, 1, -1), repeat=SIZE - 1)):
        x, y = on_face(v - steps * (signs.astype(object) @ D), steps, D[signs == 0], 0)
        if (abs(y) <= 1).all() and (signs * (D @ x) >= 0).all():
            return x
    raise AssertionError("no pattern is optimal")


def lowered(v, steps):
    """For the two largest entries, by Moreau's decomposition."""
    v, steps, box = exact(v), exact(steps), np.vstack([EYE, -EYE])
    return v - steps * projection(v / steps, 1 / steps, ONES, [2], box, [1] * SIZE + [0] * SIZE)


FUNCTIONS = {"tv1d": ({}, denoised), "sum_largest": ({"k": 2}, lowered)}
SETS = {
    "simplex": ({}, (ONES, [1], -EYE, np.zeros(SIZE))),
    "isotonic": ({}, (NONE, [], -DIFFERENCES, np.zeros(SIZE - 1))),
    "consensus": ({}, (DIFFERENCES, np.zeros(SIZE - 1), NONE, [])),
    "halfspace": ({"a": NORMAL, "b": -1.0}, (NONE, [], [NORMAL], [-1])),
    "affine_set": ({"A": TWO_ROWS, "b": [1.0, 0.5]}, (TWO_ROWS, [1, 0.5], NONE, [])),
    "box_section": (
        {"a": NORMAL, "b": 1.0, "lower": -0.5, "upper": None},
        ([NORMAL], [1], -EYE, np.full(SIZE, 0.5)),
    ),
    "polyhedron": (
        {"A": ONES, "b": [1.0], "C": TWO_ROWS, "d": [0.5, 0.0]},
        (ONES, [1], TWO_ROWS, [0.5, 0]),
    ),
}


def check(name, decades, seed):
    rng = np.random.default_rng(seed)
    v, steps = 2 * rng.standard_normal(SIZE), 10 ** rng.uniform(-decades / 2, decades / 2, SIZE)
    parameters, truth = (SETS | FUNCTIONS)[name]
    expected = projection(v, steps, *truth) if name in SETS else truth(v, steps)
    reply = prox(name, v, step=steps, **parameters)
    np.testing.assert_allclose(reply["x"], expected.astype(float), rtol=1e-12, atol=1e-8)
    # Beyond that, the rounding of its multipliers can spoil a polyhedron's gap.
    assert reply.get("converged", True) or decades > 30


@pytest.mark.parametrize("decades", [8, 30, 250])
@pytest.mark.parametrize("name", SETS | FUNCTIONS)
def test_every_entry_is_right(name, decades):
    for seed in range(3):
        check(name, decades, seed)


@pytest.mark.parametrize("name", ["simplex", "isotonic"])
def test_the_iteration_is_right_or_says_that_it_is_not(name):
    """Its own residuals pass on some of these, with entries that are off by 0.1 to 1."""
    v = np.array([0.7, 1.6, 0.6, -2.6, 1.8])
    for decades, heavy in product((8, 16), ([0, 3], [1], [2, 3, 4])):
        steps = 10.0 ** np.where(np.isin(np.arange(SIZE), heavy), -decades / 2, decades / 2)
        reply = prox(
            "sum", v, step=steps, terms=[{"function": {"operator": name}}], max_iterations=150
        )
        assert reply["converged"] or decades > 8
        if reply["converged"]:
            expected = projection(v, steps, *SETS[name][1]).astype(float)
            np.testing.assert_allclose(reply["x"], expected, rtol=0, atol=1e-4)
