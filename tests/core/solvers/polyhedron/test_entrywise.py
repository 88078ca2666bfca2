"""Answers are right entry by entry, whatever the units of the columns or the size of the others."""

from collections import Counter
from contextlib import suppress
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from benchmarks.polyhedron_problems import certifies, entrywise, random_dense, with_rows_scaled
from proxserve.core.run import Run
from proxserve.core.solvers.polyhedron import projector, refinement
from proxserve.errors import EmptySet
from tests.core.solvers.polyhedron.known import (
    around_projection,
    as_cone,
    cut_off,
    small_integers,
    with_big_m,
    with_columns_scaled,
    with_huge_coordinate,
)
from tests.core.solvers.polyhedron.rational import exact_projection
from tests.support import answer, calls_of

ROUTE = "/project/polyhedron"
MIXES = {
    "columns": with_columns_scaled,
    "columns, but not v": partial(with_columns_scaled, names=("lower", "upper")),
    "a huge coordinate": with_huge_coordinate,
    "both": lambda rng, request: with_huge_coordinate(rng, with_columns_scaled(rng, request)),
    "big M": with_big_m,
    "a cone": lambda rng, request: with_columns_scaled(rng, as_cone(rng, request)),
}


def outcome(request, route=ROUTE, keys=None):
    """How the reply compares with exact arithmetic. A wrong one fails at once."""
    x = exact_projection(request)
    try:
        reply = answer(route, {key: request[key] for key in keys or request})
    except EmptySet as error:
        reply = error.members
    if "certificate" in reply:
        assert x is None
        assert certifies(request, reply["certificate"])
        return "empty"
    if not reply.get("converged", True):
        return "unconverged"
    assert x is not None
    assert (abs(reply["x"] - x) <= 1e-8 * (abs(x) + abs(request["v"]))).all()
    assert x.any() or not reply["x"].any()
    if "multipliers" in reply:
        assert entrywise(request, reply["x"], reply["multipliers"]) <= 1e-9
    return "right"


def mixed(mix, count):
    for rng in map(np.random.default_rng, range(count)):
        yield mix(rng, small_integers(rng, rng.integers(2, 8)))


@pytest.mark.parametrize("mix", MIXES.values(), ids=MIXES)
def test_agrees_with_rational_arithmetic(mix):
    outcomes = Counter(map(outcome, mixed(mix, 70)))
    assert outcomes["unconverged"] <= 0.03 * 70
    assert outcomes["right"] >= 35


@pytest.mark.parametrize("mix", MIXES.values(), ids=MIXES)
def test_an_affine_set_agrees_with_rational_arithmetic(mix):
    for request in mixed(mix, 30):
        far, height = np.full(len(request["v"]), np.inf), len(request["v"]) - 1
        rows = {"A": request["C"][-height:], "b": request["d"][-height:]}
        absent = {"C": request["C"][:0], "d": np.empty(0), "lower": -far, "upper": far}
        assert outcome(request | rows | absent, "/project/affine_set", "vAb") != "unconverged"


def test_huge_multipliers_as_a_warm_start_hide_no_error():
    for request in mixed(MIXES["both"], 150):
        with suppress(EmptySet):
            start = answer(ROUTE, request)["multipliers"]
            outcome(request | {"warm_start": start})


def test_a_rounding_of_huge_multipliers_is_found_that_keeps_the_gap():
    requests = list(mixed(with_columns_scaled, 135))
    assert {outcome(requests[seed]) for seed in (82, 96, 127, 134)} == {"right"}


def test_dependent_rows_that_disagree_by_rounding_are_not_empty():
    residuals = []
    for rng in map(np.random.default_rng, range(43)):
        request = with_columns_scaled(rng, around_projection(rng, 5, 4, 6)[0])
        reply = answer(ROUTE, with_rows_scaled(request, 10 ** rng.uniform(-3, 3, 10)))
        residuals.append(reply["residuals"]["entrywise"])
    assert sum(np.greater(residuals, 1e-9)) <= 0.03 * len(residuals)


@pytest.mark.parametrize("steps", [1, 3, 1000])
def test_the_residual_is_the_documented_one(steps):
    request = random_dense(60, 10, 80)
    reply = answer(ROUTE, request | {"max_iterations": steps})
    expected = entrywise(request, reply["x"], reply["multipliers"])
    assert reply["residuals"]["entrywise"] == pytest.approx(expected, abs=1e-15)


def test_it_alone_can_withhold_the_verdict():
    fields = {"C": [[0, 1, 1], [0, 1, 2]], "d": [-1, -1], "lower": [1e12, 0, -np.inf]}
    reply = answer(ROUTE, {"v": [0, 1, 1]} | fields, Run(deadline=0))
    assert max(reply["residuals"]["feasibility"], reply["residuals"]["gap"]) <= 1e-9
    assert not reply["converged"]


@pytest.fixture
def floats_alone(monkeypatch):
    """As for a problem too large for long decimals."""
    monkeypatch.setattr(refinement, "_MOST_WORK", 0)


@pytest.mark.usefixtures("floats_alone")
@pytest.mark.parametrize("seed", range(6))
def test_a_huge_coordinate_beside_a_large_problem(seed):
    rng = np.random.default_rng(seed)
    request, x = around_projection(rng, 150, 40, 90, density=0.03)
    reply = answer(ROUTE, with_huge_coordinate(rng, request))
    assert reply["converged"]
    assert_allclose(reply["x"][:-1], x, atol=1e-9)


