from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxserve.errors import EmptySet, InvalidInput
from tests.support import agrees_with_cvxpy, prox

V = np.array([2.0, -1.0, 0.5, 3.0])
A = np.array([1.0, -2.0, 0.0, 0.5])


@pytest.mark.parametrize(
    ("name", "fields", "definition"),
    [
        ("hyperplane", {"b": 1.0}, lambda x: [A @ x == 1]),
        ("halfspace", {"b": 1.0}, lambda x: [A @ x <= 1]),
        ("halfspace", {"b": 9.0}, lambda x: [A @ x <= 9]),
        ("slab", {"lower": 7.0, "upper": 8.0}, lambda x: [A @ x >= 7, A @ x <= 8]),
        ("slab", {"lower": None, "upper": 2.0}, lambda x: [A @ x <= 2]),
        ("box_section", {"b": 1, "lower": 0, "upper": 1}, lambda x: [A @ x == 1, x >= 0, x <= 1]),
    ],
)
def test_agrees_with_cvxpy(name, fields, definition):
    agrees_with_cvxpy(name, definition, V, a=A, **fields)


@pytest.mark.parametrize("row", [1e-200, 1.0, 1e200])
@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(
    ("name", "fields"), [("hyperplane", {}), ("box_section", {"lower": 0, "upper": None})]
)
def test_units_change_nothing(name, fields, row, unit):
    x = prox(name, [2 * unit, 3 * unit], a=[row, row], b=3 * row * unit, **fields)["x"]
    assert_allclose(x, [unit, 2 * unit], rtol=1e-14)


def section_by_fractions(v, a, b, lower, upper):
    """Interpolate a.x between the two kinks that bracket b."""
    entries = [
        [Fraction(float(n)) for n in entry] for entry in zip(v, a, lower, upper, strict=True)
    ]

    def point(t):
        return [min(max(v - t * a, low), high) for v, a, low, high in entries]

    def excess(t):
        return sum(entry[1] * x for entry, x in zip(entries, point(t), strict=True)) - Fraction(b)

    kinks = {(v - end) / a for v, a, *ends in entries if a for end in ends} or {0}
    left = max(t for t in kinks if excess(t) >= 0)
    if excess(left) == 0:
        return point(left)
    right = min(t for t in kinks if t > left)
    return point(left + (right - left) * excess(left) / (excess(left) - excess(right)))


@pytest.mark.parametrize("seed", range(60))
def test_box_section_is_exact_with_ties_zeros_and_corners(seed):
    rng = np.random.default_rng(seed)
    v, a, lower = rng.integers(-3, 4, (3, 1 + seed % 12)).astype(float)
    upper = lower + rng.integers(0, 3, len(v))
    inside = np.clip(rng.integers(-4, 5, len(v)), lower, upper)
    b = a @ (inside if seed % 3 else np.where(a > 0, upper, lower))
    x = prox("box_section", v, a=a, b=b, lower=lower, upper=upper)["x"]
    assert_allclose(x, np.array(section_by_fractions(v, a, b, lower, upper), float), atol=1e-14)


@pytest.mark.parametrize("far", [1e9, 1e150])
def test_box_section_of_a_far_point_lies_in_the_set(far):
    x = prox("box_section", [far, far, -far], b=1, lower=0, upper=1)["x"]
    assert_allclose(x, [0.5, 0.5, 0], rtol=1e-14)


def test_bounds_that_add_up_to_b_in_decimals_reach_it():
    assert_allclose(prox("box_section", np.arange(3.0), b=0.3, lower=0.1, upper=1)["x"], 0.1)


@pytest.mark.parametrize(
    ("name", "fields", "error"),
    [
        ("hyperplane", {"a": [0, 0], "b": 1}, EmptySet),
        ("halfspace", {"a": [0, 0], "b": -1}, EmptySet),
        ("slab", {"a": [1, 0], "lower": 2, "upper": 1}, EmptySet),
        ("slab", {"a": [1, 0], "lower": [0, 0], "upper": 1}, InvalidInput),
        ("box_section", {"b": 3, "lower": 0, "upper": 1}, EmptySet),
        ("box_section", {"b": 1, "lower": [0, 2], "upper": 1}, EmptySet),
        ("halfspace", {"a": [1, 2, 3], "b": 1}, InvalidInput),
    ],
)
def test_refusals(name, fields, error):
    with pytest.raises(error):
        prox(name, [1.0, 2.0], **fields)


def test_a_very_far_point_lands_on_the_plane():
    assert_allclose(prox("hyperplane", [1e200 / 7, 1], a=[3, 0], b=1)["x"], [1 / 3, 1])


@pytest.mark.parametrize(
    "fields",
    [{"operator": "hyperplane"}, {"operator": "box_section", "lower": [-9, -9], "upper": 9}],
)
def test_equal_entries_make_a_set_symmetric(fields):
    reply = prox("eigenvalues", [[1, 2], [2, 1]], function=fields | {"a": [1, 1], "b": 1})
    assert_allclose(reply["x"], [[0.5, 2], [2, 0.5]])
