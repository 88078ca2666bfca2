"""`convex: false`, against closed forms, and against a dense scan that mpmath finishes."""

import time

import mpmath as mp
import numpy as np
import pytest

from proxserve.core.run import Run
from proxserve.core.solvers.scalar.branching import Branching
from proxserve.core.solvers.scalar.formula import Formula
from proxserve.core.solvers.scalar.intervals import enclosures
from proxserve.core.solvers.scalar.parser import parse
from proxserve.errors import InvalidInput, NoMinimizer, Overflow
from tests.skips import excused
from tests.support import answer, calls_of, prox

pytestmark = pytest.mark.skipif(
    np.finfo(np.longdouble).maxexp <= 1024,
    reason=excused("this platform has no extended precision"),
)

NAMES = ("exp", "log", "sqrt", "tanh", "sin", "cos")
IN_NUMPY = {name: getattr(np, name) for name in NAMES} | {"atan": np.arctan, "max": np.maximum}
IN_MPMATH = {name: getattr(mp, name) for name in (*NAMES, "atan")}
V = np.array([-4.3, -1.9, -0.6, 0.1, 0.9, 1.6, 2.2, 3.1])
FORMULAS = [
    ("abs(x)/(0.5 + abs(x))", None),
    ("x^2/(0.1 + x^2)", None),
    ("1 - exp(-3*abs(x))", None),
    ("atan(4*abs(x))", None),
    ("tanh(3*x)", None),
    ("sin(5*x)", None),
    ("abs(sin(2*x)) + x/9", None),
    ("x^2/9 - cos(40*x)", None),
    ("x^4 - 3*x^2 + x", None),
    ("exp(2*x) - 3*exp(x)", None),
    ("sqrt(max(x, 0)) + x^2/7", None),
    ("-9*exp(-1e6*(x - 2.5)^2)", None),
    ("1/x^12 - 2/x^6", 0),
    ("x^2*log(x) + cos(3*x)", 0),
]


def solved(expression, v, **fields):
    return prox("scalar", v, expression=expression, convex=False, batch=True, **fields)


def as_function(expression, names):
    return eval("lambda x: " + expression.replace("^", "**"), dict(names))


@pytest.mark.parametrize(("expression", "lower"), FORMULAS)
def test_no_point_of_a_dense_scan_is_better(expression, lower):
    steps = np.resize([0.2, 1.0, 6.0], len(V))
    reply = solved(expression, V, lower=lower, step=steps)
    assert all(reply["converged"])
    assert set(reply["method"]) == {"branch_and_bound"}
    grid = np.arange(-12 if lower is None else 1e-4, 12, 1e-4)
    values, f = as_function(expression, IN_NUMPY)(grid), as_function(expression, IN_MPMATH)
    for v, step, x, envelope in zip(V, steps, reply["x"], reply["envelope"], strict=True):
        assert envelope <= (values + (grid - v) ** 2 / (2 * step)).min() + 1e-12
        with mp.workdps(60):
            radius = max(2 * np.spacing(abs(x)), 1e-30)
            near = [mp.mpf(x) + d for d in (0, radius, -radius) if lower is None or x + d > 0]
            near = near if x != lower else [mp.mpf("1e-50"), mp.mpf(radius)]
            here, *beside = (f(y) + (y - v) ** 2 / (2 * step) for y in near)
            assert here <= min(beside)
            assert envelope == pytest.approx(float(here), rel=1e-12, abs=1e-9)


@pytest.mark.parametrize(("expression", "lower"), FORMULAS)
def test_enclosures_hold_the_formula_and_its_derivatives(expression, lower):
    rng, program = np.random.default_rng(0), Formula(parse(expression)).all_three
    left = rng.uniform(-5 if lower is None else 0.1, 5, 100)
    right = left + 10 ** rng.uniform(-6, 1, 100)
    inside = np.linspace(left, right, 9)
    found = enclosures(program, left, right)
    for (least, most), figures in zip(found, program(inside.ravel()), strict=False):
        figures = figures.reshape(inside.shape)
        assert not ((figures < least) | (figures > most)).any()
        assert np.median(most - least) < 1e4


@pytest.mark.parametrize(
    ("expression", "name", "fields", "tie"),
    [
        ("min(abs(x), 1)", "capped_l1", {}, 1.5),
        ("sqrt(abs(x))", "power", {"p": 0.5}, 1.5),
        ("min(abs(x), 3) - min(abs(x), 3)^2/6", "mcp", {"step": 3}, 3.0),
        ("min(abs(x), 3) - min(abs(x), 3)^2/6", "mcp", {"step": 12}, 6.0),
        ("log1p(abs(x))", "log_sum", {"step": 5}, None),
        ("log1p(x^2)", "cauchy", {"step": 9}, None),
    ],
)
def test_matches_the_catalogue_at_ties_and_at_any_scale(expression, name, fields, tie):
    beside = [tie, np.nextafter(tie, 0), np.nextafter(tie, 9)] if tie else []
    v = np.outer([1, -1], [*beside, 0, 1e-150, 0.4, 2.7, 5.1, 8, 1e9, 1e150]).ravel()
    reply = solved(expression, v, step=fields.get("step", 1))
    expected = prox(name, v, batch=True, **fields)
    assert all(reply["converged"])
    assert reply["unique"] == expected["unique"] == (np.abs(v) != tie).tolist()
    np.testing.assert_allclose(reply["x"], expected["x"], rtol=1e-14)