@pytest.mark.usefixtures("floats_alone")
@pytest.mark.parametrize("source", ["warm start", "method"])
def test_multipliers_that_cancel_hide_no_error_beside_a_huge_coordinate(monkeypatch, source):
    rng = np.random.default_rng(0)
    A, v = rng.standard_normal((40, 600)), rng.standard_normal(600)
    A[1], A[:, -1], v[-1] = -A[0], 0, 1e12
    request, x = {"v": v, "A": A, "b": np.zeros(40)}, v - np.linalg.lstsq(A, A @ v)[0]
    idle, solve = np.append([1.0, 1.0], np.zeros(38)), projector.solve  # A'idle is 0

    def inflated_once(problem, *arguments):
        monkeypatch.setattr(projector, "solve", solve)
        y = solve(problem, *arguments).y + 10 * idle
        return problem.judge(problem.v - problem.rows.adjoint(y), y, "newton", 0.0)

    if source == "method":
        monkeypatch.setattr(projector, "solve", inflated_once)
    else:
        request["warm_start"] = {"equality": 1e12 * idle + 1}
    reply = answer(ROUTE, request)
    assert reply["converged"]
    assert_allclose(reply["x"], x, atol=1e-9)


@pytest.mark.usefixtures("floats_alone")
def test_a_huge_coordinate_does_not_hide_that_a_large_set_is_empty():
    rng = np.random.default_rng(0)
    request = with_huge_coordinate(rng, cut_off(rng, 1.0, 60, 15, 50), 1e18)
    with pytest.raises(EmptySet) as caught:
        answer(ROUTE, request)
    assert certifies(request, caught.value.members["certificate"])


@pytest.mark.usefixtures("floats_alone")
def test_mixed_units_do_not_hide_that_a_large_set_is_empty():
    rng = np.random.default_rng(0)
    request = with_columns_scaled(rng, cut_off(rng, 1.0, 30, 5, 30))
    with pytest.raises(EmptySet) as caught:
        answer(ROUTE, request)
    assert certifies(request, caught.value.members["certificate"])


@pytest.mark.usefixtures("floats_alone")
@pytest.mark.parametrize("big", [1e6, 1e12])
def test_many_big_m_rows(big):
    # 0 <= flow <= big * switch, where every other switch is fixed at 0.
    n, rng = 300, np.random.default_rng(0)
    flows, on = rng.uniform(1, 9, n), np.arange(n) % 2
    C = sparse.hstack([sparse.eye_array(n), -big * sparse.eye_array(n)], format="csr")
    fields = {"C": C, "d": np.zeros(n), "lower": 0, "upper": np.append(np.full(n, np.inf), on)}
    reply = answer(ROUTE, {"v": np.append(flows, np.zeros(n))} | fields)
    switches = on * flows * big / (1 + big * big)
    assert reply["converged"]
    assert_allclose(reply["x"], np.append(big * switches, switches), rtol=1e-9)


@pytest.mark.parametrize("size", [3, 80])
def test_the_apex_of_a_cone_is_exactly_zero(size):
    rng = np.random.default_rng(0)
    C = rng.standard_normal((size, size))
    reply = answer(ROUTE, {"v": rng.random(size) @ C, "C": C, "d": np.zeros(size)})
    assert reply["converged"]
    assert not reply["x"].any()


def test_transport_with_sums_of_every_size():
    sums = np.append([1e12, 0], np.arange(1.0, 29))
    v = np.diag(sums) - np.random.default_rng(0).random((30, 30)) * (1 - np.eye(30))
    reply = answer("/project/transport", {"v": v, "row_sums": sums, "column_sums": sums})
    assert reply["converged"]
    assert_allclose(reply["x"], np.diag(sums), rtol=1e-9)


def test_the_derivative_beside_a_huge_coordinate():
    fields = {"C": [[0, 1, 1], [0, 1, 0]], "d": [1, 3], "lower": 0, "direction": [1, 1, 0]}
    reply = answer(ROUTE, {"v": [1e12, 1, 1]} | fields)
    assert_allclose(reply["derivative"], [1, 0.5, -0.5])


def test_cancellation_among_columns_of_one_unit_needs_no_long_decimals(monkeypatch):
    # Each entry is at least 1.5 times the last, so the multipliers grow to 1e14.
    solves, C = calls_of(monkeypatch, refinement, "active_set"), 1.5 * np.eye(40, k=-1) - np.eye(40)
    reply = answer(ROUTE, {"v": np.zeros(40), "C": C, "d": -np.eye(40)[0]})
    assert_allclose(reply["x"], 1.5 ** np.arange(40))
    assert not solves


@pytest.mark.parametrize(("size", "tried"), [(20, True), (105, False)])
def test_long_decimals_are_for_small_problems(monkeypatch, size, tried):
    rng = np.random.default_rng(0)
    solves = calls_of(monkeypatch, refinement, "active_set")
    request = with_columns_scaled(rng, random_dense(size, size - 2, 0))
    answer(ROUTE, request | {"lower": None, "upper": None})
    assert bool(solves) == tried


def test_columns_very_far_apart():
    def mix(rng, request):
        return with_columns_scaled(rng, request | {"v": request["v"] + 0.5}, power=100)

    assert Counter(map(outcome, mixed(mix, 12)))["unconverged"] <= 3
