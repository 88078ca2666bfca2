import cvxpy as cp
import numpy as np
import pytest

from proxserve.core.operators.rules.radial import Radial
from proxserve.errors import InvalidInput
from tests.core.operators.harness.checks import CHECKS
from tests.core.operators.harness.subject import Subject
from tests.support import agrees_with_cvxpy, prox

V = np.array([[3.0, -2.0], [0.0, 0.0], [0.3, 0.4]])


def test_agrees_with_cvxpy():
    huber, ball = {"operator": "huber", "delta": 0.8}, {"operator": "linf_ball", "radius": 0.6}
    agrees_with_cvxpy("radial", lambda x: cp.huber(cp.norm(x, "fro"), 0.8) / 2, V, function=huber)
    agrees_with_cvxpy("radial", lambda x: [cp.norm(x, axis=1) <= 0.6], V, function=ball, axis=1)
    weighted = {"operator": "l1", "weight": [0.5, 3.0]}
    agrees_with_cvxpy(
        "radial", lambda x: cp.norm(x, axis=0) @ [0.5, 3.0], V, function=weighted, axis=0
    )


@pytest.mark.parametrize("step", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("v", [[0.3, 0.4], [1.2, -0.9], [-3.0, 3.0]])
def test_group_mcp_against_a_grid(v, step):
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 401)] * 2), axis=-1)
    lengths = np.minimum(np.linalg.norm(grid, axis=-1), 3)
    objective = lengths - lengths**2 / 6 + ((grid - v) ** 2).sum(axis=-1) / (2 * step)
    reply = prox("radial", v, step=step, function={"operator": "mcp"})
    assert objective.min() - 2e-3 <= reply["envelope"] <= objective.min() + 1e-12


def test_a_group_of_zeros_grows_in_its_first_entry():
    circle = {"operator": "binary", "low": -5, "high": 5}
    reply = prox("radial", [0.3, 0, 0, -0.4], groups=[0, 1, 1, 0], function=circle)
    np.testing.assert_allclose(reply["x"], [3, 5, 0, -4])
    assert not reply["unique"]


@pytest.mark.parametrize(
    "fields",
    [
        {"function": {"operator": "linf_ball", "radius": 0.7}, "axis": 1},
        {"function": {"operator": "l0"}, "axis": 0},
        {"function": {"operator": "l2_squared"}},
    ],
)
def test_passes_the_harness_with_other_functions(fields):
    subject = Subject(Radial, {"v": V, **fields})
    for check in CHECKS.values():
        check(subject)


@pytest.mark.parametrize(
    ("function", "cause"), [("l2", "a sum over entries"), ("nonnegative", "even")]
)
def test_refuses_a_function_that_breaks_the_hypothesis(function, cause):
    with pytest.raises(InvalidInput, match=cause) as caught:
        prox("radial", V, function={"operator": function})
    assert caught.value.path == ("function",)
