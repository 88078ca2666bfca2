"""Each test here fails without one guard against rounding, overflow or underflow."""

from fractions import Fraction

import numpy as np
import pytest

from proxserve.core.function import REGISTRY
from proxserve.core.numerics.roots import RootSearch
from proxserve.errors import Overflow
from tests.support import calls_of, evaluate, prox

POINTS = np.random.default_rng(0).uniform(0.1, 1.0, (40, 3))


def op(name, **parameters):
    return {"operator": name, **parameters}


@pytest.mark.parametrize(("factor", "x", "extreme"), [(1e200, 0, 1e300), (1e-200, 3, 1e-300)])
def test_a_step_out_of_range_is_refused_only_beside_an_extreme_point(factor, x, extreme):
    assert prox("l2", [3.0], step=factor, weight=factor)["x"] == x
    with pytest.raises(Overflow):
        prox("l2", [extreme], step=factor, weight=factor)


def test_the_compiled_pass_leaves_extreme_parameters_alone():
    # Beyond a * threshold the penalty is (a + 1) threshold^2 / 2.
    reply = prox("scad", [1e201], step=1e200, weight=1e-200, threshold=1e200, a=3)
    assert reply["value"] == pytest.approx(2e200)


def test_a_tie_in_float64_is_decided_in_extended_precision():
    for h, gamma, extra in POINTS:
        step = gamma + extra
        v = np.sqrt(step * gamma) * h
        is_kept = Fraction(v) ** 2 > Fraction(step) * Fraction(gamma) * Fraction(h) ** 2
        reply = prox("mcp", [v], step=step, threshold=h, gamma=gamma)
        assert (reply["x"], reply["unique"]) == (v * is_kept, True)


def test_small_singular_values_are_not_taken_for_a_tie():
    x = prox("spectral_ball", np.diag([1, 1e-14, 0.98e-14]), radius=0.99e-14)["x"]
    np.testing.assert_allclose(x, np.diag([0.99e-14, 0.99e-14, 0.98e-14]), rtol=1e-12)


def test_breaking_a_tie_costs_no_digits():
    reply = prox("precompose", [2.5], function=op("truncated_quadratic", cap=3), shift=0.5)
    assert (reply["x"], reply["unique"]) == (0.5, False)


def test_a_conjugate_leaves_its_minimisers_and_at_weight_zero_its_domain_alone():
    x = prox("conjugate", POINTS, function=op("elastic_net"), step=0.7)["x"]
    np.testing.assert_array_equal(x, POINTS)
    assert prox("conjugate", [0.0], function=op("exp"), weight=0)["x"] == 0


def test_a_projection_near_the_apex_is_in_the_dual_cone():
    plane = op("hyperplane", a=[1, 2, 3], b=0)
    for v in np.cross(POINTS, [1, 2, 3]):
        x = prox("dual_cone", v, function=plane)["x"]
        assert evaluate("dual_cone", x, function=plane) == 0


def test_one_rounding_below_a_graph_a_tangent_is_kept():
    v = [np.nextafter(evaluate("l1", [5, 7], weight=1e-3), 0), 5, 7]
    tangent = [2e-3, 1, 1]
    reply = prox("epigraph", v, function=op("l1", weight=1e-3), direction=tangent)
    np.testing.assert_allclose(reply["derivative"], tangent)


def test_just_below_the_epigraph_of_a_set_the_height_is_held():
    for y in 10 * POINTS[:8]:
        reply = prox("epigraph", [-1e-12, *y], function=op("l2_ball"), direction=[1, 0, 0, 0])
        np.testing.assert_allclose(reply["derivative"], 0, atol=1e-12)


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_an_epigraph_takes_few_proxes_in_any_units(size, monkeypatch):
    calls = calls_of(monkeypatch, REGISTRY["l2"], "prox")
    x = prox("epigraph", size * np.array([1, 3, 4]), function=op("l2"))["x"]
    np.testing.assert_allclose(x / size, [3, 1.8, 2.4])
    assert len(calls) <= 10


