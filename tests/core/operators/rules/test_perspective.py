import json
import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from proxserve.core.function import REGISTRY
from proxserve.errors import InvalidInput, Overflow
from tests.core.operators.harness.checks import CHECKS
from tests.core.operators.harness.subject import Subject
from tests.support import answer, evaluate, prox

PAGE = (Path(__file__).parents[4] / "docs" / "divergences.md").read_text()
DOCUMENTED = dict(re.findall(r"^\| `(\w+)`.* \| `(\{.*\})`", PAGE, re.MULTILINE))


def op(name, **parameters):
    return {"operator": name, **parameters}


def _mean(a, b, share):
    """a^share b^(1 - share), as a variable under it and its constraint."""
    mean = cp.Variable(a.shape)
    return mean, cp.PowCone3D(a, b, mean, share)


def _divergence(name, q, p):
    """Its terms and constraints in cvxpy's own atoms."""
    if name in ("Hellinger", "Ialpha"):
        mean, cone = _mean(p, q, 0.5 if name == "Hellinger" else 0.25)
        return (p + q - 2 * mean if name == "Hellinger" else -mean), [cone]
    bound = cp.Variable(p.shape)
    return {
        "Kullback": (cp.rel_entr(p, q), []),
        "Jeffrey": (cp.rel_entr(p, q) + cp.rel_entr(q, p), []),
        "ChiSquare": (bound, [p >= 0, cp.PowCone3D(bound, q, p - q, 1 / 2)]),
        "Renyi": (bound, [p >= 0, cp.PowCone3D(bound, q, p, 1 / 3)]),
        "AbsDiff": (cp.abs(p - q), [p >= 0]),
        "PersSquare": (bound, [cp.PowCone3D(bound, q, p, 1 / 2)]),
        "PersHuber": (
            bound + 1.5 * cp.abs(p - (inner := cp.Variable(p.shape))),
            [cp.PowCone3D(2 * bound, q, inner, 1 / 2)],
        ),
        "PersVapnik": (cp.pos(cp.abs(p) - 0.5 * q), []),
        "PersSqrt": (-bound, [cp.SOC(q, cp.vstack([p, bound]))]),
    }[name]


def test_the_page_lists_every_divergence():
    assert len(DOCUMENTED) == 11


@pytest.mark.parametrize("name", DOCUMENTED)
def test_each_documented_divergence_is_the_one_named(name):
    v = np.array([[1.0, 3.0, -1.0, -2.0, 2.0, -0.2], [2.0, 0.5, -1.0, 3.0, -1.5, 0.9]])
    x = cp.Variable(v.shape)
    terms, constraints = _divergence(name, x[0], x[1])
    objective = cp.sum(terms) + cp.sum_squares(x - v) / 1.4
    problem = cp.Problem(cp.Minimize(objective), [x[0] >= 0, *constraints])
    problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10)
    function = op("perspective", function=json.loads(DOCUMENTED[name]))
    reply = prox("along", v, function=function, axis=0, step=0.7)
    assert reply.get("converged", True)
    np.testing.assert_allclose(reply["x"], x.value, atol=1e-4)
    assert reply["envelope"] == pytest.approx(problem.value, abs=1e-6)
    assert evaluate("along", reply["x"], function=function, axis=0) == pytest.approx(reply["value"])


@pytest.mark.parametrize("size", [1e-300, 1.0, 1e300])
def test_two_perspectives_that_have_methods_of_their_own(size):
    v = size * np.random.default_rng(0).standard_normal((40, 3))
    fields = {"step": 0.7 * size, "batch": True, "direction": np.roll(v / size, 1)}
    mine = prox("perspective", v, function=op("l2_ball"), **fields)
    cone = prox("second_order_cone", v, **fields)
    np.testing.assert_allclose(mine["x"], cone["x"], atol=1e-13 * size)
    np.testing.assert_allclose(mine["derivative"], cone["derivative"], atol=1e-10)
    del fields["direction"]
    mine = prox("perspective", v[:, :2], function=op("entropy"), **fields)
    direct = prox("relative_entropy", v[:, 1::-1], **fields)
    np.testing.assert_allclose(mine["x"], direct["x"][:, ::-1], atol=1e-12 * size)


