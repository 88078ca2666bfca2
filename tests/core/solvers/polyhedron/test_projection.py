import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks.polyhedron_problems import random_dense, with_rows_scaled, worst_residual
from proxserve.core.numerics import gram
from proxserve.core.numerics.cache import CACHE
from proxserve.core.run import Run
from proxserve.core.solvers.polyhedron import rows
from proxserve.errors import InvalidInput, Overflow
from tests.core.solvers.polyhedron.known import around_projection
from tests.support import agrees_with_cvxpy, answer

# Dimensions, equalities, inequalities and density: one for each method and each kind of factor.
SIZES = [
    (1, 1, 2, 1.0),
    (6, 0, 1, 1.0),
    (6, 1, 0, 1.0),
    (4, 6, 9, 1.0),
    (12, 4, 16, 0.4),
    (40, 15, 60, 1.0),
    (8, 2, 150, 1.0),
    (150, 40, 90, 0.03),
    (400, 5, 35, 0.05),
]
SEEDS = st.integers(0, 2**32)


def project(request, run=None, **fields):
    return answer("/project/polyhedron", request | fields, run)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("sizes", SIZES)
@given(seed=SEEDS)
def test_finds_a_known_projection_and_proves_it(sizes, seed):
    rng = np.random.default_rng(seed)
    request, x = around_projection(rng, *sizes[:3], density=sizes[3])
    request = with_rows_scaled(request, 10 ** rng.uniform(-8, 8, sizes[1] + sizes[2]))
    reply = project(request)
    assert reply["converged"]
    assert_allclose(reply["x"], x, atol=1e-9)
    assert (request["lower"] <= reply["x"]).all()
    assert (reply["x"] <= request["upper"]).all()
    assert worst_residual(request, reply["x"], reply["multipliers"]) <= 1e-9


@pytest.mark.parametrize("unit", [1e-300, 1e-150, 1e150, 1e300])
@pytest.mark.parametrize("sizes", SIZES[3::2])
def test_a_change_of_units_changes_nothing(sizes, unit):
    request, x = around_projection(np.random.default_rng(0), *sizes[:3], density=sizes[3])
    reply = project(request | {key: unit * request[key] for key in ("v", *"bd", "lower", "upper")})
    assert reply["converged"]
    assert_allclose(reply["x"] / unit, x, atol=1e-9)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("reach", [1e-13, 1e-8, 1e6])
@given(seed=SEEDS)
def test_points_very_near_and_very_far(reach, seed):
    request, x = around_projection(np.random.default_rng(seed), 10, 4, 40, density=0.4)
    request["v"] = x + reach * (request["v"] - x)
    reply = project(with_rows_scaled(request, np.linspace(0.1, 3.0, 44)))
    assert reply["converged"]
    assert_allclose(reply["x"], x, atol=1e-11 * max(reach, 1))


@pytest.mark.parametrize("reach", [1e9, 1e17, 1e200])
def test_a_far_point_lands_on_its_vertex(reach):
    # The normals of the first two rows surround v, and those rows meet at (0.2, 0.6).
    fields = {"C": [[2, 1], [1, 3], [-1, -1]], "d": [1, 2, 5], "direction": [1, 1]}
    reply = project({"v": [0.7 * reach, 0.9 * reach]}, **fields)
    assert reply["converged"]
    assert_allclose(reply["x"], [0.2, 0.6], rtol=1e-12)
    assert_allclose(reply["multipliers"]["inequality"] / reach, [0.24, 0.22, 0], atol=1e-8)
    assert_allclose(reply["derivative"], 0, atol=1e-14)


def test_a_row_that_only_looks_tight_from_afar_has_no_multiplier():
    reply = project({"v": [1e200, 1e199], "C": [[1, 1], [1, 2]], "d": [1, 1.5], "lower": 0})
    assert_allclose(reply["x"], [1, 0])
    assert_allclose(reply["multipliers"]["inequality"], [1e200, 0], rtol=1e-6)


