"""Bregman projections on linear constraints, against mpmath, cvxpy and answers made to order."""

import cvxpy as cp
import mpmath as mp
import numpy as np
import pytest
from scipy import sparse

from proxserve.core.function import REGISTRY
from proxserve.errors import EmptySet, InvalidInput, NoMinimizer
from tests.core.operators.harness.geometry import IN_A_GEOMETRY
from tests.core.operators.harness.subject import Subject
from tests.support import answer, prox

each_geometry = pytest.mark.parametrize("geometry", ["entropy", "burg"])


def op(name, **parameters):
    return {"operator": name, **parameters}


def project(name, v, geometry, **fields):
    return answer(f"/project/{name}", {"v": v, "geometry": geometry, **fields})


def wide(generator, span, shape):
    return 10.0 ** (-span * generator.random(shape))


@mp.workdps(1300)
def exact_on_plane(geometry, v, steps, a, b, near):
    """By Newton's method on the multiplier, from that of the largest term of `near`."""
    v, steps, a = ([mp.mpf(entry) for entry in array] for array in (v, steps, a))
    h, i = (mp.log if geometry == "entropy" else lambda x: -1 / x), np.argmax(np.abs(a * near))
    duals, multiplier = list(map(h, v)), (h(v[i]) - h(mp.mpf(near[i]))) / (steps[i] * a[i])
    for _ in range(4):
        z = [dual - multiplier * s * c for dual, s, c in zip(duals, steps, a, strict=True)]
        x = [mp.exp(each) if geometry == "entropy" else -1 / each for each in z]
        weights = [s * e ** (1 + (geometry == "burg")) for s, e in zip(steps, x, strict=True)]
        residual = mp.fdot(a, x) - b
        multiplier += residual / mp.fdot(weights, [c * c for c in a])
    assert abs(residual) < 1e-20 * mp.fdot(map(abs, a), x)
    return np.array(x, dtype=float)


def check_plane(geometry, generator, span):
    v, steps = 10.0 ** generator.uniform(-span, span, 4), np.exp(generator.standard_normal(4))
    a = generator.standard_normal(4)
    a[0], b = abs(a[0]), 10.0 ** generator.uniform(-span, span)
    x = project("hyperplane", v, geometry, a=a, b=b, step=steps)["x"]
    np.testing.assert_allclose(
        x, exact_on_plane(geometry, v, steps, a, b, x), rtol=1e-10, atol=1e-320
    )


@each_geometry
@pytest.mark.parametrize("span", [1, 20, 150, 300])
def test_each_entry_on_a_plane_is_right(geometry, span):
    for seed in range(3):
        check_plane(geometry, np.random.default_rng(seed), span)


def test_the_simplex():
    np.testing.assert_allclose(
        project("simplex", [1e300, 3e300, 1], "entropy")["x"], [0.25, 0.75, 2.5e-301]
    )
    np.testing.assert_allclose(
        project("simplex", [1e-300, 1e-300, 5e-301], "burg")["x"], [0.5, 0.5, 1e-300]
    )
    assert project("simplex", [0.1, 0.3], "burg", inequality=True)["x"].tolist() == [0.1, 0.3]
    # A step of mirror descent whose exponentials overflow.
    step = prox(
        "add_linear", [1, 1, 2], function=op("simplex"), a=[5e8, -1e9, -1e9], geometry="entropy"
    )
    np.testing.assert_allclose(step["x"], [0, 1 / 3, 2 / 3], rtol=1e-6, atol=1e-300)


def test_the_derivative_beside_a_vertex():
    # x[1] is about 1 / (1 / v[1] - 1 / v[0]), and x[0] takes the rest.
    reply = project("simplex", [2e-150, 1e-150], "burg", direction=[1, 0])
    np.testing.assert_allclose(reply["derivative"], [1, -1], rtol=1e-9)


@each_geometry
@pytest.mark.parametrize("span", [2, 30, 300])
@pytest.mark.parametrize("shape", [(2, 2), (4, 7), (12, 9)])
def test_transport_converges_at_every_spread(geometry, span, shape):
    generator = np.random.default_rng(span)
    v, across, down = wide(generator, span, shape), *(generator.random(size) for size in shape)
    down *= across.sum() / down.sum()
    reply = project("transport", v, geometry, row_sums=across, column_sums=down)
    x, mu = reply["x"], reply["multipliers"]["equality"]
    assert reply["converged"]
    assert reply["iterations"] < (20 if geometry == "entropy" else 400)
    np.testing.assert_allclose([*x.sum(axis=1), *x.sum(axis=0)], [*across, *down], rtol=1e-11)
    rows, columns = mu[: shape[0], np.newaxis], mu[shape[0] :]
    if geometry == "entropy":
        np.testing.assert_allclose(x, np.exp(np.log(v) - rows - columns), rtol=1e-10, atol=1e-320)
    else:
        assert (
            abs(1 / x - 1 / v - rows - columns) < 1e-10 * (1 / v + abs(rows) + abs(columns))
        ).all()


