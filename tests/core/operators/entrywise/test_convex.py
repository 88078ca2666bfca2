import cvxpy as cp
import numpy as np
import pytest

from proxserve.core.function import REGISTRY, Trait, parse_function
from proxserve.errors import InvalidInput
from tests.support import agrees_with_cvxpy, evaluate, prox

V = np.array([-3.1, -0.6, 0.0, 0.2, 0.9, 1.4, 4.0])
LABELS = np.array([1, -1, 1, 2.5, 0, -0.4, 1])
COUNTS = np.array([2, 0, 1, 0.5, 0, 3, 0])

CONVEX = [
    ("l1", {}, cp.abs),
    ("l2_squared", {}, lambda x: cp.abs(x) ** 2 / 2),
    ("elastic_net", {"l1": 0.6, "l2": 2}, lambda x: 0.6 * cp.abs(x) + cp.abs(x) ** 2),
    ("linear_nonneg", {"a": LABELS}, lambda x: cp.multiply(LABELS, x)),
    ("cube_nonneg", {}, lambda x: cp.power(x, 3)),
    ("neg_log", {}, lambda x: -cp.log(x)),
    *(("power", {"p": p}, lambda x, p=p: cp.abs(x) ** p) for p in (1, 1.25, 2, 3.5)),
    ("huber", {"delta": 0.7}, lambda x: cp.huber(x, 0.7) / 2),
    ("pinball", {"quantile": 0.8}, lambda x: cp.maximum(0.8 * x, -0.2 * x)),
    ("positive_part", {}, cp.pos),
    ("deadzone", {"epsilon": 0.5}, lambda x: cp.pos(cp.abs(x) - 0.5)),
    ("hinge", {"labels": LABELS}, lambda x: cp.pos(1 - cp.multiply(LABELS, x))),
    ("squared_hinge", {"labels": LABELS}, lambda x: cp.pos(1 - cp.multiply(LABELS, x)) ** 2),
    ("logistic", {"labels": LABELS}, lambda x: cp.logistic(-cp.multiply(LABELS, x))),
    (
        "poisson",
        {"counts": COUNTS},
        lambda x: cp.sum(x) - COUNTS[COUNTS > 0] @ cp.log(x[COUNTS > 0]),
    ),
    ("exp", {}, cp.exp),
    ("entropy", {}, lambda x: -cp.entr(x)),
    ("inverse_power", {"p": 1.5}, lambda x: cp.power(x, -1.5)),
]


@pytest.mark.parametrize(("name", "parameters", "entries"), CONVEX)
def test_agrees_with_cvxpy(name, parameters, entries):
    def definition(x):
        return cp.sum(entries(x)), [x >= 0] if name in ("linear_nonneg", "poisson") else []

    agrees_with_cvxpy(name, definition, V, **parameters)


@pytest.mark.parametrize(("name", "parameters", "entries"), CONVEX[:3])
def test_complex_points_agree_with_cvxpy(name, parameters, entries):
    agrees_with_cvxpy(name, lambda x: cp.sum(entries(x)), V + 1j * LABELS * V[::-1], **parameters)


@pytest.mark.parametrize(
    ("name", "parameters", "v"),
    [
        *((name, parameters, V + 0.013) for name, parameters, _ in CONVEX),
        *((name, parameters, V + 1j * V[::-1]) for name, parameters, _ in CONVEX[:3]),
    ],
)
def test_derivative_matches_differences_with_some_weights_zero(name, parameters, v):
    request = {"step": 0.7, "weight": [0, 1, 2, 0, 0.5, 1, 3], **parameters}
    d = np.cos(v)
    ahead, behind = (prox(name, v + h * d, **request)["x"] for h in (1e-7, -1e-7))
    derivative = prox(name, v, direction=d, **request)["derivative"]
    np.testing.assert_allclose(derivative, (ahead - behind) / 2e-7, atol=1e-6)