def test_multipliers_are_small_enough_for_any_order_of_sums_to_check_them():
    # The set is the corner (0, 2) of the bounds, where multipliers of any size are optimal.
    fields = {
        "C": [[-2, -1], [-3, 2], [-3, 2], [2 + 2**-27, 1 + 2**-27]],
        "d": [-1, 4, 5, 2 + 2**-26],
    }
    reply = project(fields, v=[-6, 2], lower=[-np.inf, 2], upper=[0, np.inf])
    assert_allclose(reply["x"], [0, 2], atol=1e-12)
    assert reply["multipliers"]["inequality"].max() < 1e6


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("angle", [1e-3, 1e-6, 1e-8, 1e-10])
def test_the_tip_of_a_thin_wedge(angle):
    reply = project({"v": [0, 0], "C": [[-angle, 1], [-angle, -1]], "d": [-1, -1]})
    assert reply["converged"]
    assert_allclose(reply["x"] * angle, [1, 0], atol=1e-9)


@pytest.mark.parametrize("angle", [1e-7, 1e-8])
@pytest.mark.parametrize("seed", [0, 1, 8])
def test_nearly_parallel_rows_too_long_for_decimals(angle, seed):
    rng, n = np.random.default_rng(seed), 700
    a, tilt, v = rng.standard_normal((3, n))
    C = np.vstack([a - angle * tilt, -a - angle * tilt, rng.standard_normal((3, n))])
    assert project({"v": v, "C": C, "d": np.full(5, -angle * n)})["converged"]


def test_agrees_with_cvxpy_in_every_layout():
    request = random_dense(12, 2, 8)
    v, A, b, C, d = (request[key] for key in "vAbCd")
    fields = {"A": sparse.csc_array(A), "b": b, "C": C, "d": d, "lower": 0, "upper": 1}
    agrees_with_cvxpy("polyhedron", lambda x: [A @ x == b, C @ x <= d, x >= 0, x <= 1], v, **fields)


@pytest.mark.parametrize("v", [[0.0, 0.0], [0.1, -0.3]])
def test_a_point_inside_comes_back_at_once(v):
    reply = project({"v": v, "C": [[1, 1], [1, -1]], "d": [0, 1]})
    assert reply["x"].tolist() == v
    assert reply["iterations"] == 0
    assert reply["residuals"] == {"feasibility": 0, "gap": 0, "entrywise": 0}


def test_limits_too_large_to_matter_are_harmless():
    request, x = around_projection(np.random.default_rng(3), 20, 5, 40)
    request["C"] = np.vstack([request["C"], np.ones(20), np.full(20, 1e-200)])
    request["d"] = np.append(request["d"], [1e20, 1e200])
    reply = project(
        request, lower=request["lower"].clip(-1e15), upper=request["upper"].clip(max=1e308)
    )
    assert_allclose(reply["x"], x, atol=1e-10)


@pytest.mark.parametrize("limit", [np.inf, 1e300])
@pytest.mark.parametrize("steps", [3, 1000])
def test_a_row_without_a_limit_has_no_multiplier(limit, steps):
    request = random_dense(20, 2, 60)
    without = project(request, C=request["C"][5:], d=request["d"][5:])
    request["d"][:5] = limit
    reply = project(request, max_iterations=steps)
    assert not reply["multipliers"]["inequality"][:5].any()
    assert reply["converged"] == np.allclose(reply["x"], without["x"], rtol=0, atol=1e-12)


def test_a_set_beyond_float64_overflows():
    with pytest.raises(Overflow):
        project({"v": [1, 1], "A": [1e-200, 0], "b": 1e200})


@pytest.mark.usefixtures("either_way")
def test_a_warm_start_saves_iterations_and_a_wild_one_does_no_harm():
    request = random_dense(60, 10, 80)
    first = project(request)
    request["v"] = request["v"] + 1e-4
    cold, warm = project(request), project(request, warm_start=first["multipliers"])
    assert warm["iterations"] <= 3 < cold["iterations"]
    assert_allclose(warm["x"], cold["x"], atol=1e-12)
    for size in (-1.0, 1e11, 1e300):
        wild = project(request, warm_start={"equality": [size] * 10, "inequality": [size] * 80})
        assert_allclose(wild["x"], cold["x"], atol=1e-11)


@pytest.mark.usefixtures("either_way")
def test_a_batch_starts_from_the_point_before_or_from_its_own_multipliers():
    request = random_dense(60, 10, 80)
    points = request["v"] + np.array([[0], [1e-4], [5]])
    batch = project(request, v=points, batch=True)
    assert batch["iterations"][1] <= 3
    assert_allclose(batch["x"], [project(request, v=v)["x"] for v in points], atol=1e-11)
    again = project(request, v=points, batch=True, warm_start=batch["multipliers"])
    assert max(again["iterations"]) <= 2


