import numpy as np
import pytest

from tests.support import prox

ANGLES = np.linspace(0, 2 * np.pi, 8000, endpoint=False)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


@pytest.mark.parametrize(("name", "p"), [("l1_sphere", 1), ("l2_sphere", 2)])
@pytest.mark.parametrize("v", [[0, 0], [0.5, 0], [-0.3, 0.6], [5, 0], [3, -2], [-2, 0]])
def test_against_a_walk_around_the_sphere(name, p, v):
    sphere = 2 * CIRCLE / np.linalg.norm(CIRCLE, p, axis=1, keepdims=True)
    distances = np.linalg.norm(sphere - v, axis=1)
    nearest = sphere[distances <= distances.min() + 1e-12]
    reply = prox(name, v, radius=2)
    assert np.linalg.norm(nearest - reply["x"], axis=1).min() < 2e-3
    assert reply["unique"] == (np.ptp(nearest, axis=0).max() < 0.1)


def test_ties_go_to_the_first_and_positive():
    assert prox("l2_sphere", np.zeros((2, 2)))["x"].tolist() == [[1, 0], [0, 0]]
    assert prox("l1_sphere", [-0.0, 0.0])["x"].tolist() == [0.5, 0.5]


@pytest.mark.parametrize("name", ["l1_sphere", "l2_sphere"])
def test_a_radius_of_zero_leaves_one_point(name):
    reply = prox(name, [[0, 0], [1, 0]], radius=0, batch=True)
    assert not reply["x"].any()
    assert all(reply["unique"])


def test_the_smallest_point_has_a_direction():
    x = prox("l2_sphere", [5e-324, -5e-324], radius=1e300)["x"]
    np.testing.assert_allclose(x, 1e300 * np.sqrt(0.5) * np.array([1, -1]), rtol=1e-15)
