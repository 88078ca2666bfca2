"""Refusals, extreme scales, ties and deep nesting. The expected values are worked by hand."""

import mpmath
import numpy as np
import pytest
from scipy import sparse

from proxserve.core.function import REGISTRY, parse_function
from proxserve.errors import InvalidInput, Overflow
from tests.support import evaluate, prox

L0, L1, L2 = ({"operator": name} for name in ("l0", "l1", "l2"))
BOX = {"operator": "box", "lower": 0.0, "upper": 1.0}
MISFIT = {"operator": "l1", "weight": [1.0, 2.0, 3.0]}


def point(*p):
    return {"operator": "point", "p": list(p)}


@pytest.mark.parametrize(
    ("name", "fields", "path", "words"),
    [
        ("conjugate", {"function": L0}, ("function",), "must be convex"),
        ("epigraph", {"function": L0}, ("function",), "must be convex"),
        ("distance", {"function": L1}, ("function",), "must be a set"),
        ("squared_distance", {"function": L1}, ("function",), "must be a set"),
        ("dual_cone", {"function": BOX}, ("function",), "must be a cone"),
        ("dual_cone", {"function": {"operator": "l0_ball", "k": 1}}, ("function",), "be convex"),
        ("precompose", {"function": L1, "scale": [1, 0]}, ("scale", 1), "must not be 0"),
        ("precompose", {"function": L2, "scale": [1, 2]}, ("scale",), "of one size"),
        ("precompose", {"function": L1, "shift": [1, 2, 3]}, ("shift",), "does not fit"),
        ("dilate", {"function": MISFIT, "factor": 2}, ("function", "weight"), "broadcast"),
        ("add_linear", {"function": L1, "a": [1, 2, 3]}, ("a",), "does not fit"),
        ("tight_frame", {"function": L1, "A": [[1, 1, 1]]}, ("A",), "3 columns"),
        ("tight_frame", {"function": L1, "A": [[0, 0]]}, ("A",), "is zero"),
        ("tight_frame", {"function": L1, "A": np.eye(3, 2)}, ("A",), "more rows"),
        ("tight_frame", {"function": L1, "A": [[1e-99, 0], [0, 2e-99]]}, ("A",), "is off by"),
        ("tight_frame", {"function": L1, "A": [[1, 1e-7], [0, 1]]}, ("A",), "is off by"),
        ("tight_frame", {"function": L1, "A": [1, 1], "b": [1, 2]}, ("b",), "does not fit"),
        ("separable_sum", {"functions": [L1, L1], "sizes": [1, 2]}, ("sizes",), "add up to 3"),
        ("separable_sum", {"functions": [L1], "sizes": [1, 1]}, ("sizes",), "1 functions"),
        ("separable_sum", {"functions": [L1, L1], "sizes": [2, 0]}, ("sizes", 1), "at least 1"),
        ("minimum", {"functions": []}, ("functions",), "at least 1"),
        ("minimum", {"functions": [L1, MISFIT]}, ("functions", 1, "weight"), "broadcast"),
    ],
)
def test_refusals_name_the_field_and_the_cause(name, fields, path, words):
    with pytest.raises(InvalidInput, match=words) as refusal:
        prox(name, [1.0, 2.0], **fields)
    assert refusal.value.path == path


@pytest.mark.parametrize("v", [[1.0], [[1.0, 2.0], [3.0, 4.0]]])
def test_an_epigraph_needs_a_vector(v):
    with pytest.raises(InvalidInput, match="a height") as refusal:
        prox("epigraph", v, function=L1)
    assert refusal.value.path == ("v",)


@pytest.mark.parametrize(
    ("name", "v", "fields"),
    [
        ("precompose", 1e200, {"scale": 1e150}),
        ("precompose", 1.0, {"scale": 1e-170}),
        ("dilate", 1e-200, {"factor": 1e200}),
        ("add_linear", 1.0, {"a": 1e200, "step": 1e200}),
        ("add_quadratic", 1.0, {"mu": 1e200, "step": 1e200}),
    ],
)
def test_what_leaves_the_range_is_refused(name, v, fields):
    with pytest.raises(Overflow):
        prox(name, [v], function=L1, **fields)


