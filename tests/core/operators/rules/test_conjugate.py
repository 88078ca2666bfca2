import numpy as np
import pytest

from proxserve.core.function import REGISTRY, Trait, parse_function
from proxserve.core.numerics.norms import dots, norms
from proxserve.errors import InvalidInput
from tests.core.operators.harness.subject import Subject
from tests.support import answer, evaluate, prox

L1 = {"operator": "l1"}
with np.errstate(all="ignore"):
    SUBJECTS = {name: Subject(kind, kind.example) for name, kind in REGISTRY.items()}
    CONVEX = [name for name, g in SUBJECTS.items() if g.has(Trait.CONVEX | Trait.EXACT)]

WITHOUT_A_FORMULA = {"deconvolution", "eigenvalues", "epigraph"}


@pytest.mark.parametrize("name", CONVEX)
def test_value_is_the_supremum(name):
    subject = SUBJECTS[name]
    g = subject.weighted(1.3)
    star = parse_function({"operator": "conjugate", "function": g})
    v = subject.random(6)
    p = g.prox(v, 1.0)
    # v - p is a subgradient at p, so p attains the supremum there.
    attained = dots(v - p.x, p.x) - p.value()
    mine = star.prox(v, 1.0)
    np.testing.assert_allclose(mine.x, v - p.x, atol=1e-11)
    np.testing.assert_allclose(mine.value(), attained, atol=1e-10)
    if name in WITHOUT_A_FORMULA:
        with pytest.raises(InvalidInput, match="no formula"):
            star.value(v)
        return
    at_prox, anywhere = star.value(mine.x), star.value(v / 4)
    np.testing.assert_allclose(at_prox, attained, atol=1e-10)
    # Maximise y.z - g(z) - norm(z)^2 / (2 far): z runs away just where there is no supremum.
    far = 1e7
    z = g.prox(far * v / 4, far)
    supremum = np.where(norms(z.x) > far / 1e4, np.inf, dots(v / 4, z.x) - z.value())
    np.testing.assert_allclose(anywhere, supremum, rtol=1e-4, atol=1e-4)


# Without its pair, a homogeneous function's conjugate would still have a value, but a slower one.
PAIRED = """
l1 l2_squared linear_nonneg positive_part pinball hinge l2 linf max nuclear spectral_norm point
linf_ball l2_ball l1_ball spectral_ball nuclear_ball conjugate precompose dilate add_linear envelope
squared_distance singular_values radial separable_sum along
"""


def test_which_conjugates_are_operators_of_the_catalogue():
    paired = {name for name in CONVEX if SUBJECTS[name].function.conjugate()}
    assert paired == set(PAIRED.split())


@pytest.mark.parametrize("size", [1e17, 1e150])
@pytest.mark.parametrize(
    ("g", "x", "value", "rtol"),
    [
        (L1, [1.0, -0.3], 0.0, 0),
        ({"operator": "pinball", "quantile": 0.75}, [0.75, -0.25], 0.0, 0),
        ({"operator": "max"}, [1.0, 0.0], 0.0, 0),
        ({"operator": "add_linear", "function": L1, "a": 2.0}, [3.0, 1.0], 0.0, 0),
        ({"operator": "huber"}, [1.0, -0.15], 0.51125, 1e-11),
        ({"operator": "deadzone", "epsilon": 0.1}, [1.0, -0.2], 0.12, 1e-11),
        ({"operator": "slope", "weights": [2.0, 1.0]}, [2.0, -0.3], 0.0, 1e-11),
        ({"operator": "tv1d"}, [1.0, -1.0], 0.0, 1e-11),
    ],
)
def test_a_far_point_does_not_cancel(g, x, value, rtol, size):
    reply = prox("conjugate", [size, -0.3], function=g)
    np.testing.assert_allclose(reply["x"], x, rtol=rtol)
    assert reply["value"] == pytest.approx(value, rel=1e-10)


def test_small_answers_keep_their_digits():
    # The conjugate of exp is x log x - x, whose prox solves x + log x = v.
    x = prox("conjugate", [-300.0], function={"operator": "exp"})["x"]
    np.testing.assert_allclose(x, np.exp(-300), rtol=1e-9)
    x = prox("conjugate", [3e17 + 4e17j], function=L1)["x"]
    np.testing.assert_allclose(x, [0.6 + 0.8j], rtol=1e-11)


