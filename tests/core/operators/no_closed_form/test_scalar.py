import time

import cvxpy as cp
import numpy as np
import pytest

from proxserve.core.function import Trait, parse_function
from proxserve.core.run import Run
from proxserve.errors import EmptySet, InvalidInput, Overflow
from tests.skips import excused
from tests.support import agrees_with_cvxpy, answer, evaluate, prox

both_methods = pytest.mark.parametrize("method", ["newton", "localization"])
needs_extended = pytest.mark.skipif(
    np.finfo(np.longdouble).maxexp <= 1024,
    reason=excused("this platform has no extended precision"),
)

V = [-3.1, -0.6, 0.0, 0.2, 0.9, 1.4, 4.0]
SCALES = np.outer([-1, 1], [1e-150, 1e-9, 0.3, 7, 1e5, 1e150]).ravel()


@pytest.mark.parametrize(
    ("expression", "bounds", "f"),
    [
        ("x*log(x) + abs(x - 1)", {"lower": 0}, lambda x: cp.abs(x - 1) - cp.entr(x)),
        ("max(x^2, exp(x), 1 - 2*x)", {}, lambda x: cp.maximum(x**2, cp.exp(x), 1 - 2 * x)),
        ("-log(1 - x^2)", {"lower": -1, "upper": 1}, lambda x: -cp.log(1 - x**2)),
        ("2^x - sqrt(x)", {"lower": 0}, lambda x: cp.exp(np.log(2) * x) - cp.sqrt(x)),
    ],
)
def test_agrees_with_cvxpy(expression, bounds, f):
    agrees_with_cvxpy("scalar", lambda x: cp.sum(f(x)), V, expression=expression, **bounds)


@needs_extended
@both_methods
@pytest.mark.parametrize(
    ("expression", "lower", "name", "parameters"),
    [
        ("abs(x)", None, "l1", {}),
        ("sqrt(x^2)", None, "l1", {}),
        ("abs(x)^1.5", None, "power", {"p": 1.5}),
        ("log(1 + exp(-x))", None, "logistic", {}),
        ("log1p(exp(2*x))", None, "logistic", {"labels": -2}),
        ("exp(x)", None, "exp", {}),
        ("max(0, 1 - x)^2", None, "squared_hinge", {}),
        ("min(abs(x), 1)^2 / 2 + max(abs(x) - 1, 0)", None, "huber", {}),
        ("-log(x)", 0, "neg_log", {}),
        ("x*log(x)", 0, "entropy", {}),
        ("1/x", 0, "inverse_power", {}),
    ],
)
def test_matches_the_catalogue_at_any_scale(expression, lower, name, parameters, method):
    request = {"batch": True, "weight": [[1e-100], [1e-3], [1], [40], [1e100], [0]] * 12}
    v = np.repeat(SCALES, 6)
    reply = prox("scalar", v, expression=expression, lower=lower, method=method, **request)
    expected = prox(name, v, **request, **parameters)
    assert all(reply["converged"])
    assert set(reply["method"]) == {method}
    np.testing.assert_allclose(reply["x"], expected["x"], rtol=1e-13)
    np.testing.assert_allclose(reply["envelope"], expected["envelope"], rtol=1e-12, atol=1e-300)


@needs_extended
@both_methods
@pytest.mark.parametrize(
    ("expression", "fields", "v", "x"),
    [
        ("abs(x - 0.1)", {}, [-0.85, 1.05], 0.1),
        ("abs(3*x - 1)", {}, [-2, 3], 1 / 3),
        ("max(1 + x, 1)", {}, [1e-30, 0.5], 0),
        ("max(x^2, 2)", {}, [1.5, 4], 2**0.5),
        ("abs(x - 1e-200)", {"step": 1e-190}, [0, 1e-191], 1e-200),
        ("exp(x)", {"lower": 0.3}, [-5, 1.6], 0.3),
        ("exp(x)", {"upper": [0.3, 0.3], "weight": [0, 1]}, [5, 1.7], 0.3),
        ("x^2", {"lower": 2, "upper": 2}, [0, 9], 2),
        ("+".join(f"abs(x-{i})" for i in range(99)), {}, [48.5, 49.9], 49),
    ],
    ids=lambda case: str(case)[:16],
)
def test_lands_exactly_on_kinks_and_bounds(expression, fields, v, x, method):
    reply = prox("scalar", v, expression=expression, method=method, **fields)
    assert (reply["x"].tolist(), reply["converged"]) == ([x, x], True)


