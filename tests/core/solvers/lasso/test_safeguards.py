"""The heuristics that convergence, the deadline or the memory cap rests on."""

import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxserve.core.run import Run
from proxserve.core.solvers.lasso import (
    active_set,
    coordinate_descent,
    dual_newton,
    duality,
    factor,
    working_set,
)
from proxserve.core.solvers.lasso.dense import DenseDesign, DenseLayout
from proxserve.core.solvers.lasso.penalty import Face, penalty_value
from proxserve.core.solvers.lasso.sparse import SparseDesign
from proxserve.core.solvers.lasso.tall import TallDesign, whole_gram
from proxserve.errors import Overflow
from tests.core.solvers.lasso.reference import (
    alpha_max,
    lasso,
    powers,
    regression,
    scattered,
    scattered_twins,
    solved,
    twins,
)


def design_of(x, kind="dense"):
    shares = np.full(x.shape[0], 1 / x.shape[0])
    if kind == "sparse":
        return SparseDesign(sparse.csc_array(x), shares, True)
    parts = x, DenseLayout.of(x, shares, True), np.sqrt(shares)
    dense = DenseDesign(*parts)
    return dense if kind == "dense" else TallDesign(*parts, whole_gram(dense))


def columns_of(x, kind="dense"):
    columns = design_of(x, kind).no_columns()
    columns.extend(np.arange(x.shape[1]))
    return columns


def table(width, l1=0.0, l2=0.0, lower=-np.inf, upper=np.inf):
    return np.outer([l1, l2, lower, upper], np.ones(width))


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("kind", ["dense", "sparse", "tall"])
def test_designs_and_their_columns_are_the_same_linear_map(kind):
    x, y = regression(30, 7, density=0.5)
    z, b = (x - x.mean(axis=0)) / x.std(axis=0) / 30**0.5, np.arange(7.0)
    for linear in (design_of(x, kind), columns_of(x, kind)):
        assert_allclose(linear.apply(b), z @ b, atol=1e-13)
        assert_allclose(linear.adjoint(y), y @ z, atol=1e-13)
    values, residual = np.zeros(7), y - y.mean()
    columns_of(x, kind).sweep(table(7), values, residual, 0.0)
    assert_allclose(values, np.linalg.solve(np.tril(z.T @ z), y @ z))  # Gauss-Seidel
    assert_allclose(residual, y - y.mean() - z @ values, atol=1e-13)


HARD = {
    "retries lower the floor, and alternate with qr": (powers(13), 1e-10, {}),
    "a step may rise by rounding": (regression(30, 100), 1e-3, {"tol": 1e-13}),
    "a violation at the floor is none": (regression(30, 100), 1e-7, {"tol": 1e-12}),
    "qr drops dependent columns": (twins(12, 12, 1e-8), 0, {}),
    "a tiny penalty is projected off": (powers(8), 1e-12, {}),
    "the factor is damped": (twins(30, 24, 0), 1e-3, {}),
}


@pytest.mark.parametrize("safeguard", HARD)
def test_hard_problems_converge_in_most_orders_of_their_rows(safeguard):
    """They are at the edge of float64, where the order of a sum can decide."""
    (x, y), share, fields = HARD[safeguard]
    orders = [np.random.default_rng(seed).permutation(len(y)) for seed in range(5)]
    alpha = share * alpha_max(x, y)
    replies = [lasso(x[rows], y[rows], alpha, max_iterations=60, **fields) for rows in orders]
    assert sum(reply["converged"] for reply in replies) >= 3


def test_a_ridge_too_heavy_to_move_the_objective_reaches_every_column():
    x, y = regression(10, 6000)
    reply = solved(x, y, 1e15, l1_ratio=0, tol=1e-10)
    assert_allclose(reply["coef"], x.T @ (y - y.mean()) / 10 / 1e15, rtol=1e-4, atol=1e-22)


def test_a_falling_violation_is_progress_when_the_objective_is_flat(monkeypatch):
    monkeypatch.setattr(working_set, "_MOST_PASSES", 1)
    monkeypatch.setattr(working_set, "LARGEST_GRAM", 64)
    monkeypatch.setattr(coordinate_descent, "_FIRST_STEPS", 2)
    reply = solved(*scattered(1500, 600, 0.01), 1e-4, tol=1e-11)
    assert reply["method"] == "coordinate_descent"


def test_gains_that_may_be_rounding_are_not_progress():
    x, y = twins(12, 24, 1e-09, seed=1802)
    reply = lasso(x, y, 1e-10 * alpha_max(x, y), upper=100, penalty_weight=np.arange(24) % 3)
    assert reply["iterations"] < 30


