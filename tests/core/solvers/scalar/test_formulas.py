"""Formulas as people type them, against mpmath, in extended precision and in plain float64."""

import importlib
import sys
from functools import lru_cache

import mpmath as mp
import numpy as np
import pytest

from proxserve.core.operators.no_closed_form import scalar
from proxserve.errors import InvalidInput, Overflow
from tests.support import prox

NAMES = {
    name: getattr(mp, name)
    for name in ("exp", "log", "log1p", "sqrt", "cosh", "tanh", "atan", "sin", "cos")
}
ANYWHERE, POSITIVE, UNIT, BALL = (None, None), (0, None), (0, 1), (-1, 1)

CONVEX = {
    ANYWHERE: [
        "x^2",
        "x^4 - 4*x^3 + 6*x^2 - 4*x + 1",
        "x^100",
        "abs(x)^1.5 + abs(3*x - 1)",
        "sqrt(x^2)",
        "abs(x^2)",
        "sqrt(1 + x^2) - 1",
        "sqrt(x^2 + 1e-12)",
        "(1 + x^4)^0.25",
        "x^2 / (1 + abs(x))",
        "abs(x) - log(1 + abs(x))",
        "max(0, 1 - x)^2 + max(x, 0)^1.5",
        "-0.3*log(1/(1+exp(-x))) - 0.7*log(1 - 1/(1+exp(-x)))",
        "-0.3*log(exp(x)/(1+exp(x))) - 0.7*log(1 - exp(x)/(1+exp(x)))",
        "-log(1 - 0.5/(0.5 + 0.5*exp(-x)))",
        "-log(1 - (1 + exp(-x))^-1)",
        "-log(0.5 + 0.5*(exp(x) - exp(-x))/(exp(x) + exp(-x)))",
        "max(x, 0) - 0.3*x + log(1 + exp(-abs(x)))",
        "log(exp(x) + exp(-x) + exp(2*x))",
        "log(1 + exp(x))^2",
        "log(cosh(3*x))",
        "log1p(abs(exp(x)))",
        "abs(log(cosh(x)))",
        "-log(log(1 + exp(x)))",
        "max((x + 2)^2, 2*x)",
        "x*log(x + sqrt(1 + x^2)) - sqrt(1 + x^2)",
        "x*log(x/3 + sqrt(1 + x^2/9)) - sqrt(9 + x^2)",
        "x*log(0.3*x + sqrt(1 + (0.3*x)*(x*0.3)))",
        "1/(sqrt(x^2/9 + 1) - x/3)",
        "sqrt(x^2 + 4) - x",
        "-log(sqrt(x^2 + 4) - x) + x^2",
        "exp(x^10)/2",
        "exp(exp(x))",
        "exp(x^2) / 3 - 1",
        "exp(x) - 1 - x",
        "(exp(x) + exp(-x))/2",
        "(exp(x) - exp(-x))^2",
        "exp(2*x) / exp(x)",
        "1/exp(x)",
        "sqrt(1 + exp(x))",
        "exp(x)^2 / (1 + exp(x))",
        "cosh(x)^2 - 1",
        "2^x + 10^-x",
        "x^2 + 2*sin(x)",
        "x*atan(x) - log(1 + x^2)/2",
        "x^2/2 - cos(x) + tanh(x)^2/4 + x^2",
    ],
    POSITIVE: [
        "-log(1 - exp(-x))",
        "-log(exp(x) - 1)",
        "1/(exp(x) - 1)",
        "x/(1 - exp(-x))",
        "-log(x/(1 + x))",
        "log(1 + 1/x)",
        "-log(sqrt(1 + x) - 1)",
        "-log(log(1 + x))",
        "x*log(x) - x + 1",
        "x*log(x/3)",
        "x*log(x) - (1 + x)*log(1 + x)",
        "x - 2*log(x)",
        "1/x + 1/x^2",
        "1/x^12",
        "(sqrt(x) - 1)^2",
        "x^x",
        "log1p(x)/x",
        "(exp(x) - 1)/x",
        "x/(exp(x) - 1)",
        "max(x^x, x - 1)",
        "exp(1/x)",
        "exp(-x)/x",
        "sqrt(x) - sqrt(x + 1) - 2*sqrt(x)",
    ],
    UNIT: [
        "x*log(x) + (1 - x)*log(1 - x)",
        "-0.3*log(x) - 0.7*log(1 - x)",
        "-sqrt(x*(1 - x))",
        "x/(1 - x)",
        "abs(log(x))",
        "-log(x - x^2)",
    ],
    BALL: ["-log(1 - x^2)", "1 - sqrt(1 - x^2)", "1/sqrt(1 - x^2)", "x*log((1 + x)/(1 - x))"],
}
REFUSED = {
    (ANYWHERE, "not convex"): [
        "1/(1 + exp(-x))",
        "(1/(1 + exp(-x)) - 1)^2",
        "x/(1 + exp(-x))",
        "-(1 - 1/(1+exp(-x)))^2 * log(1/(1+exp(-x))) - x^2",
        "log(1 - 1/(1+exp(-x)))",
        "log(x + sqrt(1 + x^2))",
        "log(1 + x^2)",
        "1 - exp(-x^2)",
        "x^2/(1 + x^2)",
        "sqrt(abs(x))",
        "(x^2 - 1)^2",
        "x*exp(x)",
        "x^2 + 2.1*sin(x)",
        "atan(abs(x))",
        "x*tanh(x)",
        "exp(x^9)",
        "-exp(x^10)",
        "min(x^2, 1e12)",
        "x^2 - 1e-9*x^3",
    ],
    (ANYWHERE, "undefined"): [
        "-log(1 - exp(-x))",
        "x/(1 - exp(-x))",
        "1/x^2",
        "1/(exp(x) - 1)^2",
        "-log(abs(x))",
        "-log(max(x, 0)^2)",
        "x*log(x)",
        "sqrt(x^2 - 1e-20)",
        "-log(1e300 - x)",
        "(-2)^x",
        "log(exp(x) - exp(x))",
    ],
    (ANYWHERE, "not convex|undefined"): ["1/(x^2 - 2)^2", "-log(abs(exp(x) - 3))"],
    (POSITIVE, "not convex"): ["log(1 - exp(-x))", "log(x)^2", "1/x + log(x)", "x^2*log(x)"],
    (POSITIVE, "undefined"): ["-log(x - 1e-9)", "-log(log(x))", "-log(1 - exp(1 - x))"],
}


