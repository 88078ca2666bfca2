"""What a request's `step` may be, and what its reply then holds."""

import numpy as np
import pytest

from proxserve.errors import InvalidInput, Overflow
from proxserve.schemas.catalogue import catalogue
from tests.support import answer, prox

MATRIX = np.array([[3.0, 1.0], [0.5, -2.0]])


@pytest.mark.parametrize(
    ("name", "fields", "path", "cause"),
    [
        ("l1", {"step": [1.0, 0.0]}, ("step", 1), "above 0"),
        ("l1", {"step": [1.0, np.inf]}, ("step", 1), "finite"),
        ("l1", {"step": np.array([1.0, 1j])}, ("step",), "real"),
        ("l1", {"step": [1.0, 1.0, 1.0]}, ("step",), "does not fit"),
        ("l1", {"step": []}, ("step",), "at least one"),
        ("rank", {"step": [1.0, 2.0]}, ("step",), "not convex"),
        ("nuclear", {"step": [1.0, 2.0], "direction": MATRIX}, ("direction",), "unequal steps"),
    ],
)
def test_a_bad_step_is_named(name, fields, path, cause):
    with pytest.raises(InvalidInput, match=cause) as refusal:
        prox(name, MATRIX, **fields)
    assert refusal.value.path == path


def test_steps_that_leave_the_range_are_refused():
    with pytest.raises(Overflow):
        prox("l2", [1.0, 2.0], step=[1e300, 1.0], weight=1e10)
    cone = {"operator": "halfspace", "a": [1.0, 2.0], "b": 0.0}
    with pytest.raises(Overflow):  # v / step underflows in one entry, which would then stay put
        prox("dual_cone", [2e-151, -2e-151], step=[1e268, 1e-7], function=cone)


def test_equal_steps_are_one_step():
    for name in ("rank", "nuclear"):
        asks = {"direction": MATRIX} if name == "nuclear" else {}
        one, equal = (prox(name, MATRIX, step=step, **asks) for step in (0.5, np.full((2, 2), 0.5)))
        np.testing.assert_equal(equal, one)


def test_distance_is_euclidean_and_the_envelope_is_weighted():
    # x = v - steps a (a.v - b) / sum(steps a^2) = (2, 2) - (1, 3).
    request = {"v": [2.0, 2.0], "a": 1.0, "b": 0.0, "step": [1.0, 3.0], "direction": [1.0, 0.0]}
    reply = answer("/project/hyperplane", request)
    assert reply["x"] == pytest.approx([1, -1])
    assert reply["distance"] == pytest.approx(10**0.5)
    assert reply["derivative"] == pytest.approx([0.75, -0.75])
    assert "step_derivative" not in reply
    assert answer("/prox/hyperplane", request)["envelope"] == pytest.approx(1 / 2 + 9 / 6)


def test_a_batch_of_numbers_takes_a_step_for_each():
    reply = prox("l2", [3.0, 3.0], step=[1.0, 2.0], batch=True)
    assert reply["x"] == pytest.approx([2, 1])
    assert reply["envelope"] == pytest.approx([2.5, 2])


def test_multipliers_are_those_of_the_weighted_problem():
    v, steps, A = np.array([2.0, 1.0, -1.0]), np.array([1.0, 4.0, 0.5]), np.ones((1, 3))
    request = {"A": A, "b": [1.0], "lower": 0.0, "upper": 1.7e308, "step": steps}
    reply = prox("polyhedron", v, **request)
    moved = v - steps * (reply["multipliers"]["equality"] @ A)
    assert reply["x"] == pytest.approx(np.maximum(moved, 0))


def test_an_iteration_keeps_to_the_operators_own_limit():
    reply = prox("tv2d", MATRIX, step=[1.0, 2.0], max_iterations=1)
    assert (reply["converged"], reply["stopped"]) == (False, "max_iterations")


def test_step_derivative_with_weights_for_each_point_and_a_tiny_step():
    v, weight = [[3.0, -1e200], [0.0, 0.0], [1e-30, 2.0]], [[1.0], [2.0], [3.0]]
    reply = prox("l1", v, weight=weight, step=1e-25, batch=True, direction=[[1.0, 3.0]] * 3)
    assert reply["step_derivative"] == pytest.approx([2, 0, -9], rel=1e-11)


def test_the_catalogue_says_how_each_takes_an_array():
    marks = {"array_step", "direct_array_step"}
    able = {entry["name"]: marks & set(entry["capabilities"]) for entry in catalogue()}
    assert able["l1"] == able["l0_ball"] == able["polyhedron"] == able["add_linear"] == marks
    assert able["nuclear"] == able["sum"] == {"array_step"}
    assert able["rank"] == set()