def test_sinkhorn_recovers_a_plan_from_any_scaling_of_it():
    generator = np.random.default_rng(0)
    plan = generator.random((30, 20)) * np.where(generator.random((30, 20)) < 0.5, 1e-100, 1)
    v = wide(generator, 100, (30, 1)) * plan * wide(generator, 100, 20)
    sums = {"row_sums": plan.sum(axis=1), "column_sums": plan.sum(axis=0)}
    reply = project("transport", v, "entropy", **sums)
    np.testing.assert_allclose(reply["x"], plan, rtol=1e-10)
    again = project("transport", v, "entropy", warm_start=reply["multipliers"], **sums)
    assert again["iterations"] <= 2 < reply["iterations"]
    early = project("transport", v, "entropy", max_iterations=1, **sums)
    assert (early["converged"], early["stopped"]) == (False, "max_iterations")


@each_geometry
def test_large_multipliers_do_not_wipe_out_small_costs(geometry):
    # The last row must send 1 into the first column, at a vast cost. That leaves the block of
    # the first two rows and columns to be split by its own small costs.
    vast = 1e100 if geometry == "burg" else 1e12
    cost = np.array([[0, 1, 9 * vast], [2, 0, 9 * vast], [vast, 3 * vast, 0]])
    sums = {"row_sums": [1, 1, 2], "column_sums": [1.5, 1.5, 1]}
    reply = prox(
        "add_linear", np.ones((3, 3)), function=op("transport", **sums), a=cost, geometry=geometry
    )
    block = op("transport", column_sums=[0.5, 1.5])
    alone = prox("add_linear", np.ones((2, 2)), function=block, a=cost[:2, :2], geometry=geometry)
    assert reply["converged"]
    np.testing.assert_allclose(reply["x"][:2, :2], alone["x"], rtol=1e-8)


def test_a_cost_far_beyond_the_range_of_a_kernel():
    # On a line, the sorted matching is the optimal one.
    p, q = np.random.default_rng(0).random((2, 25))
    fields = {"function": op("transport"), "a": np.subtract.outer(p, q) ** 2, "step": 1e9}
    reply = prox("add_linear", np.ones((25, 25)), geometry="entropy", **fields)
    assert reply["converged"]
    np.testing.assert_allclose(reply["x"][np.ix_(p.argsort(), q.argsort())], np.eye(25), atol=1e-8)


def test_sums_of_zero_and_of_any_size():
    sums = {"row_sums": [0, 1, 1e-300], "column_sums": [1e-200, 0, 1]}
    x = project("transport", np.ones((3, 3)), "entropy", **sums)["x"]
    np.testing.assert_allclose(x, np.outer(*sums.values()), rtol=1e-10, atol=1e-320)


@each_geometry
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_an_affine_set_against_cvxpy(geometry, form):
    generator = np.random.default_rng(1)
    matrix, v = generator.standard_normal((4, 9)), wide(generator, 1, 9)
    matrix[3] = matrix[0] + matrix[1]
    b, x = matrix @ generator.random(9), cp.Variable(9)
    divergence = cp.kl_div(x, v) if geometry == "entropy" else x / v - cp.log(x / v) - 1
    problem = cp.Problem(cp.Minimize(cp.sum(divergence)), [matrix @ x == b])
    problem.solve(solver=cp.CLARABEL)
    reply = project("affine_set", v, geometry, A=form(matrix), b=b)
    np.testing.assert_allclose(reply["x"], x.value, atol=1e-3)
    assert reply["distance"] == pytest.approx(problem.value, rel=1e-6)


@each_geometry
@pytest.mark.parametrize("span", [-150, 300])
def test_an_affine_set_far_from_the_point(geometry, span):
    generator = np.random.default_rng(2)
    matrix = generator.standard_normal((8, 20))
    b = matrix @ generator.random(20)
    reply = project("affine_set", wide(generator, span, 20), geometry, A=matrix, b=b)
    assert reply["converged"]
    assert (abs(matrix @ reply["x"] - b) <= 1e-9 * abs(matrix) @ reply["x"]).all()


@each_geometry
def test_a_large_sparse_affine_set(geometry):
    # Neighbours add up to 2, so x alternates between two values, which a constant v makes equal.
    matrix = sparse.eye_array(999, 1000) + sparse.eye_array(999, 1000, k=1)
    reply = project("affine_set", np.full(1000, 7.0), geometry, A=matrix.tocsr(), b=np.full(999, 2))
    np.testing.assert_allclose(reply["x"], 1, rtol=1e-8)