@pytest.mark.parametrize(
    ("name", "v", "fields", "x"),
    [
        ("precompose", [3, 3], {"function": L1, "shift": [1e17, -2.5]}, [2, 2.5]),
        ("precompose", [3, -3], {"function": L1, "shift": 1e150, "scale": 2}, [1, -5]),
        ("precompose", [1e-150], {"function": BOX, "shift": 0.5, "scale": 3}, [1e-150]),
        ("of_sum", [1e17], {"function": BOX}, [1]),
        ("add_quadratic", [1e150], {"function": BOX, "mu": 4e150, "center": 0.5}, [0.75]),
        ("envelope", [1e150], {"function": point(1), "step": 1e150}, [2]),
        ("envelope", [1], {"function": point(0), "smoothing": 1e-150}, [1e-150]),
        ("squared_distance", [1], {"function": point(1e150), "step": 1e-150}, [2]),
        ("distance", [1e150], {"function": BOX, "step": 2e150}, [1]),
        ("distance", [0], {"function": point(1e200), "step": 1e-150}, [1e-150]),
        ("minimum", [1e150], {"functions": [point(1), point(2)]}, [2]),
        ("minimum", [2e-170], {"functions": [point(0), point(3e-170)]}, [3e-170]),
    ],
)
def test_no_digits_cancel(name, v, fields, x):
    np.testing.assert_allclose(prox(name, v, **fields)["x"], x, rtol=1e-12)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("size", [1e-200, 1.0, 1e200])
def test_a_frame_of_any_size(form, size):
    g = {"operator": "box", "upper": 2 * size}
    x = prox("tight_frame", [3.0, 1.0], function=g, A=form([[size, size]]))["x"]
    np.testing.assert_allclose(x, [2, 0], atol=1e-15)


def test_a_narrow_envelope_keeps_its_gradient():
    f = parse_function({"operator": "envelope", "function": L2, "smoothing": 1e-30})
    np.testing.assert_allclose(f.gradient(np.array([[3.0, 4.0]])), [[0.6, 0.8]], rtol=1e-11)


def test_rounding_alone_is_forgiven_at_the_edge_of_a_set():
    fields = {"function": {"operator": "nonnegative"}, "scale": 49.0, "shift": -1.0}
    assert 49.0 * (1 / 49) < 1
    assert evaluate("precompose", [1 / 49], **fields) == 0
    assert evaluate("precompose", [1 / 49 - 1e-12, 1e20], **fields) == np.inf


@pytest.mark.parametrize(
    ("name", "v", "fields", "x", "unique"),
    [
        ("minimum", [2], {"functions": [point(3), point(1)]}, [1], False),
        ("minimum", [0], {"functions": [point(-1), point(1)]}, [-1], False),
        ("minimum", [2], {"functions": [point(3), point(1), point(2.5)]}, [2.5], True),
        ("minimum", [2], {"functions": [point(1), BOX]}, [1], True),
        ("minimum", [2], {"functions": [{"operator": "constant", "c": 1.5}, L1]}, [1], False),
        ("minimum", [2], {"functions": [point(9), L0], "step": 2}, [0], False),
        ("minimum", [0.5], {"functions": [L1, point(9)], "weight": 0}, [0.5], True),
        ("precompose", [2], {"function": L0, "shift": -4, "step": 2}, [2], False),
        ("precompose", [2], {"function": L0, "shift": -1, "step": 0.5}, [1], False),
        (
            "separable_sum",
            [2, 2],
            {"functions": [L0, L1], "sizes": [1, 1], "step": 2},
            [0, 0],
            False,
        ),
        ("distance", [0.5], {"function": {"operator": "binary"}, "step": 0.25}, [0.25], False),
    ],
)
def test_ties(name, v, fields, x, unique):
    reply = prox(name, v, **fields)
    assert (reply["x"].tolist(), reply["unique"]) == (x, unique)


