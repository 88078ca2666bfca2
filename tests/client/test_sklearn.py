"""The estimators, beside scikit-learn's own. Searches in several processes are in tests/release."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import exceptions, linear_model
from sklearn.base import clone
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

import proxserve
from proxserve.sklearn import Lasso, LassoClassifier

RNG = np.random.default_rng(0)
X = RNG.normal(size=(40, 6)) * (RNG.random((40, 6)) < 0.6)
Y = X[:, :3] @ RNG.normal(size=(3, 2)) + RNG.normal(size=(40, 2)) + 3
WEIGHT = RNG.random(40)
IRIS = load_iris()
FLOWERS, SPECIES = scale(IRIS.data)[10::2], IRIS.target_names[IRIS.target][10::2]

each_form = pytest.mark.parametrize("form", [np.array, sparse.coo_matrix, pd.DataFrame])


@pytest.mark.parametrize("kind", [Lasso, LassoClassifier])
def test_scikit_learns_checks(kind):
    checks = check_estimator(kind(), on_skip=None)
    skipped = {check["check_name"] for check in checks if check["status"] != "passed"}
    assert skipped <= {"check_array_api_input"}  # which tests/release runs
    check_dataframe_column_names_consistency(kind.__name__, kind())


@each_form
@pytest.mark.parametrize("y", [Y[:, 0], Y[:, :1], Y], ids=["vector", "column", "matrix"])
@pytest.mark.parametrize("options", [{"l1_ratio": 1}, {"l1_ratio": 0.5, "positive": True}])
def test_lasso_is_the_elastic_net(client, form, y, options):
    ours = clone(Lasso(0.05, client=client, **options)).fit(form(X), y, WEIGHT)
    theirs = linear_model.ElasticNet(0.05, tol=1e-12, **options).fit(X, y, WEIGHT)
    for name in ("coef_", "intercept_", "dual_gap_", "n_features_in_"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-6, strict=True)
    assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-6, strict=True)
    assert_array_equal(ours.sparse_coef_.toarray(), np.atleast_2d(ours.coef_))


@pytest.fixture(scope="module", params=[slice(20, None), slice(None)], ids=["two", "three"])
def logistic(request):
    data = FLOWERS[request.param], SPECIES[request.param]
    options = {"l1_ratio": 0.7, "class_weight": "balanced"}
    theirs = linear_model.LogisticRegression(solver="saga", tol=1e-9, max_iter=10**5, **options)
    C = 1 / (0.05 * len(data[1]))
    theirs.set_params(**({"alpha": 1 / C} if hasattr(theirs, "alpha") else {"C": C}))  # from 1.10
    return data, options, theirs.fit(*data)


@each_form
def test_the_classifier_is_logistic_regression(client, form, logistic):
    (features, labels), options, theirs = logistic
    ours = LassoClassifier(0.05, client=client, **options).fit(form(features), pd.Series(labels))
    assert_allclose(ours.coef_, theirs.coef_, atol=1e-4, strict=True)
    assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-4, strict=True)
    assert_array_equal(ours.predict(form(features)), theirs.predict(features))
    for method in ("decision_function", "predict_proba", "predict_log_proba"):
        found, expected = getattr(ours, method)(form(features)), getattr(theirs, method)(features)
        assert_allclose(found, expected, atol=1e-3, strict=True)


@pytest.mark.parametrize("class_weight", [None, "balanced", {"setosa": 2, "virginica": 3}])
def test_a_class_with_no_weight_is_as_if_absent(class_weight):
    model, counts = LassoClassifier(class_weight=class_weight), SPECIES != "setosa"
    weighted = clone(model).fit(FLOWERS, SPECIES, counts)
    assert weighted.classes_.tolist() == ["versicolor", "virginica"]
    model.class_weight = {"virginica": 3} if isinstance(class_weight, dict) else class_weight
    assert_allclose(weighted.coef_, model.fit(FLOWERS[counts], SPECIES[counts]).coef_)


def test_the_penalty_takes_groups_and_weights():
    groups = Lasso(0.3, groups=[0, 1, 0, 1, 2, 2], group_weights=[0, np.inf, 99]).fit(X, Y[:, 0])
    assert np.flatnonzero(groups.coef_).tolist() == [0, 2]
    free = Lasso(99, penalty_weight=[1, 0, 1, 1, 1, 1], standardize=True).fit(X, Y[:, 0])
    assert_allclose(free.coef_, np.eye(6)[1] * np.polyfit(X[:, 1], Y[:, 0], 1)[0])


@pytest.mark.parametrize(("kind", "y"), [(Lasso, Y), (LassoClassifier, Y[:, 0] > 3)])
def test_a_warm_start_sends_the_last_fit_if_it_suits(kind, y):
    starts = []

    class Noting(proxserve.LocalClient):
        def lasso(self, *arguments, **fields):
            starts.append(fields["warm_start"])
            return super().lasso(*arguments, **fields)

    model = kind(0.01, warm_start=True, client=Noting()).fit(X, y)
    coef, count = model.coef_, len(starts)
    model.fit(X, y).fit(X[:, :3], y)
    assert_array_equal(np.reshape(starts[count : 2 * count], coef.shape), coef)
    assert starts[:count] == starts[2 * count :] == [None] * count


@pytest.mark.parametrize("kind", [Lasso, LassoClassifier])
def test_one_warning_is_that_of_both_libraries(client, kind):
    wide = np.random.default_rng(1).normal(size=(100, 400))
    with warnings.catch_warnings(record=True, action="always") as caught:
        kind(1e-3, max_iter=1, client=client).fit(wide, wide.sum(axis=1) > 0)
    (warning,) = caught
    assert isinstance(warning.message, exceptions.ConvergenceWarning)
    assert isinstance(warning.message, proxserve.ConvergenceWarning)


@pytest.mark.parametrize(
    ("options", "weight", "words"),
    [
        ({"alpha": -1}, None, "alpha: must be at least 0"),
        ({"positive": "no"}, None, "positive must be True or False"),
        ({"warm_start": np.ones(4)}, None, "warm_start must be True or False"),
        ({"client": "http://127.0.0.1:1"}, None, "client must be a Client"),
        ({"class_weight": {"setosa": -1}}, None, "class_weight must have no negative"),
        ({}, -np.ones(len(SPECIES)), "sample_weight must have no negative"),
    ],
)
def test_bad_parameters_are_named(options, weight, words):
    with pytest.raises((ValueError, TypeError), match=words):
        LassoClassifier(**options).fit(FLOWERS, SPECIES, weight)


def test_a_repr_has_no_key():
    with proxserve.Client(api_key="secret", verify=False) as client:
        model = Lasso(client=client)
        assert repr(model) == "Lasso(client=Client('http://127.0.0.1:8000'))"
        assert "secret" not in model._repr_html_()