TOUCHING = [
    ("box", {"upper": [1, 1, 0]}, [1, 1, 0]),
    ("simplex", {"total": 0}, [0, 0, 0]),
    ("halfspace", {"a": [0, 1, 2], "b": 0}, [1, 0, 0]),
    ("affine_set", {"A": [[0, 1, -1], [0, 0, 3]], "b": [0, 0]}, [1, 0, 0]),
    ("affine_set", {"A": [[1, 1, 0], [1, 1, 1]], "b": [1, 1]}, [1 / 3, 2 / 3, 0]),
]


@pytest.mark.parametrize(("name", "fields", "x"), TOUCHING)
def test_a_set_that_only_touches_the_orthant(name, fields, x):
    np.testing.assert_allclose(project(name, [1, 2, 3], "entropy", **fields)["x"], x, atol=1e-9)
    with pytest.raises(EmptySet, match="all positive"):
        project(name, [1, 2, 3], "burg", **fields)


@each_geometry
@pytest.mark.parametrize(
    ("name", "fields"),
    [
        ("point", {"p": [1, 1, -1]}),
        ("slab", {"a": [1, 0, 2], "lower": -2, "upper": -1}),
        ("affine_set", {"A": [[1, 1, 0]], "b": [-1]}),
        ("affine_set", {"A": [[1, 1, 0], [1, 1, 1]], "b": [2, 1]}),
        ("affine_set", {"A": [[1, -1, 1], [2, -2, 2]], "b": [1, 1]}),
    ],
)
def test_a_set_that_misses_the_orthant(geometry, name, fields):
    with pytest.raises(EmptySet, match=geometry) as refusal:
        project(name, [1, 2, 3], geometry, **fields)
    assert refusal.value.path == ("geometry",)


@pytest.mark.parametrize(
    "g",
    [
        op("halfspace", a=[1, -1], b=1),
        op("hyperplane", a=[1, -1], b=1),
        op("affine_set", A=[[1, -1]], b=[1]),
    ],
    ids=lambda g: g["operator"],
)
def test_a_linear_term_on_an_unbounded_set(g):
    fields = {"function": g, "geometry": "burg"}
    # With x = (s + 1, s), the objective is s - log(s + 1) - log(s) and a constant.
    s = (1 + 5**0.5) / 2
    np.testing.assert_allclose(prox("add_linear", [1, 1], a=[-3, 2], **fields)["x"], [s + 1, s])
    for a in ([-3, 1], [-3, 0]):
        with pytest.raises(NoMinimizer):
            prox("add_linear", [1, 1], a=a, **fields)


@pytest.mark.parametrize(
    ("shape", "function"),
    [
        ((2, 3), op("along", function=op("simplex"), axis=0)),
        ((4,), op("separable_sum", functions=[op("simplex"), op("hinge")], sizes=[3, 1])),
        ((3,), op("add_linear", function=op("simplex"), a=[-9, 0, 2], weight=2)),
        (
            (3,),
            op("dilate", function=op("add_linear", function=op("simplex"), a=[1, 0, 2]), factor=3),
        ),
        ((3,), op("precompose", function=op("slab", a=[1, -1, 2], lower=1, upper=2), scale=4)),
        ((3,), op("precompose", function=op("huber"), scale=[1, 2, 3])),
    ],
    ids=lambda each: each["operator"] if isinstance(each, dict) else "",
)
def test_rules_pass_it_on(shape, function):
    parameters = dict(function)
    subject = Subject(REGISTRY[parameters.pop("operator")], {"v": np.ones(shape), **parameters})
    assert subject.function.takes_geometry
    for check in IN_A_GEOMETRY:
        check(subject)


@pytest.mark.parametrize(
    ("name", "fields", "cause", "path"),
    [
        ("simplex", {"v": [[1, 2], [3, -4]]}, "above 0", ("v", 1, 1)),
        ("simplex", {"v": [1, -np.inf]}, "above 0", ("v", 1)),
        ("l1", {"v": [1 + 1j]}, "real", ("v",)),
        ("l1", {"geometry": "poincare"}, "'entropy'", ("geometry",)),
        ("l0", {}, "not convex", ("geometry",)),
        ("l2", {}, "couples its entries", ("geometry",)),
        ("precompose", {"function": op("simplex"), "shift": 1}, "does not pass", ("geometry",)),
    ],
)
def test_refusals(name, fields, cause, path):
    with pytest.raises(InvalidInput, match=cause) as refusal:
        answer(f"/prox/{name}", {"v": [1, 2], "geometry": "entropy", **fields})
    assert refusal.value.path == path