def test_long_sweeps_come_back_for_another_iteration(monkeypatch):
    monkeypatch.setattr(working_set, "LARGEST_GRAM", 64)
    budgets = []
    monkeypatch.setattr(working_set, "coordinate_descent", lambda *a: budgets.append(a[-1]) or 1)
    lasso(*scattered(300, 180, 0.03), 1e-4, max_iterations=1)
    assert 0 < budgets[0] <= 1000


def test_columns_that_violate_nothing_join_to_prove_the_gap():
    x, y = regression(200, 100)
    basis = np.column_stack([np.ones(200), x])
    noise = 0.01 * (y - basis @ np.linalg.lstsq(basis, y)[0])
    assert solved(x, x[:, 0] + noise, 0)["objective"] == pytest.approx(noise @ noise / 400)


def test_alpha_max_is_exact_where_the_unpenalised_columns_are_fitted_by_sweeps():
    x, y = scattered(1500, 600, 0.01)
    free = np.column_stack([np.ones(1500), x[:, 10:].toarray()])
    residual = y - free @ np.linalg.solve(free.T @ free, free.T @ y)
    reply = solved(x, y, 1, penalty_weight=1.0 * (np.arange(600) < 10))
    assert reply["alpha_max"] == pytest.approx(alpha_max(x[:, :10], residual), rel=1e-10)


def test_a_column_that_varies_in_its_last_bit_is_not_fitted():
    assert solved([[0.3], [0.1 + 0.2], [0.3]], [0, 1, 0], 0)["coef"] == [0]


def test_newton_steps_end_when_the_target_is_out_of_reach(monkeypatch):
    x, y = regression(15, 200)
    steps, newton = itertools.count(), dual_newton._ProximalStep._newton

    def counted(*arguments):
        assert next(steps) < 100
        return newton(*arguments)

    monkeypatch.setattr(dual_newton._ProximalStep, "_newton", counted)
    assert not dual_newton.dual_newton(columns_of(x), table(200, l2=1), np.zeros(200), y, 0.0)


def test_the_projection_is_repeated_with_more_steps(monkeypatch):
    monkeypatch.setattr(duality, "affords_qr", lambda *_: False)
    x, y = scattered_twins(1200, 400, 0.01, 0.03)
    columns = columns_of(x, "sparse")
    at = table(400), np.zeros(400), y - y.mean()
    theta = duality.projected_residual(columns, *at, np.ones(400, bool))
    assert np.abs(columns.adjoint(theta)).max() < 1e-13 * np.linalg.norm(theta)


@pytest.mark.parametrize(("height", "units"), [(1, 6), (10_000, 50)])
def test_a_correlation_within_the_rounding_of_its_sum_is_zero(height, units):
    theta, correlations = np.full(height, height**-0.5), np.array([units * 2.0**-52])
    assert duality.gap_at(theta, correlations, table(1), np.zeros(1), theta) == 0


def test_bounds_too_far_to_matter_do_not_widen_the_gap():
    x, y = regression(60, 600)
    free, boxed = (
        lasso(x, y, 0.003, max_iterations=2, **f) for f in ({}, {"upper": 1e9, "lower": -1e9})
    )
    assert boxed["gap"] == pytest.approx(free["gap"])


def test_another_method_takes_over_when_the_dual_fails(monkeypatch):
    monkeypatch.setattr(dual_newton, "_MOST_NEWTON_STEPS", 1)
    assert solved(*regression(15, 500), 0.1, l1_ratio=0.003)["method"] != "dual_newton"


@pytest.mark.parametrize("target", [1e3, 1e5])
def test_a_rough_dual_step_does_not_raise_the_objective(target):
    x, y = regression(15, 200)
    columns, penalty, y = columns_of(x), table(200, l2=0.2), y - y.mean()
    values, residual = np.zeros(200), y.copy()
    dual_newton.dual_newton(columns, penalty, values, residual, target)
    assert residual @ residual / 2 + penalty_value(penalty, values) < y @ y / 2


def test_a_step_that_is_too_long_is_halved():
    x, y = regression(30, 5)
    columns, values, residual = columns_of(x), np.zeros(5), y - y.mean()
    face = Face(table(5), values, columns.adjoint(residual))
    coordinate_descent._projected_search(
        columns, np.zeros(5), face, 50 * face.descent, values, residual
    )
    assert residual @ residual < 30 * y.var() * 0.9


