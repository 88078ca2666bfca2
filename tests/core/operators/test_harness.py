"""Every registered operator, run from its example and led by its traits: `-k name` runs one."""

import json
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from proxserve.core.function import REGISTRY, Trait
from tests.core.operators.harness.checks import CHECKS
from tests.core.operators.harness.laws import AT_ANY_SCALE
from tests.core.operators.harness.subject import HUGE, TINY, Case, Subject
from tests.support import answer

every_operator = pytest.mark.parametrize("name", sorted(REGISTRY))


@cache
def subject_of(name):
    return Subject(REGISTRY[name], REGISTRY[name].example)


@every_operator
def test_example_works(name):
    operator, subject = REGISTRY[name], subject_of(name)
    assert operator.__doc__
    assert operator.formula
    example = json.loads(json.dumps(operator.example, allow_nan=False))
    reply = answer(f"/prox/{name}", example)
    assert np.all(reply.get("converged", True))
    assert np.any(reply["x"] != example["v"]) or np.any(reply["value"] != 0), "nothing to see"
    if not example.get("batch"):
        moved = np.sum((reply["x"] - example["v"]) ** 2) / (2 * example.get("step", 1.0))
        assert reply["envelope"] == pytest.approx(reply["value"] + moved)
    assert operator.kind != "set" or subject.has(Trait.SET)
    if subject.has(Trait.SET):
        np.testing.assert_allclose(answer(f"/project/{name}", example)["x"], reply["x"], atol=1e-9)


@pytest.mark.parametrize("check", CHECKS)
@every_operator
def test_chosen_points(name, check):
    CHECKS[check](subject_of(name))


@cache
def not_convex(expression):
    request = {"v": [-1.0, 1.5], "expression": expression, "convex": False}
    return Subject(REGISTRY["scalar"], request)


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("expression", ["3*abs(x)/(1 + abs(x))", "x^2/8 + cos(5*x)"])
def test_a_scalar_that_is_not_convex(expression, check):
    CHECKS[check](not_convex(expression))


@every_operator
@settings(max_examples=8, phases=[Phase.generate])
@given(data=st.data())
def test_drawn_points(name, data):
    subject = subject_of(name)
    entries = st.integers(-3, 3).map(float) | st.integers(-5000, 5000).map(lambda n: n / 997)
    v = data.draw(arrays(float, (3, *subject.point.shape), elements=entries))
    scale = data.draw(st.sampled_from([1.0, 30.0, 1e-8, 1e8, TINY, HUGE]))
    step = data.draw(st.sampled_from([0.05, 0.5, 2.0, 30.0]))
    for law in AT_ANY_SCALE:
        law(subject, Case(scale * v, step, extreme=not 1 <= scale <= 30))
