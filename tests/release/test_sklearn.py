"""The estimators against a server, and in a search that starts other processes."""

import subprocess
import sys

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from proxserve import Client, LocalClient
from proxserve.sklearn import Lasso, LassoClassifier


@pytest.fixture(params=["none", "local", "remote"])
def client(request, server):
    with Client(server.url) as remote:
        yield {"none": None, "local": LocalClient(), "remote": remote}[request.param]


def fits_served(server):
    return server.metric('proxserve_requests_total{route="/solve/lasso",status="200"}')


def searched(model, data):
    pipeline = make_pipeline(StandardScaler(), model)
    grid = {f"{pipeline.steps[-1][0]}__alpha": [0.01, 1, 30]}
    return GridSearchCV(pipeline, grid, cv=3, n_jobs=2, error_score="raise").fit(*data)


EVERY_CHECK = """
import sys
from sklearn.utils.estimator_checks import check_estimator
from proxserve import Client
from proxserve.sklearn import Lasso, LassoClassifier

for kind in (Lasso, LassoClassifier):
    for client in (None, Client(sys.argv[1], verify=False)):
        assert {check["status"] for check in check_estimator(kind(client=client))} == {"passed"}
"""


def test_no_check_is_skipped_locally_or_against_a_server(server, monkeypatch):
    monkeypatch.setenv("SCIPY_ARRAY_API", "1")  # one check needs it before scipy is imported
    before = fits_served(server)
    subprocess.run([sys.executable, "-c", EVERY_CHECK, server.url], check=True)
    assert fits_served(server) > before


def test_a_search_scores_as_with_scikit_learns_lasso(client, server):
    data, before = load_diabetes(return_X_y=True, as_frame=True), fits_served(server)
    ours = searched(Lasso(client=client), data)
    theirs = searched(linear_model.Lasso(tol=1e-12, max_iter=10**6), data)
    scores = [search.cv_results_["mean_test_score"] for search in (ours, theirs)]
    np.testing.assert_allclose(*scores, atol=1e-6)
    assert fits_served(server) - before == (10 if isinstance(client, Client) else 0)


def test_a_search_finds_a_classifier(client):
    search = searched(LassoClassifier(client=client), load_wine(return_X_y=True, as_frame=True))
    assert search.best_params_ == {"lassoclassifier__alpha": 0.01}
    assert search.best_score_ > 0.9
