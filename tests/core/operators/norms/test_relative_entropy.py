import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest

from proxserve.errors import InvalidInput
from tests.support import agrees_with_cvxpy, answer, evaluate, prox


def test_against_the_definition():
    v = 2 * np.random.default_rng(0).standard_normal((2, 3, 2))
    agrees_with_cvxpy(
        "relative_entropy", lambda x: cp.sum(cp.rel_entr(x[0], x[1])), v.reshape(2, -1)
    )
    flat = prox("relative_entropy", v.reshape(2, -1))["x"]
    np.testing.assert_array_equal(prox("relative_entropy", v)["x"], flat.reshape(v.shape))


@mp.workdps(60)
def exact_prox(a, b, t):
    """From p - a + t (1 + log(p / q)) = 0 = q - b - t p / q, by bisection on log(p / q)."""
    a, b, t = map(mp.mpf, (a, b, t))
    if b < 0 and a / t - 1 <= mp.log(-b / t):
        return 0.0, 0.0
    low, high = mp.mpf(-4000), mp.mpf(4000)
    for _ in range(100):
        rho = (low + high) / 2
        r = mp.exp(rho)
        p, q = a - t * (1 + rho), b + t * r
        low, high = (rho, high) if q < 0 or r * q < p else (low, rho)
    return (float(r * q), float(q)) if b >= 0 else (float(p), float(p / r))


@pytest.mark.parametrize("step", [1e-300, 1e-40, 0.7, 1e40, 1e300])
def test_each_entry_is_right_at_every_scale(step):
    generator = np.random.default_rng(1)
    far = 10.0 ** generator.uniform(-300, 300, (2, 30))
    near = step * 10.0 ** generator.uniform(-3, 3, (2, 30))
    v = np.hstack([far, near]) * generator.choice([-1, 1, 1], (2, 60))
    expected = np.transpose([exact_prox(a, b, step) for a, b in v.T])
    x = prox("relative_entropy", v.T, step=step, batch=True)["x"].T
    np.testing.assert_allclose(x, expected, rtol=1e-11, atol=1e-320)


def test_values():
    assert evaluate("relative_entropy", [[0, 0, 2], [0, 5, 1]]) == pytest.approx(2 * np.log(2))
    assert evaluate("relative_entropy", [1e300, 1e-300]) == pytest.approx(1e300 * 600 * np.log(10))
    assert evaluate("relative_entropy", [1, 0]) == evaluate("relative_entropy", [0, -1]) == np.inf


def test_a_q_that_underflows_stays_in_the_domain():
    x = prox("relative_entropy", [1e-200, -1e200], step=1e-300)["x"]
    assert evaluate("relative_entropy", x) < np.inf


def test_the_conjugate_is_a_set_under_an_exponential():
    g = {"operator": "relative_entropy"}
    assert evaluate("conjugate", [2, -np.e - 1e-6], function=g) == 0
    assert evaluate("conjugate", [2, -np.e + 1e-6], function=g) == np.inf


@pytest.mark.parametrize("method", ["auto", "admm"])
def test_in_a_composite_problem(method):
    # With q free on the simplex, p log(p / q) is least at q = p / sum(p).
    p = np.array([1.0, 2.0, 5.0])
    halves = [{"operator": "point", "p": p}, {"operator": "simplex"}]
    terms = [
        {"function": {"operator": "relative_entropy"}},
        {"function": {"operator": "separable_sum", "functions": halves, "sizes": [1, 1]}},
    ]
    reply = answer("/solve/composite", {"terms": terms, "shape": [2, 3], "method": method})
    assert reply["converged"]
    np.testing.assert_allclose(reply["x"], [p, p / 8], atol=1e-4)


def test_the_first_axis_holds_p_and_q():
    with pytest.raises(InvalidInput, match="first axis of 2") as refusal:
        prox("relative_entropy", [1.0, 2.0, 3.0])
    assert refusal.value.path == ("v",)
