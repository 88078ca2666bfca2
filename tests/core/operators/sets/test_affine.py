import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxserve.core.numerics import gram
from proxserve.core.numerics.cache import CACHE
from proxserve.errors import EmptySet
from tests.support import agrees_with_cvxpy, prox


def nearest(v, A, b):
    return v - np.linalg.lstsq(A, A @ v - b)[0]


@pytest.mark.parametrize(("height", "width", "rank"), [(3, 7, 3), (6, 7, 2), (9, 4, 4), (2, 3, 0)])
def test_any_rank_with_rows_of_any_size(height, width, rank):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((height, rank)) @ rng.standard_normal((rank, width))
    v, inside, d = rng.standard_normal((3, width))
    factors = 10 ** rng.uniform(-150, 150, height)
    reply = prox("affine_set", v, A=factors[:, None] * A, b=factors * (A @ inside), direction=d)
    assert_allclose(reply["x"], nearest(v, A, A @ inside), atol=1e-12)
    assert_allclose(reply["derivative"], nearest(d, A, 0), atol=1e-12)


def test_it_agrees_with_cvxpy():
    A, b = np.array([[1.0, 2, 0, -1], [0, 1, 3, 1]]), np.array([1.0, -2])
    agrees_with_cvxpy("affine_set", lambda x: [A @ x == b], [3.0, -1, 2, 0.5], A=A, b=b)


def test_a_far_point_lands_on_the_set():
    x = prox("affine_set", [1e12, 1e12], A=[[1, 1]], b=[1])["x"]
    assert x.sum() == pytest.approx(1, abs=1e-14)
    x = prox("affine_set", [1e200, 3e199, 5], A=[[3, 1, 0], [1, 7, 0]], b=[4, 8])["x"]
    assert_allclose(x, [1, 1, 5])


def chain(length):
    """Differences around a ring: sparse, and one row depends on the others."""
    return sparse.csr_array(np.eye(length) - np.roll(np.eye(length), 1, axis=1))


@pytest.mark.parametrize("length", [5, 400])
def test_contradicting_rows_are_an_empty_set(length):
    with pytest.raises(EmptySet) as caught:
        prox("affine_set", np.zeros(length), A=chain(length), b=np.ones(length))
    assert_allclose(caught.value.members["certificate"]["equality"] @ chain(length), 0, atol=1e-9)


@pytest.mark.parametrize("length", [5, 400])
def test_a_sparse_system_is_factorised_once(length):
    v, fields = np.arange(float(length)), {"A": chain(length), "b": np.zeros(length)}
    assert_allclose(prox("affine_set", v, **fields)["x"], v.mean(), rtol=1e-11)
    misses = CACHE.misses
    assert_allclose(prox("affine_set", -v, **fields)["x"], -v.mean(), rtol=1e-11)
    assert CACHE.misses == misses


def test_conjugate_gradients_take_a_warm_start(monkeypatch):
    monkeypatch.setattr(gram, "MOST_WORK", 0)
    rng = np.random.default_rng(0)
    A, v = sparse.random_array((200, 600), density=0.02, rng=rng).tocsr(), rng.standard_normal(600)
    fields = {"A": A, "b": A @ np.ones(600)}
    cold = prox("affine_set", v, **fields)
    assert (cold["method"], cold["converged"]) == ("conjugate_gradients", True)
    assert_allclose(cold["x"], nearest(v, A.toarray(), fields["b"]), atol=1e-11)
    warm = prox("affine_set", v, warm_start=cold["multipliers"], **fields)
    assert warm["iterations"] < cold["iterations"]