@pytest.fixture(scope="module", params=["longdouble", "float64"], autouse=True)
def arithmetic(request):
    """Give the operator a fresh copy of its solver, imported where `longdouble` is that type."""
    package = "proxserve.core.solvers.scalar."
    with pytest.MonkeyPatch.context() as patch:
        parent = sys.modules[package[:-1]]
        for name in [name for name in sys.modules if name.startswith(package)]:
            patch.delitem(sys.modules, name)
            patch.delattr(parent, name.removeprefix(package))
        with pytest.MonkeyPatch.context() as importing:
            importing.setattr(np, "longdouble", getattr(np, request.param))
            for path in (
                "formula.Formula",
                "global_search.GlobalSearch",
                "landscape.landscape",
                "parser.parse",
                "table.with_table",
                "search.Search",
                "survey.survey",
                "tree.WIDE",
            ):
                module, name = path.split(".")
                patch.setattr(
                    scalar, name, getattr(importlib.import_module(package + module), name)
                )
        for name in ("_formula", "_survey", "_landscape"):
            patch.setattr(scalar, name, lru_cache(getattr(scalar, name).__wrapped__))
        assert scalar._formula("x + 1").values(np.ones(1))[0].dtype == request.param
        yield


def is_near_the_prox(expression, interval, v, step, x, radius):
    """Whether the objective's slope changes sign within the radius, in 150 digits or more."""
    code = compile(expression.replace("^", "**"), "formula", "eval")

    def slope(y):
        h = mp.mpf(radius) / 10**30
        ahead, behind = (eval(code, {"x": y + d, **NAMES}) for d in (h, -h))
        return y - v + step * (ahead - behind) / (2 * h)

    lower, upper = interval
    with mp.workdps(150 + min(int(abs(x)), 1000)):
        before, after = mp.mpf(x) - radius, mp.mpf(x) + radius
        falls = (lower is not None and before <= lower) or slope(before) <= 0
        return falls and ((upper is not None and after >= upper) or slope(after) >= 0)


