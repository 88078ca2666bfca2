"""The compiled pass beside the same formulas in extended precision, which mpmath checks."""

import numpy as np
import pytest

from proxserve.core.function import REGISTRY, build
from proxserve.core.operators.entrywise.base import Entrywise
from tests.core.operators.entrywise.reference import DEFINITIONS, random_request
from tests.core.operators.entrywise.test_scales import pytestmark  # noqa: F401
from tests.support import calls_of, prox


def random_batch(name, decades, size=600):
    rng = np.random.default_rng(decades)
    requests = [random_request(name, rng, decades) for _ in range(size)]
    fields = {key: np.array([[request[key]] for request in requests]) for key in requests[0]}
    v, step = fields.pop("v"), fields.pop("step")
    return build(name, **fields), v, step


def assert_as_in_extended_precision(f, v, step):
    with np.errstate(all="ignore"):
        found = f.prox(v, step)
        wide = f.guarded_prox(v.astype(np.result_type(v, np.longdouble)), np.asarray(step))
        np.testing.assert_allclose(found.x, wide.x, rtol=2e-12, atol=1e-320)
        # Next to its kink, a steep loss changes entirely with the last digit of x.
        value = f.value(found.x) if f.name == "squared_hinge" else wide.value()
        np.testing.assert_allclose(found.value(), value, rtol=1e-9, atol=1e-320)
    assert np.all(found.unique == wide.unique)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_at_every_scale_that_it_takes_and_some_that_it_leaves(name):
    for decades in (2, 10, 40, 44):
        assert_as_in_extended_precision(*random_batch(name, decades))


@pytest.mark.parametrize("name", [name for name in DEFINITIONS if REGISTRY[name].takes_any_scale])
def test_a_point_of_any_scale(name):
    f, _, step = random_batch(name, 40)
    assert_as_in_extended_precision(f, random_batch(name, 308)[1], step)


@pytest.mark.parametrize("name", [name for name in DEFINITIONS if "D" in REGISTRY[name].passes])
def test_complex_points(name):
    f, v, step = random_batch(name, 42)
    assert_as_in_extended_precision(f, v * np.exp(1j * np.arange(len(v)))[:, None], step)


@pytest.mark.parametrize("name", DEFINITIONS)
def test_it_leaves_few_ordinary_entries(name):
    for decades in (1, 6):
        f, v, step = random_batch(name, decades)
        assert np.isnan(f.passes["d"](v, step, *vars(f).values())[0]).mean() < 0.01


def test_only_the_entries_that_need_it_are_taken_again(monkeypatch):
    calls = calls_of(monkeypatch, Entrywise, "guarded_prox")
    v = np.ones((3, 50))
    v[0, 7], v[2, 1] = 1e200, 2.0
    reply = prox("l0", v, step=2.0, batch=True)
    assert [call.x.tolist() for call in calls] == [[[1e200], [0.0]]]
    assert (reply["value"].tolist(), reply["unique"]) == ([1, 0, 0], [True, True, False])


def test_the_derivative_covers_the_entries_that_were_taken_again():
    reply = prox("cube_nonneg", [1.0, 4.0, 3e100], step=2 / 3, direction=[1.0, 1.0, 1.0])
    np.testing.assert_allclose(reply["derivative"], 1 / np.sqrt(1 + 8 * np.array([1, 4, 3e100])))