@pytest.mark.parametrize(
    ("g", "y", "limit"),
    [
        (op("l2_squared"), [0, 0], 0),
        (op("l2_squared"), [1e-300, 0], np.inf),
        (op("huber", delta=2), [3, -1], 8),
        (op("entropy"), [1, 0], np.inf),
        (op("power", p=1.000001), [1, 0], np.inf),
        (op("neg_log"), [2, 0], 0),
        (op("neg_log"), [2, -1], np.inf),
        (op("poisson", counts=3), [2, 1], 3),
        (op("exp"), [-1, 0], 0),
        (op("log_sum_exp"), [1, 4], 4),
        (op("scalar", expression="2*x - x^0.99", lower=0), [1, 2], 6),
        (op("l2_ball"), [1e-9, 0], np.inf),
        (op("halfspace", a=[1, 1], b=-5), [1, -1], 0),
    ],
)
def test_at_a_scale_of_zero_it_is_the_limit(g, y, limit):
    assert evaluate("perspective", [0, *y], function=g) == pytest.approx(limit, rel=1e-9, abs=0)
    assert evaluate("perspective", [-1e-300, *y], function=g) == np.inf


def test_a_small_scale_neither_overflows_nor_leaves_the_domain():
    assert evaluate("perspective", [1e-200, 1], function=op("l2_squared")) == pytest.approx(5e199)
    assert evaluate("perspective", [3, 3 * 0.1], function=op("box", upper=0.1)) == 0


def test_the_derivative_where_the_prox_of_g_barely_moves():
    # s is about 1e75, and moves by 1e-75 for each unit of the height.
    reply = prox("perspective", [-1e150, 1e150], function=op("l2_squared"), direction=[1, 0])
    assert reply["x"][0] == pytest.approx(0.5**0.5 * 1e75, rel=1e-9)
    assert abs(reply["derivative"][0]) < 1e-70


@pytest.mark.parametrize(
    "g",
    [op("simplex"), op("quadratic", A=[[2, 1], [1, 2]], b=[1, 0]), op("l2"), op("neg_log")],
    ids=lambda g: g["operator"],
)
def test_the_laws_with_other_kinds_of_g(g):
    subject = Subject(REGISTRY["perspective"], {"v": [1.0, 3.0, -2.0], "function": g})
    for check in ("derivative_matches_differences", "conic_form_gives_the_prox"):
        CHECKS[check](subject)


def test_the_derivative_by_a_tiny_step_beside_a_bound():
    # For y log(y / s) at (1, 2), the gradient is (-2, 1 + log 2). The last entry is held at 0.
    fields = {"function": op("entropy"), "step": 1e-40, "direction": [1, 1, 1]}
    rate = prox("perspective", [1, 2, -3], **fields)["step_derivative"]
    assert rate == pytest.approx(1 - np.log(2), rel=1e-9)


def test_in_a_composite_problem():
    # The square-root lasso's loss: the least norm(y)^2 / (2 s) + s / 2 is norm(y), at s = norm(y).
    bounds = {"lower": [-np.inf, 3, 4], "upper": [np.inf, 3, 4]}
    functions = op("perspective", function=op("l2_squared")), op("linear", a=[0.5, 0, 0])
    terms = [{"function": f} for f in (*functions, op("box", **bounds))]
    reply = answer("/solve/composite", {"terms": terms, "shape": [3]})
    assert reply["converged"]
    np.testing.assert_allclose([*reply["x"], reply["objective"]], [5, 3, 4, 5], atol=1e-3)


def test_refusals():
    with pytest.raises(InvalidInput, match="must be convex"):
        prox("perspective", [1, 2], function=op("l0"))
    with pytest.raises(InvalidInput, match="along"):
        prox("perspective", [[1, 2], [3, 4]], function=op("huber"))
    with pytest.raises(Overflow):
        prox("perspective", [1, 2], function=op("inverse_power"), step=1e250)