@pytest.mark.parametrize(
    "description",
    [
        *({"operator": name} for name in ("l2_squared", "huber", "neg_log", "exp", "cauchy")),
        *({"operator": name, "labels": -0.7} for name in ("squared_hinge", "logistic")),
        *({"operator": name, "p": 2.5} for name in ("power", "inverse_power")),
        {"operator": "poisson", "counts": 3},
        {"operator": "scalar", "expression": "log(1 + exp(x)) + sqrt(1 + x^2) + log(cosh(x))"},
    ],
    ids=lambda description: description["operator"],
)
def test_gradient_and_hessian_match_differences(description):
    f = parse_function(description | {"weight": 1.5})
    assert Trait.SMOOTH in f.traits
    x = np.array([[0.3], [2.2], [-1.7 if Trait.FINITE in f.traits else 5.0]])
    slope = (f.value(x + 1e-6) - f.value(x - 1e-6)) / 2e-6
    np.testing.assert_allclose(f.gradient(x).ravel(), slope, rtol=1e-6)
    curvature = (f.gradient(x.T + 1e-6) - f.gradient(x.T - 1e-6)) / 2e-6
    np.testing.assert_allclose(f.hessian(x.T)(np.ones((1, 3))), curvature, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "description",
    [
        {"operator": "neg_log", "weight": [1, 0]},
        {"operator": "poisson", "counts": [1, 0]},
        {"operator": "power", "p": 1.5},
    ],
)
def test_smoothness_depends_on_the_parameters(description):
    assert Trait.SMOOTH not in parse_function(description).traits


@pytest.mark.parametrize("name", ["neg_log", "inverse_power", "entropy", "cube_nonneg"])
def test_a_weight_of_zero_keeps_the_domain(name):
    reply = prox(name, [-2.0, 3.0], weight=0)
    assert (reply["x"].tolist(), reply["value"], reply["envelope"]) == ([0, 3], 0, 2)
    assert evaluate(name, [-1.0, 3.0], weight=[0, 1]) == np.inf


def test_a_weight_of_zero_hides_overflow():
    assert evaluate("exp", [1e300, 0.0], weight=[0, 2]) == 2


@pytest.mark.parametrize(
    ("name", "parameters"), [("l1", {}), ("huber", {"delta": 0.7}), ("scad", {"threshold": 0.5})]
)
def test_the_compiled_pass_equals_the_general_one(name, parameters, monkeypatch):
    v = 2 * np.random.default_rng(0).standard_normal((3, 37))
    request = {"step": 0.9, "batch": True, **parameters}
    compiled = prox(name, v, weight=1.3, **request)
    monkeypatch.setattr(REGISTRY[name], "passes", {})
    general = prox(name, v, weight=1.3, **request)
    for figure in ("x", "value", "envelope"):
        np.testing.assert_allclose(compiled[figure], general[figure], rtol=1e-14)
    assert not np.signbit(compiled["x"][compiled["x"] == 0]).any()


@pytest.mark.parametrize(
    ("name", "fields", "path"),
    [
        ("l1", {"weight": [1, -1]}, ("weight", 1)),
        ("l1", {"weight": [1, 1, 1]}, ("weight",)),
        ("huber", {"delta": 0}, ("delta",)),
        ("huber", {"v": [1j, 2]}, ("v",)),
        ("elastic_net", {"l2": -1}, ("l2",)),
        ("pinball", {"quantile": 1.5}, ("quantile",)),
        ("deadzone", {}, ("epsilon",)),
        ("poisson", {"counts": [-1, 1]}, ("counts", 0)),
        ("power", {"p": 0}, ("p",)),
        ("power", {"p": 1e300}, ("p",)),
        ("power", {"p": 0.5, "direction": [1, 1]}, ("direction",)),
        ("inverse_power", {"p": -1}, ("p",)),
        ("scad", {"a": 1}, ("a",)),
        ("mcp", {"gamma": 0}, ("gamma",)),
        ("log_sum", {"epsilon": 0}, ("epsilon",)),
        ("capped_l1", {"cap": -1}, ("cap",)),
        ("cauchy", {"scale": 0}, ("scale",)),
    ],
)
def test_bad_parameters_are_named(name, fields, path):
    with pytest.raises(InvalidInput) as refusal:
        prox(name, **{"v": [1.0, 2.0]} | fields)
    assert refusal.value.path == path