def test_a_sweep_ignores_changes_below_the_floor_unless_they_make_a_zero():
    values, correlations = np.array([1e-17, 1.0]), np.array([0.0, 0.5 + 4e-16])
    active_set._sweeps(np.eye(2), table(2, l1=0.5), values, correlations, 1e-15, 0.0)
    assert values.tolist() == [0, 1]


def test_a_small_violation_still_gets_a_newton_step():
    x, _ = twins(30, 2, 1e-3)
    columns, values = columns_of(x), np.array([2.0, 1.0])
    correlations = columns.adjoint(columns.apply(np.array([1.0, 2.0]) - values))
    active_set.ActiveSet(columns).minimise(table(2), values, correlations, 1e-15, 1e-5)
    assert_allclose(values, [1, 2], atol=1e-4)


def test_a_large_factor_is_made_in_several_calls():
    large = factor.Factor(1000)
    large.update(np.eye(1000), np.zeros(1000), np.ones(1000, bool))
    assert 0 < len(large.slots) < 1000


@pytest.mark.parametrize("shape", [(10**6, 10), (1000, 1000)])
def test_a_qr_too_large_or_too_slow_is_declined(shape):
    assert not factor.affords_qr(*shape)


@pytest.mark.parametrize(("seconds", "method"), [(100, "active_set"), (0.05, "coordinate_descent")])
def test_a_gram_matrix_that_would_outlast_the_deadline_is_not_begun(monkeypatch, seconds, method):
    monkeypatch.setattr(Run, "seconds_left", lambda _: seconds)
    working = working_set.WorkingSet(design_of(regression(30, 70)[0]))
    working.admit(np.arange(70))
    monkeypatch.setattr(working.columns, "gram_cost", lambda _: 1e9)
    monkeypatch.setattr(working.columns, "pass_cost", lambda: 1e9)
    working.minimise(table(70), np.zeros(70), np.zeros(30), np.zeros(70), 0.0, 1.0)
    assert working.method == method


def test_a_brief_gram_matrix_is_made_however_little_time_is_left(monkeypatch):
    monkeypatch.setattr(Run, "seconds_left", lambda _: 1e-9)
    assert solved(*regression(60, 600), 0.003)["method"] == "active_set"


@pytest.mark.parametrize(("height", "width"), [(30, 2100), (1100, 2300)])
def test_no_gram_matrix_or_hessian_outgrows_its_cap(monkeypatch, height, width):
    x = sparse.eye_array(height, width)
    working = working_set.WorkingSet(design_of(x, "sparse"))
    working.admit(np.arange(width))
    monkeypatch.setattr(working.columns, "pass_cost", lambda: 1e12)
    values = np.full(width, float(height > 1000))
    working.minimise(table(width, l2=1), values, np.zeros(height), np.zeros(width), 0.0, 1e9)
    assert working.method == "coordinate_descent"


def test_a_hessian_is_summed_in_chunks_of_columns():
    x, y = regression(40, 8000)
    arguments = columns_of(x), table(8000, l2=1), np.zeros(8000), y - y.mean(), 1e-6
    assert peak_bytes(lambda: dual_newton.dual_newton(*arguments)) < x.nbytes * 0.75


def test_a_whole_gram_is_summed_in_blocks_of_rows():
    design = design_of(np.random.default_rng(0).random((8000, 50)))
    assert peak_bytes(lambda: whole_gram(design)) < design.matrix.nbytes / 2


def test_a_coefficient_may_underflow_only_if_it_hardly_moves_the_fit():
    x = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
    scales = np.array([1, 1e300])
    reply = solved(x * scales, x @ [1e-10, 1e-20], 0, tol=1e-14)
    assert reply["coef"][0] == pytest.approx(1e-10, abs=0)
    with pytest.raises(Overflow):
        lasso(x * scales, x @ [1e-20, 1e-20], 0)


@pytest.mark.parametrize("room", [1, 7, 60, 500])
@pytest.mark.parametrize("spread", ["normal", "ties", "many sizes"])
def test_the_columns_that_enter_are_the_worst_violators(spread, room):
    normal = np.random.default_rng(0).normal(size=300)
    scores = {"normal": normal, "ties": normal.round(), "many sizes": 10 ** (2 * normal)}[spread]
    chosen = np.empty(room, np.int64)
    chosen = chosen[: working_set._largest(scores, 0.0, scores.max(), chosen)]
    assert (np.diff(chosen) > 0).all()
    assert sorted(scores[chosen]) == sorted(scores[scores > 0])[-room:]