@pytest.mark.parametrize(
    ("name", "x"), [("huber", [1, -0.5, 0]), ("exp", [3, 0, 0]), ("log_sum_exp", [1, 0, 0])]
)
def test_weight_zero_projects_on_the_domain(name, x):
    reply = prox("conjugate", [3.0, -0.5, 0.0], function={"operator": name}, weight=0)
    np.testing.assert_allclose(reply["x"], x, atol=1e-11)


def test_an_inner_weight_of_zero_leaves_the_support_of_the_domain():
    g = {"operator": "neg_log", "weight": [0.0, 1.0]}
    assert evaluate("conjugate", [-5.0, -1.0], function=g) == -1
    assert evaluate("conjugate", [5.0, -1.0], function=g) == np.inf
    g = {"operator": "l2_squared", "weight": [0.0, 1.0]}
    np.testing.assert_allclose(prox("conjugate", [5.0, 4.0], function=g)["x"], [0, 2])


def test_a_value_without_a_formula_is_refused():
    with pytest.raises(InvalidInput, match="no formula") as refusal:
        evaluate("conjugate", [1.0, 0.0], function={"operator": "scalar", "expression": "x^4"})
    assert refusal.value.path == ("function", "function")


def test_the_conjugate_of_a_norm_is_a_set():
    reply = answer("/project/conjugate", {"v": [3.0, 4.0], "function": {"operator": "l2"}})
    assert reply["distance"] == pytest.approx(4)


def test_the_dual_of_the_semidefinite_cone_leaves_the_skew_part():
    x = prox("dual_cone", [[-1.0, 2.0], [-2.0, 3.0]], function={"operator": "psd_cone"})["x"]
    np.testing.assert_allclose(x, [[0, 2], [-2, 3]], atol=1e-14)


def test_the_prox_needs_no_formula():
    g = {
        "operator": "distance",
        "function": {"operator": "epigraph", "function": {"operator": "huber"}},
    }
    # The nearest point to (-3, 0) is the origin, three steps away.
    reply = prox("conjugate", [-3.0, 0.0], function=g)
    np.testing.assert_allclose([*reply["x"], reply["value"]], [-1, 0, 0], atol=1e-12)


@pytest.mark.parametrize("size", [1e-100, 1.0, 1e100])
@pytest.mark.parametrize(
    ("g", "scaled", "y", "value", "unbounded"),
    [
        ({"operator": "affine_set", "A": [[1, 2]]}, {"b": [3]}, [2, 4], 6, [2, 3]),
        ({"operator": "polyhedron", "C": [[1, 2], [3, 1]]}, {"d": [4, 7]}, [4, 3], 11, [1, 0]),
        (
            {"operator": "polyhedron", "C": [[1, 1]], "lower": [0, -np.inf]},
            {"d": [2]},
            [0, 1],
            2,
            [1, 0],
        ),
        (
            {"operator": "box_section", "a": [1, -1], "lower": 0, "upper": None},
            {"b": 2},
            [1, -3],
            2,
            [1, 0],
        ),
        ({"operator": "ellipsoid", "A": [[1, 1], [1, 1]]}, {}, [3, 3], 3, [1, 0]),
    ],
)
def test_the_support_of_a_set(g, scaled, y, value, unbounded, size):
    g = g | {name: np.multiply(entries, size) for name, entries in scaled.items()}
    y = np.multiply(y, 1 if scaled else size)
    assert evaluate("conjugate", y, function=g) == pytest.approx(value * size, rel=1e-9, abs=0)
    assert evaluate("conjugate", unbounded, function=g) == np.inf


@pytest.mark.parametrize(
    ("g", "y", "value"),
    [
        # With s = sum(x), these maximise 4 s - s^2 + 1 and 4 s - ((s - 1)^2 + (s - 3)^2) / 2.
        ({"operator": "quadratic", "A": [[2, 2], [2, 2]], "b": [1, 0], "c": -1}, [5, 4], 5),
        ({"operator": "least_squares", "A": [[1, 1], [1, 1]], "b": [1, 3]}, [4, 4], 11),
    ],
)
def test_a_singular_quadratic_is_finite_on_a_line(g, y, value):
    assert evaluate("conjugate", y, function=g) == pytest.approx(value)
    assert evaluate("conjugate", np.add(y, [1e-6, 0]), function=g) == np.inf


def test_weight_zero_at_a_point_too_small_for_a_vanishing_step():
    x = prox("conjugate", [1e-280], function={"operator": "huber"}, weight=0)["x"]
    np.testing.assert_allclose(x, [1e-280], rtol=1e-9)