def test_one_point_reached_in_two_ways_is_no_tie():
    sets = [op("simplex", total=3), op("hyperplane", a=0.1, b=0.3)]
    assert np.all(prox("minimum", POINTS, functions=sets, batch=True)["unique"])


@pytest.mark.parametrize(
    ("kind", "field", "spread"), [("point", "p", 1), ("l2_ball", "center", 1e-4)]
)
def test_a_tie_of_mirror_images_goes_to_the_first(kind, field, spread):
    v = [30.0, 30.0, 30.0]
    for centre in spread * POINTS:
        reply = prox(
            "minimum", v, functions=[op(kind, **{field: c}) for c in (centre, centre[::-1])]
        )
        assert not reply["unique"]
        np.testing.assert_array_equal(reply["x"], prox(kind, v, **{field: centre})["x"])


@pytest.mark.parametrize(
    ("name", "v", "fields", "x"),
    [
        # The root of x + exp(x) = 1 + h is h / 2 - h^2 / 16 + h^3 / 192 - ...
        ("exp", [1 + 2.0**-26], {}, [2.0**-27 - 2.0**-56]),
        ("log_sum_exp", [1, 2, 3], {"step": 5e-324}, [1, 2, 3]),
        ("lp_ball", POINTS.ravel(), {"p": 1e308, "radius": 0.5}, POINTS.ravel().clip(max=0.5)),
        # From afar, x is along v^(1 / (p - 1)).
        ("lp_ball", [1e200, 1e-200], {"p": 401, "radius": 1e-250}, [1e-250, 1e-251]),
        ("rotated_cone", [1, -1e-30, 1e-10], {}, [1, 5e-21, 1e-10]),
        (
            "deconvolution",
            [1, 1e-20, 0],
            {"kernel": [2, 1], "b": 0, "step": 1e-40},
            [1, 1e-20, -2e-40],
        ),
    ],
)
def test_every_entry_keeps_its_digits(name, v, fields, x):
    np.testing.assert_allclose(prox(name, v, **fields)["x"], x, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "v", "fields", "x"),
    [
        ("log_sum", POINTS, {"step": 1e-30}, POINTS),
        ("squared_hinge", -POINTS, {"labels": POINTS, "step": 1e30}, 1 / POINTS),
        ("consensus", np.tile(POINTS.ravel(), (7, 1)), {}, np.tile(POINTS.ravel(), (7, 1))),
    ],
)
def test_a_limit_is_reached_exactly(name, v, fields, x):
    np.testing.assert_array_equal(prox(name, v, **fields)["x"], x)


def test_a_frequency_that_is_only_rounding_is_left_alone():
    x = prox("deconvolution", [1.0, 0, 0, 0, 0, 0, 0], kernel=[0.1] * 7, b=0, step=1e60)["x"]
    np.testing.assert_allclose(x, np.eye(7)[0] - 1 / 7)


def test_a_small_far_ball_holds_its_projections():
    ball = {"center": 1e9, "radius": 1e-3}
    for v in 1e9 + POINTS:
        assert evaluate("l2_ball", prox("l2_ball", v, **ball)["x"], **ball) == 0


def test_a_large_exponent_needs_no_extended_precision(monkeypatch):
    calls = calls_of(monkeypatch, REGISTRY["exp"], "entry_prox")
    prox("exp", [1000.0])
    assert not calls
    REGISTRY["exp"]().guarded_prox(np.array([[1000.0]]), np.array(1.0))
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("name", "v", "fields", "most"),
    [
        ("exp", [1.0, 1 + 1e-15], {}, 2),
        ("log_sum_exp", POINTS, {"batch": True, "step": 1.7}, 5),
        ("lp_ball", 2 * POINTS, {"batch": True, "p": 3}, 50),
    ],
)
def test_a_root_search_ends_in_few_turns(name, v, fields, most, monkeypatch):
    turns = calls_of(monkeypatch, RootSearch, "advance")
    prox(name, v, **fields)
    assert len(turns) <= most