def test_a_second_request_reuses_the_prepared_rows():
    request, _ = around_projection(np.random.default_rng(0), 150, 40, 90, density=0.03)
    request |= {name: sparse.csr_array(request[name]) for name in "AC"}
    first, misses = project(request), CACHE.misses
    assert project(request)["x"].tolist() == first["x"].tolist()
    assert CACHE.misses == misses


@pytest.mark.parametrize(
    ("stopped", "fields", "seconds"),
    [("max_iterations", {"max_iterations": 2}, 60), ("time_limit", {}, 0)],
)
def test_an_early_stop_says_so_and_reports_true_residuals(stopped, fields, seconds):
    request = random_dense(60, 10, 80)
    reply = project(request, Run(deadline=time.monotonic() + seconds), **fields)
    assert (reply["converged"], reply["stopped"]) == (False, stopped)
    assert reply["iterations"] <= 2
    true = worst_residual(request, reply["x"], reply["multipliers"])
    assert max(reply["residuals"]["feasibility"], reply["residuals"]["gap"]) == pytest.approx(true)


def test_conjugate_gradients_serve_where_factors_would_cost_too_much(monkeypatch):
    monkeypatch.setattr(gram, "MOST_WORK", 0)
    request, x = around_projection(np.random.default_rng(1), 301, 60, 90, density=0.02)
    reply = project(request)
    assert (reply["method"], reply["converged"]) == ("conjugate_gradients", True)
    assert_allclose(reply["x"], x, atol=1e-9)


@pytest.mark.usefixtures("without_daqp")
def test_factors_too_slow_for_the_time_limit_give_way_to_conjugate_gradients(monkeypatch):
    request = random_dense(60, 10, 20)
    expected = project(request)["x"]
    monkeypatch.setattr(rows, "MOST_WORK", 1.0)
    reply = project(request, Run(deadline=time.monotonic() + 1000))
    assert (reply["method"], reply["converged"]) == ("conjugate_gradients", True)
    assert_allclose(reply["x"], expected, atol=1e-9)


def test_the_derivative_matches_differences():
    request, d = random_dense(30, 3, 40), np.random.default_rng(1).standard_normal(30)
    ahead, behind = (project(request, v=request["v"] + step * d)["x"] for step in (1e-6, -1e-6))
    assert_allclose(project(request, direction=d)["derivative"], (ahead - behind) / 2e-6, atol=1e-7)


def test_the_derivative_at_a_degenerate_apex_is_zero():
    C = [[0, 0, 1], [1, 0, 1], [-1, 0, 1], [0, 1, 1], [0, -1, 1]]
    reply = project({"v": [0, 0, 5], "C": C, "d": [1] * 5}, direction=[1, 2, 3])
    assert_allclose(reply["derivative"], 0, atol=1e-14)


def test_a_cone_has_a_dual():
    cone = {"operator": "polyhedron", "C": [[1, -1], [-1, -1]], "d": [0, 0]}
    assert_allclose(answer("/prox/dual_cone", {"v": [3, 1], "function": cone})["x"], [2, 2])


@pytest.mark.parametrize(
    ("fields", "path"),
    [
        ({"A": [[1, 1]]}, ("b",)),
        ({"d": [1]}, ("C",)),
        ({"A": [[1, 1, 1]], "b": [1]}, ("A",)),
        ({"C": [[1, 1]], "d": [1, 2]}, ("d",)),
        ({"C": np.eye(2), "d": [1, -np.inf]}, ("d", 1)),
        ({"lower": [0, 0, 0]}, ("lower",)),
        ({"C": [1, 1], "d": 1, "warm_start": {"inequality": [1, 2]}}, ("warm_start", "inequality")),
        ({"C": [1, 1], "d": 1, "warm_start": {"equality": [1]}}, ("warm_start", "equality")),
    ],
)
def test_a_wrong_size_names_its_field(fields, path):
    with pytest.raises(InvalidInput) as caught:
        project({"v": [1, 2]}, **fields)
    assert caught.value.path == path