def solved(expression, interval, v, step=1.0):
    lower, upper = interval
    return prox("scalar", v, expression=expression, lower=lower, upper=upper, step=step, batch=True)


@pytest.mark.parametrize(
    ("expression", "interval"), [(f, interval) for interval, fs in CONVEX.items() for f in fs]
)
def test_a_convex_formula_is_solved(expression, interval):
    v = [-3.0, -1.0, 0.0, 0.4, 2.0, 5.0]
    reply = solved(expression, interval, v)
    assert all(reply["converged"])
    assert np.isfinite(reply["value"]).all()
    for one, x in zip(v, reply["x"], strict=True):
        assert is_near_the_prox(expression, interval, one, 1.0, x, 1e-13)


@pytest.mark.parametrize(
    ("expression", "interval"), [(f, interval) for interval, fs in CONVEX.items() for f in fs]
)
def test_a_far_answer_is_right_or_not_claimed(expression, interval):
    for v, step in [(-1e8, 1e6), (-40.0, 1.0), (25.0, 1.0), (40.0, 1.0), (700.0, 1e-3)]:
        try:
            reply = solved(expression, interval, [v], step)
        except Overflow:
            continue
        if reply["converged"][0]:
            x = reply["x"][0]
            radius = 1e-9 * max(abs(x), abs(v))
            assert is_near_the_prox(expression, interval, v, step, x, radius)


@pytest.mark.parametrize(
    ("expression", "interval", "reason"), [(f, *key) for key, fs in REFUSED.items() for f in fs]
)
def test_a_true_fault_is_refused(expression, interval, reason):
    with pytest.raises(InvalidInput, match=f"^is ({reason})"):
        solved(expression, interval, [1.0])


@pytest.mark.parametrize("sigmoid", ["1/(1 + exp(-x))", "exp(x)/(exp(x) + 1)"])
def test_a_cross_entropy_holds_for_any_logit(sigmoid):
    reply = solved(f"-0.25*log({sigmoid}) - 0.75*log(1 - {sigmoid})", ANYWHERE, [-1e5, 60.0, 1e5])
    assert all(reply["converged"])
    np.testing.assert_allclose(reply["x"], [-1e5 + 0.25, 59.25, 1e5 - 0.75], rtol=1e-15)


@pytest.mark.parametrize("expression", ["abs(x)/(1 + abs(x))", "sin(5*x)", "x^4 - 3*x^2 + x"])
def test_a_global_minimiser_is_found(expression):
    v, grid = [-3.0, 0.4, 2.0], np.linspace(-5, 5, 10_001)
    reply = prox("scalar", v, expression=expression, convex=False, batch=True)
    assert all(reply["converged"])
    values = eval(expression.replace("^", "**"), {"x": grid, "sin": np.sin})
    least = (values + np.subtract.outer(v, grid) ** 2 / 2).min(axis=1)
    np.testing.assert_allclose(reply["envelope"], least, atol=1e-5)


def test_cancellation_costs_the_verdict_only_where_it_costs_digits():
    reply = solved("x*log(x + sqrt(1 + x^2)) - sqrt(1 + x^2)", ANYWHERE, [-9.0, -2e6, 2e6], 1e4)
    assert list(reply["converged"]) == [True, False, True]