@pytest.mark.parametrize(
    ("height", "y"), [(1, 3), (-1e150, 1e150), (0, 1e150), (-1e-150, 1e-150), (-1e17, 1), (-5, -2)]
)
def test_the_epigraph_of_a_parabola_to_the_last_digits(height, y):
    with mpmath.workdps(60):
        s, y = mpmath.mpf(height), mpmath.mpf(y)
        # The nearest point (p^2 / 2, p) has p^3 + 2 (1 - s) p = 2 y, a cubic with one real root.
        k = mpmath.sqrt(2 * (1 - s) / 3)
        p = 2 * k * mpmath.sinh(mpmath.asinh(y / k**3) / 3) if k else mpmath.cbrt(2 * y)
        expected = [float(p * p / 2), float(p)]
    x = prox("epigraph", [height, float(y)], function={"operator": "l2_squared"})["x"]
    np.testing.assert_allclose(x, expected, rtol=1e-14)


@pytest.mark.parametrize(
    ("g", "v", "x"),
    [
        ({"operator": "neg_log"}, [-1, 0], [0, 1]),
        ({"operator": "neg_log"}, [100, -1], [100, np.exp(-100)]),
        ({"operator": "linear_nonneg", "a": 1}, [2, -3], [2, 0]),
        (BOX, [-2, 3], [0, 1]),
        ({"operator": "l1", "weight": 1e12}, [1, 1], [1 + 1e-12, 1e-12]),
    ],
)
def test_the_epigraph_at_the_edge_of_a_domain(g, v, x):
    np.testing.assert_allclose(prox("epigraph", v, function=g)["x"], x, rtol=1e-15, atol=1e-15)


def test_reports_pass_through():
    inner = {"operator": "polyhedron", "C": [[1.0, 1.0]], "d": [1.0]}
    parts = [{"operator": "distance", "function": inner}, L1]
    reply = prox("separable_sum", [[2, 2, 3]] * 2, functions=parts, sizes=[2, 1], batch=True)
    assert reply["converged"] == [True, True]


@pytest.mark.parametrize(
    "layers",
    [
        [{"operator": "conjugate"}, {"operator": "add_linear", "a": 0.1}],
        [{"operator": "conjugate"}, {"operator": "envelope"}],
        [{"operator": "precompose", "shift": 0.1, "scale": -1.1}, {"operator": "of_sum"}],
        [{"operator": "add_quadratic", "mu": 0.1}, {"operator": "dilate", "factor": 1.1}],
    ],
)
def test_deep_nesting_takes_few_proxes(layers, monkeypatch):
    calls, solve = [], REGISTRY["huber"].prox
    monkeypatch.setattr(REGISTRY["huber"], "prox", lambda *given: calls.append(1) or solve(*given))
    f = {"operator": "huber"}
    for layer in layers * 16:
        f = {**layer, "function": f}
    reply = prox("add_linear", [3.0], function=f, a=0.0, direction=[1.0])
    assert reply["value"] == pytest.approx(evaluate("add_linear", reply["x"], function=f, a=0.0))
    assert 1 <= len(calls) <= 4


def test_a_deep_value_outside_the_domain_takes_few_proxes(monkeypatch):
    calls, solve = [], REGISTRY["neg_log"].prox
    monkeypatch.setattr(REGISTRY["neg_log"], "prox", lambda *a: calls.append(1) or solve(*a))
    f = {"operator": "neg_log"}
    for _ in range(11):
        f = {"operator": "dilate", "factor": 1.1, "function": f}
    assert evaluate("dilate", [-1.0], function=f, factor=2) == np.inf
    assert 1 <= len(calls) <= 12