@pytest.mark.parametrize(
    ("expression", "v", "fields", "x", "unique"),
    [
        ("(x^2 - 1)^2", 0, {}, 0.75**0.5, False),
        ("(x^2 - 1)^2", -1e-150, {}, -(0.75**0.5), True),
        ("((x + 3)^2 - 1)^2", -3, {}, 0.75**0.5 - 3, False),
        ("min(abs(x - 1), abs(x + 1))", 0, {"step": 2}, 1, False),
        ("min(abs(x - 1), 1e-100)", 1, {}, 1, True),
        ("min(abs(x), 2^-300)", 1.5 * 2.0**-300, {"step": 2.0**-300}, 2.0**-301, False),
        ("(x^2 - 1)^2", 0, {"step": 0.25}, 0, True),
        ("-x^2/2", 0, {}, 0, False),
        ("-x^2/2", 0, {"lower": 1, "upper": 2}, 1, False),
        ("-x^2", 0.1, {"lower": -3, "upper": 2}, -3, True),
        ("-0.25*x^2", 1, {}, 2, True),
        ("sqrt(abs(3*x - 1))", 0.9, {}, 1 / 3, True),
        ("sqrt(1 + sin(x))", 0.5, {}, 0, True),
        ("log(x)", 2, {"lower": 1e-300}, 1e-300, True),
        ("sin(x)", 1, {"lower": 3, "upper": 3}, 3, True),
        ("-x^4", 1, {"weight": 0}, 1, True),
        ("sin(x)", 0, {"step": 1e12}, -np.pi / 2 / (1 + 1e-12), True),
    ],
)
def test_known_answers(expression, v, fields, x, unique):
    reply = solved(expression, [v], **fields)
    assert reply["x"][0] == pytest.approx(x, rel=4e-16, abs=0)
    assert (reply["unique"], reply["converged"]) == ([unique], [True])


def test_each_entry_is_searched_within_its_own_bounds():
    """The nearest point to the minimiser on the union would be 0.5."""
    reply = solved("-x^2", [0.0, 0.0], lower=[[-2], [-3]], upper=[[0.5], [9]])
    assert reply["x"].tolist() == [-2, 9]


@pytest.mark.parametrize(
    ("expression", "fields"),
    [
        ("-x^2", {}),
        ("-x^2/2", {}),
        ("abs(x) - x^2/2", {}),
        ("x^3", {"step": 1e-9}),
        ("-abs(x)^2.1/1000", {}),
        ("-exp(x)", {}),
        ("exp(x)*sin(x)", {}),
        ("log(x)", {"lower": 0}),
        ("log(1 - x)", {"upper": 1, "step": 1e-9}),
        ("log(x) - log(x)/2", {"lower": 0}),
        ("-exp(1/x)", {"lower": 0}),
    ],
)
def test_no_minimizer(expression, fields):
    with pytest.raises(NoMinimizer) as caught:
        solved(expression, [2.0], **fields)
    assert caught.value.path == ("expression",)


@pytest.mark.parametrize(
    ("expression", "v", "fields"),
    [
        ("-1e300*x", 1, {"step": 1e100}),
        ("exp(x)/(1 + exp(x))", 1e5, {}),
        ("-exp(x)", 1, {"upper": 1e5}),
    ],
)
def test_a_minimiser_out_of_reach_is_an_overflow(expression, v, fields):
    with pytest.raises(Overflow):
        solved(expression, [v], **fields)


@pytest.mark.parametrize(
    ("expression", "step"),
    [("sin(x) + 1e30", 9), ("sin(x)", 1e30), ("log(1 + abs(x)) - x^2/2", 1)],
)
def test_what_cannot_be_proved_is_not_converged(expression, step):
    assert solved(expression, [1.0], step=step)["stopped"] == ["stalled"]


def test_stops_where_it_is_told_to():
    request = {"v": V, "expression": "sin(5*x)", "convex": False}
    cut = answer("/prox/scalar", request | {"max_iterations": 2})
    late = answer("/prox/scalar", request, Run(deadline=time.monotonic()))
    assert (cut["stopped"], late["stopped"]) == ("max_iterations", "time_limit")
    halving = answer("/prox/scalar", request | {"method": "localization"})
    np.testing.assert_allclose(halving["x"], answer("/prox/scalar", request)["x"], rtol=1e-15)


def test_what_it_does_not_take_is_refused():
    with pytest.raises(InvalidInput, match="undefined at x = -1"):
        solved("sqrt(x)", [1.0])
    with pytest.raises(InvalidInput, match="no derivative"):
        solved("sin(x)", [1.0], direction=[1.0])
    with pytest.raises(InvalidInput, match="or convex to false"):
        prox("scalar", [1.0], expression="sin(x)")


def test_many_entries_start_between_their_neighbours(monkeypatch):
    v = np.random.default_rng(0).permutation(np.arange(-1500, 1500) / 256)
    examined = calls_of(monkeypatch, Branching, "_examine")
    reply = solved("min(abs(x - 1), 1)", v)
    assert sum(len(entries) for entries, _, _ in examined) < len(v)  # alone, each cuts several
    expected = prox("capped_l1", v - 1, batch=True)
    assert reply["unique"] == expected["unique"]
    np.testing.assert_array_equal(reply["x"], expected["x"] + 1)
