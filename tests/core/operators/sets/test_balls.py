import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest

from proxserve.errors import InvalidInput
from tests.support import agrees_with_cvxpy, evaluate, prox

V = np.array([3.0, -2.0, 0.0, 0.5, -2.0])
CENTER = np.array([1.0, 0.0, -1.0, 0.5, 2.0])


@pytest.mark.parametrize("radius", [2.0, 50.0])
def test_agree_with_cvxpy(radius):
    for name, p in (("l1_ball", 1), ("l2_ball", 2)):
        agrees_with_cvxpy(
            name, lambda x, p=p: [cp.norm(x - CENTER, p) <= radius], V, radius=radius, center=CENTER
        )
    agrees_with_cvxpy(
        "group_l1_ball",
        lambda x: [cp.norm(x[:2]) + cp.abs(x[2]) + cp.norm(x[3:]) <= radius],
        V,
        radius=radius,
        groups=[7, 7, -1, 3, 3],
    )


@pytest.mark.parametrize("p", [1, 1.25, 2, 3, 8, np.inf])
def test_lp_ball_agrees_with_cvxpy(p):
    agrees_with_cvxpy("lp_ball", lambda x: [cp.norm(x, p) <= 1.5], V, p=p, radius=1.5)


def test_complex_l2_ball():
    x = prox("l2_ball", np.array([1 + 4j, 4 + 1j]), center=np.array([1 + 1j, 1j]))["x"]
    np.testing.assert_allclose(x, [1 + 1.6j, 0.8 + 1j])
    with pytest.raises(InvalidInput, match="must be complex"):
        prox("l2_ball", [1.0], center=np.array(1j))


@pytest.mark.parametrize("name", ["l1_ball", "l2_ball"])
def test_a_point_inside_is_not_rounded_by_the_center(name):
    assert prox(name, [1e-20, 0.1], center=0.3)["x"].tolist() == [1e-20, 0.1]


@pytest.mark.parametrize("name", ["l1_ball", "l2_ball"])
def test_a_remote_ball_is_no_larger(name):
    nearest = prox(name, [1e12 + 0.7, 1e12 - 0.9], center=1e12)["x"]
    assert evaluate(name, nearest, center=1e12) == 0
    assert evaluate(name, [1e12 + 1.1, 1e12], center=1e12) == np.inf


@pytest.mark.parametrize(
    ("size", "radius"), [(4e307, 1.0), (1e200, 1e-200), (1e-300, 1e-301), (2.0**-1060, 2.0**-1062)]
)
def test_balls_far_smaller_or_larger_than_one(size, radius):
    v = size * np.array([3.0, -4.0])
    x = prox("l2_ball", v, radius=radius)["x"]
    np.testing.assert_allclose(x, radius * np.array([0.6, -0.8]), rtol=1e-15, atol=5e-324)
    assert prox("l1_ball", v, radius=radius)["x"].tolist() == [0, -radius]


@pytest.mark.parametrize("p", [1 + 1e-9, 1.01, 1.5, 2.5, 40, 1e4, 1e12])
@pytest.mark.parametrize("distance", [1e-12, 1e-3, 1, 1e6])
@pytest.mark.parametrize("radius", [1e-200, 1, 1e200])
def test_lp_ball_undoes_a_step_along_the_normal(p, distance, radius):
    with mp.workdps(50):
        sizes = [mp.mpf(size) for size in (1, 1 - 1 / p, 0.3, 1e-9, 0)]
        norm = sum(size**p for size in sizes) ** (1 / mp.mpf(p))
        x = np.array([float(size / norm) for size in sizes])
        v = np.array([float(size / norm + distance * size ** (mp.mpf(p) - 1)) for size in sizes])
    found = prox("lp_ball", -radius * v, p=p, radius=radius)["x"]
    np.testing.assert_allclose(found / radius, -x, rtol=0, atol=1e-14 * v.max())
    assert evaluate("lp_ball", found, p=p, radius=radius) == 0


@pytest.mark.parametrize("p", [1.5, 4])
def test_lp_ball_from_afar_meets_hoelders_equality(p):
    x = np.sign(V) * np.abs(V) ** (1 / (p - 1))
    found = prox("lp_ball", 1e200 * V, p=p, radius=1e-200)["x"]
    np.testing.assert_allclose(found * 1e200, x / np.linalg.norm(x, p), rtol=1e-14)


@pytest.mark.parametrize("p", [1.2, 3.5])
def test_lp_ball_derivative_with_a_zero_entry_and_a_point_inside(p):
    v, d = np.stack([V, V / 100]), np.stack([CENTER, CENTER])
    ahead, behind = (prox("lp_ball", v + h * d, p=p, batch=True)["x"] for h in (1e-6, -1e-6))
    derivative = prox("lp_ball", v, p=p, batch=True, direction=d)["derivative"]
    np.testing.assert_allclose(derivative, (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "fields", "path"),
    [
        ("l1_ball", {"radius": -1}, ("radius",)),
        ("l2_ball", {"center": [1, 2]}, ("center",)),
        ("lp_ball", {"p": 0.5}, ("p",)),
        ("lp_ball", {"p": True}, ("p",)),
        ("lp_ball", {"p": "3"}, ("p",)),
        ("group_l1_ball", {}, ("groups",)),
    ],
)
def test_bad_input(name, fields, path):
    with pytest.raises(InvalidInput) as caught:
        prox(name, V, **fields)
    assert caught.value.path == path