def test_each_entry_may_have_its_own_bounds():
    reply = prox("scalar", [6, 6, -6], expression="x^2", lower=[0, 3, -1], upper=[5, 4, np.inf])
    assert reply["x"].tolist() == [2, 3, -1]


def test_a_move_within_the_tolerance_is_not_made():
    reply = prox("scalar", V, expression="exp(x)", step=1e-12, tol=1e-6, method="localization")
    assert reply["x"][3:].tolist() == V[3:]


@needs_extended
@pytest.mark.parametrize("expression", ["max(x^2, 2)", "max(exp(x), 4)", "max(7*x - 10, 0)"])
def test_a_kink_between_two_floats_needs_no_search(expression):
    assert prox("scalar", [1.5, 4], expression=expression)["iterations"] == 0


def test_a_secant_starts_the_search():
    assert prox("scalar", SCALES, expression="3*x^2")["iterations"] <= 1


def test_a_barrier_is_never_reached():
    reply = prox("scalar", [1e30], expression="-log(1 - x)", upper=1)
    assert reply["x"] == np.nextafter(1, 0)
    assert np.isfinite(reply["value"])


@pytest.mark.parametrize(
    ("expression", "bounds", "x", "value"),
    [
        ("x*log(x)", {"lower": 0}, 0, 0),
        ("x*log(x)", {"lower": 0}, -1, np.inf),
        ("-log(x)", {"lower": 0}, 0, np.inf),
        ("-1/x", {"upper": 0}, 0, np.inf),
        ("x^2", {"upper": 1}, 2, np.inf),
        ("-sqrt(0.01 - x^2)", {"lower": -0.1, "upper": 0.1}, 0.1, 0),
    ],
)
def test_values_at_and_beyond_the_bounds(expression, bounds, x, value):
    assert evaluate("scalar", [x], expression=expression, **bounds) == pytest.approx(
        value, abs=1e-8
    )


@pytest.mark.parametrize(
    ("expression", "bounds", "reason"),
    [
        ("-log(x)", {}, "undefined at x = -1: it takes the logarithm"),
        ("-log(x)", {"lower": 0, "upper": 0}, "undefined at x = 0"),
        ("x^1.5", {}, "fractional power"),
        ("x^2 + 1e-6 / (x - 0.3)^2", {}, "undefined at x = 0.3: it divides by 0"),
        ("x^2 + 0 * sqrt((x - 7.1) * (x - 7.11))", {}, "square root"),
        ("x^3", {}, "not convex: its second derivative is negative at x = -1"),
        ("log(x)", {"lower": 0}, "not convex"),
        ("x^4/12 - x^3 + 4.45*x^2", {}, "second derivative is negative at x = 2.8"),
        ("x^4/12 - 130/3*x^3 + 8448*x^2", {"lower": 100, "upper": 200}, "negative at x = 128"),
        ("x^4/12 - x^3/3 + 0.4999999999*x^2", {"lower": 1.000001, "upper": 9}, "not convex"),
        ("x^2 + min(x^2 - 1400*x + 489999, 0)/4", {}, "slope falls at x = 699"),
        ("x^2 + log(1e-6 + (x - 700)^2)", {}, "not convex"),
        ("x^4 - 1e-9 * x^2", {}, "not convex"),
        ("min(abs(x), 1)", {}, "not convex: its slope falls at x = -1"),
        ("x^2 - 1e-6 * abs(x - 1234.5)", {}, "slope falls at x = 1234.5"),
        ("x^2 + 5 * exp(-1000 * (x - 50)^2)", {}, "not convex"),
    ],
)
def test_refusals_give_the_reason(expression, bounds, reason):
    with pytest.raises(InvalidInput, match=reason) as refusal:
        prox("scalar", [1.0], expression=expression, **bounds)
    assert refusal.value.path == ("expression",)


@pytest.mark.parametrize(
    "expression",
    [
        "(x + 1)^2 - x^2",
        "0.3*abs(x) - 0.1*abs(x) - 0.2*abs(x)",
        "sqrt(1 + x^2)",
        "x^2 / (1 + abs(x))",
        "max(4*x - 16, 5*x - 25, 6*x - 36, 7*x - 49)",
    ],
)
def test_rounding_is_not_taken_for_concavity(expression):
    assert prox("scalar", V, expression=expression)["converged"]


