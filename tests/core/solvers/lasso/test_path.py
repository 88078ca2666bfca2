import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import ElasticNet, ElasticNetCV, enet_path
from sklearn.model_selection import PredefinedSplit
from sklearn.preprocessing import StandardScaler

from tests.core.solvers.lasso.reference import LAYOUTS, path, regression, solved

EXACTLY = {"tol": 1e-13, "max_iter": 10**6}
X, Y = regression(47, 20, density=0.7)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_default_path_is_scikit_learns(layout, l1_ratio):
    alphas, coefs, _ = enet_path(X - X.mean(0), Y - Y.mean(), l1_ratio=l1_ratio, **EXACTLY)
    reply = path(layout(X), Y, l1_ratio=l1_ratio)
    assert reply["converged"]
    assert reply["gaps"].max() <= 1e-8
    assert not reply["coefs"][0].any()
    assert_allclose(reply["alphas"], alphas)
    assert_allclose(reply["coefs"], coefs.T, atol=1e-8)
    assert_allclose(reply["intercepts"], Y.mean() - X.mean(0) @ coefs, atol=1e-8)


def test_given_alphas_keep_their_order_and_match_single_fits():
    x, y = regression(30, 200)
    fields = {"l1_ratio": 0.9, "lower": -0.1, "penalty_weight": np.sign(np.arange(200))}
    alphas = [0.01, 3, 0.1, 0.01, 1e-4]
    reply = path(x, y, alphas=alphas, **fields)
    assert reply["alphas"].tolist() == alphas
    singles = [solved(x, y, alpha, **fields) for alpha in alphas]
    assert_allclose(reply["coefs"], [single["coef"] for single in singles], atol=1e-8)
    assert_allclose(reply["objectives"], [single["objective"] for single in singles])


def test_grids_where_alpha_max_is_infinite_or_zero():
    top = np.abs(X.T @ (Y - Y.mean())).max() / len(Y)
    ridge = path(X, Y, l1_ratio=0, n_alphas=3, alpha_min_ratio=0.01)
    assert_allclose(ridge["alphas"], top * np.array([1000, 100, 10]))
    flat = path(X, np.ones(47), n_alphas=2, cv=2)
    assert_allclose(flat["alphas"], [1, 1e-3])
    assert flat["cv"]["alpha_best"] == 1


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("labelled", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_cross_validation_is_scikit_learns(layout, labelled, weighted):
    labels = np.arange(47) * 7 % 5
    weight = np.arange(47) % 3 if weighted else None
    folds = PredefinedSplit(labels) if labelled else 5
    expected = ElasticNetCV(l1_ratio=0.8, alphas=25, cv=folds, **EXACTLY).fit(X, Y, weight)
    fields = {"l1_ratio": 0.8, "n_alphas": 25, "sample_weight": weight}
    verdict = path(layout(X), Y, cv=labels * 10 - 3 if labelled else 5, **fields)["cv"]
    mean, spread = expected.mse_path_.mean(axis=1), expected.mse_path_.std(axis=1, ddof=1) / 5**0.5
    assert_allclose(verdict["mean_error"], mean, rtol=1e-7)
    assert_allclose(verdict["standard_error"], spread, rtol=1e-7)
    assert verdict["alpha_best"] == pytest.approx(expected.alpha_)
    within = mean <= (mean + spread)[mean.argmin()]
    assert verdict["alpha_1se"] == pytest.approx(expected.alphas_[within].max())


def test_each_fold_is_standardised_without_its_held_out_rows():
    errors = []
    for held_out in (np.arange(47) < 24, np.arange(47) >= 24):
        scaler = StandardScaler().fit(X[~held_out])
        model = ElasticNet(0.2, l1_ratio=1, **EXACTLY)
        model.fit(scaler.transform(X[~held_out]), Y[~held_out])
        errors.append(np.mean((model.predict(scaler.transform(X[held_out])) - Y[held_out]) ** 2))
    verdict = path(X, Y, alphas=[0.2], standardize=True, cv=2)["cv"]
    assert_allclose(verdict["mean_error"], [np.mean(errors)])


def test_text_labels_are_folds_too():
    numbers = np.arange(47) % 3
    by_text, by_number = (
        path(X, Y, n_alphas=4, cv=labels)["cv"] for labels in (["abc"[k] for k in numbers], numbers)
    )
    assert_array_equal(by_text["mean_error"], by_number["mean_error"])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_choice_survives_errors_whose_squares_do_not_fit(scale):
    base, scaled = (path(X, Y * factor, n_alphas=15, cv=4)["cv"] for factor in (1, scale))
    assert scaled["alpha_best"] / scale == pytest.approx(base["alpha_best"])
    assert scaled["alpha_1se"] / scale == pytest.approx(base["alpha_1se"])
