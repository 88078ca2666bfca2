"""Answers against cvxpy, scikit-learn, mpmath and working by hand."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.linear_model import ElasticNet, LassoLars, Ridge

from proxserve.core.run import Run
from tests.core.solvers.lasso.reference import (
    LAYOUTS,
    by_cvxpy,
    lasso,
    objective,
    regression,
    solved,
)

ORTHOGONAL = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]]), np.array([5.0, 3, 1, -1])


def mixed_fields(seed, height, width):
    rng = np.random.default_rng(seed)
    fields = {
        "l1_ratio": [1, 0.5, 1, 0][seed % 4],
        "fit_intercept": rng.random() < 0.7,
        "standardize": rng.random() < 0.5,
        "sample_weight": rng.integers(0, 4, height),
        "penalty_weight": rng.choice([0, 1, 1, 1, 1, 1, 2.5, np.inf], width),
    }
    if seed % 3:
        free = fields["penalty_weight"] < np.inf
        fields["lower"] = np.where(free, rng.choice([-np.inf, -0.2, 0, 0.05], width), -1)
        fields["upper"] = rng.choice([np.inf, np.inf, 0.3], width)
    return fields


@pytest.mark.parametrize("seed", range(32))
def test_every_combination_matches_cvxpy_and_its_gap_is_a_bound(seed):
    x, y = regression(*[(60, 12), (50, 110), (500, 55)][seed // 12], seed, density=0.6)
    alpha = 0.0 if seed in (1, 2, 6) else 0.02
    fields = mixed_fields(seed, *x.shape)
    reference = objective(x, y, alpha, by_cvxpy(x, y, alpha, **fields), **fields)
    for layout in LAYOUTS:
        reply = solved(layout(x), y, alpha, **fields)
        assert reply["objective"] == pytest.approx(objective(x, y, alpha, reply, **fields), 1e-12)
        assert reply["objective"] == pytest.approx(reference, 1e-7)
        assert (reply["coef"] >= fields.get("lower", -np.inf)).all()
        assert (reply["coef"] <= fields.get("upper", np.inf)).all()
        assert not reply["coef"][fields["penalty_weight"] == np.inf].any()
        for early in (
            lasso(layout(x), y, alpha, max_iterations=1, **fields),
            lasso(layout(x), y, alpha, Run(deadline=0), **fields),
        ):
            error = 1 - reference / objective(x, y, alpha, early, **fields)
            assert error <= early["gap"] + 1e-12
            assert early["converged"] == (early["gap"] <= 1e-8)


@pytest.mark.parametrize("share", [0.3, 1e-2, 1e-4])
def test_a_wide_lasso_has_the_support_that_lars_finds(share):
    x, y = regression(40, 400)
    alpha = share * np.abs(x.T @ (y - y.mean())).max() / len(y)
    expected = LassoLars(alpha).fit(x, y)
    reply = solved(x, y, alpha)
    assert_allclose(reply["coef"], expected.coef_, atol=1e-8)
    assert_array_equal(reply["coef"] != 0, np.abs(expected.coef_) > 1e-12)
    assert reply["alpha_max"] == pytest.approx(alpha / share)


@pytest.mark.parametrize("l1_ratio", [1, 0.3])
def test_a_large_sparse_support_is_found_by_sweeps(l1_ratio):
    rng = np.random.default_rng(0)
    x = sparse.random_array((2000, 3000), density=0.004, format="csc", rng=rng)
    y = x @ rng.standard_normal(3000) + rng.standard_normal(2000)
    expected = ElasticNet(1e-3, l1_ratio=l1_ratio, tol=1e-13, max_iter=10**5).fit(x, y)
    reply = solved(x, y, 1e-3, l1_ratio=l1_ratio)
    assert reply["method"] == "coordinate_descent"
    assert_allclose(reply["coef"], expected.coef_, atol=1e-6)
    assert reply["intercept"] == pytest.approx(expected.intercept_, abs=1e-6)


def test_sweeps_serve_a_dense_x_with_bounds():
    rng = np.random.default_rng(0)
    x, y = rng.standard_normal((2100, 700)), rng.standard_normal(2100)
    reply = solved(x, y, 0, fit_intercept=False, lower=-0.07, warm_start=x.T @ y / 2100)
    slope = x.T @ (y - x @ reply["coef"]) / 2100
    assert reply["method"] == "coordinate_descent"
    assert (reply["coef"] == -0.07).any()
    assert_allclose(np.where(reply["coef"] == -0.07, np.maximum(slope, 0), slope), 0, atol=1e-7)


@pytest.mark.parametrize("alpha", [1e-5, 1, 1e12])
@pytest.mark.parametrize("layout", LAYOUTS[:2])
def test_a_wide_ridge_matches_scikit_learn(alpha, layout):
    x, y = regression(20, 1500)
    expected = Ridge(alpha * len(y), solver="svd").fit(x, y).coef_
    reply = solved(layout(x), y, alpha, l1_ratio=0)
    assert_allclose(reply["coef"], expected, atol=1e-6 * np.abs(expected).max())
    assert reply["alpha_max"] == np.inf


def test_a_wide_elastic_net_is_solved_in_the_dual():
    x, y = regression(15, 500)
    fields = {"l1_ratio": 0.003, "upper": 0.01, "penalty_weight": np.sign(np.arange(500))}
    reply = solved(x, y, 0.1, **fields)
    assert reply["method"] == "dual_newton"
    assert_allclose(reply["coef"], by_cvxpy(x, y, 0.1, **fields)["coef"], atol=1e-5)


def test_non_negative_least_squares():
    x, y = regression(80, 50)
    reply = solved(x, y, 0, lower=0, fit_intercept=False)
    assert_allclose(reply["coef"], optimize.nnls(x, y)[0], atol=1e-10)


def test_least_squares_too_ill_conditioned_for_a_gram_matrix():
    t = np.linspace(0, 1, 40)
    x, y = t[:, None] ** np.arange(13), np.abs(t - 0.4)
    with mpmath.workdps(60):
        miss = float(mpmath.qr_solve(mpmath.matrix(x.tolist()), mpmath.matrix(y.tolist()))[1])
    reply = solved(x[:, 1:], y, 0)
    assert reply["method"] == "active_set_qr"
    assert reply["objective"] == pytest.approx(miss**2 / 80, 1e-7)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dependent_unpenalised_columns(layout):
    group = np.arange(30) % 4
    y = np.random.default_rng(0).standard_normal(30)
    x = np.eye(4)[group]
    reply = solved(layout(x), y, 0)
    means = np.bincount(group, y) / np.bincount(group)
    assert_allclose(x @ reply["coef"] + reply["intercept"], means[group], atol=1e-12)


def test_more_columns_than_rows_and_no_penalty_interpolates():
    x, y = regression(10, 60)
    reply = solved(x, y, 0)
    assert_allclose(x @ reply["coef"] + reply["intercept"], y, atol=1e-9)


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("alpha", [1e-300, 1e-150, 0.5, 1e150])
@pytest.mark.parametrize(
    ("x_scale", "y_scale"),
    [
        (1e-150, 1e-150),
        (1e150, 1e150),
        (1e-150, 1e150),
        (1e150, 1e-150),
        (1e-200, 1),
        (1e250, 1e200),
    ],
)
def test_any_scale_against_the_closed_form(x_scale, y_scale, alpha, l1_ratio):
    x, y = ORTHOGONAL
    a, unit = mpmath.mpf(alpha), mpmath.mpf(x_scale)
    pulls = [max(slope * unit * y_scale - a * l1_ratio, 0) for slope in (2, 1)]
    expected = [float(pull / (unit**2 + a * (1 - l1_ratio))) for pull in pulls]
    for layout in LAYOUTS[:2]:
        reply = solved(layout(x * x_scale), y * y_scale, alpha, l1_ratio=l1_ratio)
        assert_allclose(reply["coef"], expected, rtol=1e-12, atol=1e-310)
        assert reply["intercept"] == pytest.approx(2 * y_scale, rel=1e-12, abs=0)
        assert not np.isnan([reply["objective"], reply["alpha_max"]]).any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("standardize", [False, True])
def test_a_constant_column_rests_at_its_bound_nearest_zero(layout, standardize):
    x, y = ORTHOGONAL
    x = np.column_stack([x, np.full(4, 0.1), [0.3, 0.1 + 0.2, 0.3, 0.3], np.zeros(4)])
    reply = solved(layout(x), y, 0.5, standardize=standardize, lower=[-9, -9, 3, -9, -9])
    assert_allclose(reply["coef"], [1.5, 0.5, 3, 0, 0], rtol=1e-14)
    assert reply["intercept"] == pytest.approx(1.7)


def test_one_row_or_a_constant_y_needs_only_the_intercept():
    for x, y in (([[1, 2]], [0.7]), (ORTHOGONAL[0][:3], [0.7] * 3)):
        reply = solved(x, y, 0.1)
        assert (reply["coef"].tolist(), reply["intercept"], reply["alpha_max"]) == ([0, 0], 0.7, 0)


@pytest.mark.parametrize("seed", range(0, 12, 3))
def test_alpha_max_is_where_the_first_penalised_column_enters(seed):
    x, y = regression(60, 12, seed)
    fields = mixed_fields(seed, 60, 12) | {"l1_ratio": 0.4, "lower": 0}
    penalised = fields["penalty_weight"] > 0
    top = lasso(x, y, 1, **fields)["alpha_max"]
    assert not solved(x, y, top, **fields)["coef"][penalised].any()
    assert solved(x, y, top * (1 - 1e-5), **fields)["coef"][penalised].any()


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("seed", [2, 9, 11])
def test_alpha_max_is_zero_where_the_unpenalised_columns_fit_exactly(layout, seed):
    x, y = regression(8, 130, seed, density=0.3)
    weight = np.arange(130) % 7
    free = x[:, weight == 0]
    assert optimize.nnls(free - free.mean(axis=0), y - y.mean())[1] < 1e-12
    assert lasso(layout(x), y, 1, penalty_weight=weight, lower=0)["alpha_max"] == 0


@pytest.mark.parametrize("seed", range(6))
def test_forced_coefficients_that_cancel_to_fit_a_constant_y(seed):
    x, _ = regression(3, 5, seed)
    reply = solved(x, np.ones(3), 0, lower=[0.1, -np.inf, -np.inf, 0, 0])
    assert reply["coef"][0] >= 0.1
    assert_allclose(x @ reply["coef"] + reply["intercept"], 1, atol=1e-12)


@pytest.mark.parametrize("alpha", [0, 1e-3, 0.3])
def test_a_tall_x_with_huge_offsets_and_a_repeated_column(alpha):
    x, y = regression(900, 60)
    x = np.round(x * 64) / 64  # so that adding the offset rounds nothing
    expected = LassoLars(alpha, eps=1e-300).fit(x, y).coef_
    coef = solved(np.hstack([x, x[:, :1]]) + 2.0**30, y, alpha)["coef"]
    assert_allclose(np.r_[coef[0] + coef[-1], coef[1:-1]], expected, atol=1e-8)