def test_other_faults_are_named():
    with pytest.raises(EmptySet):
        prox("scalar", [1.0], expression="x", lower=1, upper=0)
    with pytest.raises(Overflow):
        prox("scalar", [1e9], expression="sqrt(1 + exp(x)) / exp(x)", lower=0)
    with pytest.raises(InvalidInput) as refusal:
        prox("scalar", [1.0], expression="x", method="secant")
    assert refusal.value.path == ("method",)


def test_stops_where_it_is_told_to():
    request = {"v": V, "expression": "exp(x)", "method": "localization"}
    exact = prox("exp", V)["x"]
    cut, loose = (
        answer("/prox/scalar", request | f) for f in ({"max_iterations": 3}, {"tol": 1e-6})
    )
    assert (cut["converged"], cut["stopped"], cut["iterations"]) == (False, "max_iterations", 3)
    assert loose["converged"]
    assert loose["iterations"] < 25
    np.testing.assert_allclose(loose["x"], exact, rtol=1e-6)
    late = answer("/prox/scalar", request, Run(deadline=time.monotonic()))
    assert (late["converged"], late["stopped"]) == (False, "time_limit")
    assert prox("scalar", V, expression="exp(x)")["iterations"] < 10


@pytest.mark.parametrize(
    ("fields", "traits"),
    [
        ({"expression": "sqrt(1 + x^2) + cosh(x)"}, Trait.EVEN | Trait.SMOOTH | Trait.FINITE),
        ({"expression": "sqrt(x^2)"}, Trait.EVEN | Trait.FINITE),
        ({"expression": "log(1 + exp(x))"}, Trait.SMOOTH | Trait.FINITE),
        ({"expression": "abs(x - 1)"}, Trait.FINITE),
        ({"expression": "x^2", "lower": -1, "upper": 1}, Trait.EVEN),
        ({"expression": "x^2", "lower": 0}, Trait.NONE),
    ],
)
def test_traits_are_those_that_are_certain(fields, traits):
    f = parse_function({"operator": "scalar", **fields})
    assert f.traits & (Trait.EVEN | Trait.SMOOTH | Trait.FINITE) == traits


@pytest.mark.parametrize("p", [-8, -2.5, -1, 1.5, 4, 7.5, 8.5])
def test_powers_meet_their_optimality_condition(p):
    x = np.array([0.25, 1.0, 4.0])
    found = prox("scalar", x + p * x ** (p - 1), expression=f"x^{p}", lower=0)
    np.testing.assert_allclose(found["x"], x, rtol=1e-14)
    assert found["value"] == pytest.approx((x**p).sum(), rel=1e-13)


def test_each_entry_may_have_its_own_scale():
    g = {"operator": "scalar", "expression": "abs(x)"}
    np.testing.assert_allclose(prox("precompose", [3, 3], function=g, scale=[1, -2])["x"], [2, 1])


@needs_extended
@pytest.mark.parametrize(
    ("expression", "lower", "name", "parameters"),
    [
        ("abs(x)", None, "l1", {}),
        ("sqrt(x^2)", None, "l1", {}),
        ("abs(x)^1.5", None, "power", {"p": 1.5}),
        ("max(0, 1 - 3*x)", None, "hinge", {"labels": 3}),
        ("log(1 + exp(-x))", None, "logistic", {}),
        ("x*log(x)", 0, "entropy", {}),
        ("2*x", 0, "linear_nonneg", {"a": 2}),
    ],
)
def test_derivatives_match_the_catalogue(expression, lower, name, parameters):
    v = np.concatenate([V, SCALES])
    request = {"direction": np.cos(v), "step": 0.7, "batch": True}
    reply = prox("scalar", v, expression=expression, lower=lower, **request)
    expected = prox(name, v, **request, **parameters)
    for figure in ("derivative", "step_derivative"):
        np.testing.assert_allclose(reply[figure], expected[figure], rtol=1e-9, atol=1e-100)


def test_the_derivative_sees_no_kink_in_rounding_or_a_flat_piece():
    v = np.append(np.logspace(-9, -4, 2000), -1)
    reply = prox("scalar", v, expression="exp(x) + exp(-x) + max(x - 9, 0)^1.5", direction=v)
    np.testing.assert_allclose(reply["derivative"], v / (1 + 2 * np.cosh(reply["x"])), rtol=1e-14)
