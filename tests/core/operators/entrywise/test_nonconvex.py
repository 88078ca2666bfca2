import numpy as np
import pytest

from tests.core.operators.entrywise.reference import mcp, scad
from tests.support import prox

GRID = np.linspace(0, 30, 6001)
V = np.linspace(-30, 30, 242)
MIXED = np.resize([0.5, 1.0, 3.0], len(V))


@pytest.mark.parametrize(
    ("name", "parameters", "f"),
    [
        ("l0", {}, lambda u: u != 0),
        ("scad", {"threshold": 1.3, "a": 3.7}, np.vectorize(lambda u: scad(u, 1.3, 3.7))),
        ("mcp", {"threshold": 1.3, "gamma": 3}, np.vectorize(lambda u: mcp(u, 1.3, 3))),
        ("log_sum", {"epsilon": 0.4}, lambda u: np.log1p(u / 0.4)),
        ("capped_l1", {"cap": 2}, lambda u: np.minimum(u, 2)),
        ("truncated_quadratic", {"cap": 2}, lambda u: np.minimum(u * u, 2)),
        ("cauchy", {"scale": 0.6}, lambda u: np.log1p((u / 0.6) ** 2)),
        *(("power", {"p": p}, lambda u, p=p: u**p) for p in (0.1, 0.5, 0.95)),
    ],
)
def test_no_point_of_a_grid_does_better(name, parameters, f):
    on_grid, squares = f(GRID), (GRID - np.abs(V)[:, None]) ** 2 / 2
    for step in (0.01, 0.3, 1, 2.7, 3, 3.5, 4.7, 10, 100):
        reply = prox(name, V, step=step, batch=True, **parameters)
        objective = f(np.abs(reply["x"])) + (reply["x"] - V) ** 2 / (2 * step)
        assert (objective <= (on_grid + squares / step).min(axis=1) + 1e-12).all()
        np.testing.assert_allclose(reply["envelope"], objective, rtol=1e-12)


@pytest.mark.parametrize("scale", [1.0, 2.0**-200, 2.0**200])
@pytest.mark.parametrize(
    ("name", "v", "step", "degree", "parameters", "near", "far"),
    [
        ("l0", 3, 4.5, 0, {}, 0, 3),
        ("capped_l1", 3, 2, 1, {"cap": (2, 1)}, 1, 3),
        ("capped_l1", 4, 8, 1, {"cap": (1, 1)}, 0, 4),
        ("truncated_quadratic", 3, 4, 2, {"cap": (1, 2)}, 1 / 3, 3),
        ("mcp", 6, 12, 2, {"threshold": (1, 1)}, 0, 6),
        ("mcp", 3, 3, 2, {"threshold": (1, 1)}, 0, 3),
        ("scad", 6, 9, 2, {"threshold": (1, 1), "a": (3, 0)}, 0, 6),
        ("scad", 3.5, 3, 2, {"threshold": (1, 1), "a": (3, 0)}, 0.5, 3.5),
        ("scad", 3, 2, 2, {"threshold": (1, 1), "a": (3, 0)}, 1, 3),
        ("power", 6, 8, 0.5, {"p": (0.5, 0)}, 0, 4),
    ],
)
def test_an_exact_tie_is_reported_and_its_neighbours_are_not(
    name, v, step, degree, parameters, near, far, scale
):
    """Scaling v, with each parameter to its given power, scales f to the power `degree`."""
    tie = -v * scale
    scaled = {key: number * scale**power for key, (number, power) in parameters.items()}
    points = [np.nextafter(tie, 0), tie, np.nextafter(tie, -np.inf)]
    reply = prox(name, points, step=step * scale ** (2 - degree), batch=True, **scaled)
    assert reply["unique"] == [True, False, True]
    np.testing.assert_allclose(reply["x"] / scale, [-near, -near, -far], rtol=1e-14)


def test_complex_hard_thresholding():
    reply = prox("l0", [1 + 1j, 1 - 1.01j, 0.5j], batch=True)
    assert reply["x"].tolist() == [0, 1 - 1.01j, 0]
    assert reply["unique"] == [False, True, True]


@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("l0", {"weight": 0}),
        ("mcp", {"threshold": 0, "step": 9}),
        ("scad", {"threshold": 0, "step": 9}),
        ("capped_l1", {"cap": 0}),
        ("truncated_quadratic", {"cap": 0}),
    ],
)
def test_a_penalty_of_zero_moves_nothing(name, fields):
    reply = prox(name, [0.0, -0.2, 5.0], **fields)
    assert (reply["x"].tolist(), reply["unique"]) == ([0, -0.2, 5], True)


def test_each_entry_may_have_its_own_power():
    apart = [prox("power", [v], p=p)["x"][0] for v, p in zip(V[::7], MIXED[::7], strict=True)]
    np.testing.assert_allclose(prox("power", V[::7], p=MIXED[::7])["x"], apart, rtol=1e-15)
