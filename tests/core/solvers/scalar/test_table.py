"""Many entries at once: the table is as accurate as the search, and leaves it little to do."""

import mpmath as mp
import numpy as np
import pytest

from proxserve.core.solvers.scalar.search import Search
from tests.skips import excused
from tests.support import calls_of, evaluate, prox

pytestmark = pytest.mark.skipif(
    np.finfo(np.longdouble).maxexp <= 1024,
    reason=excused("this platform has no extended precision"),
)

COUNT = 40_000
V = 3 * np.random.default_rng(0).standard_normal(COUNT)
STEPS = np.random.default_rng(1).uniform(0.1, 3, COUNT)


def ulps(x, expected):
    return np.abs(x - expected) / np.spacing(np.abs(expected))


@pytest.mark.parametrize(
    ("expression", "v", "fields"),
    [
        ("cosh(x) + abs(x - 1)", V, {"step": STEPS, "weight": 0.3}),
        ("x*log(x) + abs(3*x - 1)", V, {"lower": 0}),
        ("max(x^2, exp(x), 1 - 2*x)", V, {}),
        ("abs(x)^1.5", V, {"lower": -1, "upper": 2.5}),
        ("-log(x)", 1e6 * V, {"lower": 0}),
        ("sqrt(1 + x^2)", 1e-8 * V, {"step": 1e4}),
        ("x^2", np.rint(V), {}),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_the_table_settles_nearly_all_as_the_search_would(monkeypatch, expression, v, fields):
    searches = calls_of(monkeypatch, Search, "solve")
    reply = prox("scalar", v, expression=expression, **fields)
    assert reply["converged"]
    assert sum(len(found.x) for found in searches) < COUNT / 25
    few = {name: field[:3000] if np.ndim(field) else field for name, field in fields.items()}
    errors = ulps(reply["x"][:3000], prox("scalar", v[:3000], expression=expression, **few)["x"])
    assert errors.max() <= 1
    assert errors.mean() < 0.02
    own = {name: field for name, field in fields.items() if name != "step"}
    value = evaluate("scalar", reply["x"], expression=expression, **own)
    assert reply["value"] == pytest.approx(value, rel=1e-14)


def test_an_answer_that_cancels_keeps_its_digits():
    """Near v = -t, x is a small difference of v and t f'(x), where t is no float64."""
    v = -0.1 * 7 + 0.01 * V
    x = prox("scalar", v, expression="cosh(x) + abs(x - 1)", step=0.1, weight=7)["x"]
    t = mp.fmul(0.1, 7, exact=True)
    with mp.workdps(30):
        for one, found in zip(v[:60], x, strict=False):
            root = mp.findroot(lambda y, one=one: y - one + t * (mp.sinh(y) - 1), found)
            assert abs(found - root) <= np.spacing(abs(found)) + 1e-19


def test_a_kink_that_the_survey_missed_is_not_smoothed_over():
    """It finds only a few zeros of the sine. x is the kink wherever v - 3 kink is within 1."""
    kinks, offsets = np.resize(np.pi * np.arange(20, 24), 2**14), 8 * np.tanh(V[: 2**14])
    v = 3 * kinks + offsets
    x = prox("scalar", v, expression="x^2 + abs(sin(x))")["x"]
    is_held = np.abs(offsets) < 1
    np.testing.assert_allclose(x[is_held], kinks[is_held], rtol=3e-16)
    pull = 3 * x + np.sign(np.sin(x)) * np.cos(x)
    np.testing.assert_allclose(pull[~is_held], v[~is_held], rtol=1e-15)


def test_each_entry_keeps_its_own_bounds_weight_and_scale():
    v, weight = V.copy(), np.resize([1.0, 0.0, 1e-200, 1e200], COUNT)
    v[:400] *= np.logspace(-150, 140, 400)
    upper = np.resize([np.inf, 0.5, 2.0], COUNT)
    reply = prox("scalar", v, expression="x^2", weight=weight, upper=upper)
    x = np.minimum(v / (1 + 2 * weight), upper)
    assert reply["converged"]
    np.testing.assert_allclose(reply["x"], x, rtol=5e-16)
    assert reply["value"] == pytest.approx((weight * x * x).sum(), rel=1e-13)


def test_cancellation_is_no_more_vouched_for_than_in_the_search():
    formula = "x*log(x + sqrt(1 + x^2)) - sqrt(1 + x^2)"
    assert not prox("scalar", V[:16_384] - 2e6, expression=formula, step=1e4)["converged"]
