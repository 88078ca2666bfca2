"""Points long enough to start from a sample or a histogram: optimal, and in few passes."""

import math

import numpy as np
import pytest
from scipy import special

from proxserve.core.numerics.condensing import WORTH_CONDENSING
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.operators.norms.slope import sorted_prox
from tests.support import calls_of, prox

N = WORTH_CONDENSING + 5
NOISE = np.random.default_rng(0).standard_normal((2, N))
POINTS = {
    "normal": NOISE,
    "wide": 1e3 * NOISE,
    "tied": np.round(NOISE),
    "constant": np.full((2, N), 1.5),
    "one outlier": np.where(np.arange(N) == 1, 1e9, NOISE),
}
points = pytest.mark.parametrize("v", POINTS.values(), ids=POINTS)


@points
@pytest.mark.parametrize("step", [1e-3, 1e5])
def test_log_sum_exp_moves_by_its_gradient(v, step):
    reply = prox("log_sum_exp", v, step=step, batch=True)
    x, rounding = reply["x"], 1e-14 * max(np.abs(v).max(), 10)
    assert (np.abs(v - x - step * special.softmax(x, axis=1)) <= rounding * (1 + v - x)).all()
    np.testing.assert_allclose(reply["value"], special.logsumexp(x, axis=1), rtol=1e-14)


@points
@pytest.mark.parametrize(("k", "step"), [(3, 1.0), (N // 3, 1e-9), (N // 3, 0.7), (N - 1, 1e6)])
def test_sum_largest_is_as_by_sorting(v, k, step):
    expected = sorted_prox(v, 1.0 * (np.arange(N) >= N - k), step)
    reply = prox("sum_largest", v, k=k, step=step, batch=True)
    np.testing.assert_allclose(reply["x"], expected.x, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(reply["value"], expected.value(), rtol=1e-11)


@points
@pytest.mark.parametrize(("a", "b"), [(1.0, 1.5), (1.0, N / 3 + 0.1), (NOISE[1], 50.0)])
def test_box_section_has_one_multiplier(v, a, b):
    x = prox("box_section", v, a=a, b=b, lower=0.0, upper=1.0, batch=True)["x"]
    for given, found in zip(v, x, strict=True):
        assert math.fsum(a * found) == pytest.approx(b, rel=1e-11)
        free = np.argmax((found > 0) * (found < 1) * np.abs(a))
        t = ((given - found) / a)[free]
        np.testing.assert_allclose(found, np.clip(given - t * a, 0, 1), atol=1e-11, rtol=0)


@points
@pytest.mark.parametrize(("p", "radius"), [(1.3, 10.0), (3.0, 1.0), (20.0, 2.0)])
def test_lp_ball_moves_along_its_normal(v, p, radius):
    x = prox("lp_ball", v, p=p, radius=radius, batch=True)["x"]
    for given, found in zip(np.abs(v), np.abs(x), strict=True):
        assert math.fsum((found / radius) ** p) == pytest.approx(1, rel=1e-13)
        top = given.argmax()
        moves = (given - found)[top] * (found / found[top]) ** (p - 1)
        np.testing.assert_allclose(found + moves, given, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "fields", "most"),
    [
        ("log_sum_exp", {"step": 1e4}, 1),
        ("lp_ball", {"p": 3.0}, 1),
        ("box_section", {"b": 1.0, "lower": 0.0, "upper": None}, 8),
        ("sum_largest", {"k": N // 10}, 5),
    ],
)
def test_a_close_start_leaves_few_passes(name, fields, most, monkeypatch):
    passes = calls_of(monkeypatch, Sweep, "__call__")
    prox(name, NOISE[0], **fields)
    assert 0 < sum(x.size == N for x, _, _ in passes) <= most
    assert all(is_whole for _, _, is_whole in passes)
