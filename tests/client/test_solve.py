"""`solve` from end to end: maps, complex numbers, and the proofs that there is no solution."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxserve import ConvergenceWarning

# With progress, the reply travels as JSON.
pytestmark = pytest.mark.parametrize("progress", [False, lambda _: None], ids=["msgpack", "json"])

SQUARE = {"operator": "l2_squared"}
Z = np.array([[3 + 4j, 0.5j, -2], [1 - 1j, 0, 6j]])


@pytest.mark.parametrize(
    "start",
    [{"shape": Z.shape, "complex": True}, {"shape": Z.shape, "complex": np.True_, "x0": 1},
     {"x0": np.zeros(Z.shape, np.complex64)}, {"shape": Z.shape, "x0": 1j}],
)  # fmt: skip
def test_a_complex_image_is_found_from_its_spectrum(client, progress, start):
    fit = {
        "function": SQUARE,
        "matrix": {"map": "fourier"},
        "offset": -np.fft.fft2(Z, norm="ortho"),
    }
    result = client.solve([fit, {"function": {"operator": "l1"}}], progress=progress, **start)
    shrunk = Z * (1 - 1 / np.maximum(abs(Z), 1))  # the transform is unitary
    assert result.x.dtype == np.complex128
    assert_allclose(result.x, shrunk, atol=1e-5)
    assert_allclose(result.multipliers[1], Z - shrunk, atol=1e-5)
    assert (result.diagnosis, result.ray) == (None, None)


def test_complex_matrices_of_every_kind(every, progress):
    A, b = Z.T, np.array([1, 2j, -1])
    for matrix in (A, A.tolist(), sparse.csr_array(A), every.store(A)):
        terms = [{"function": SQUARE, "matrix": matrix, "offset": (-b).tolist()}]
        result = every.solve(terms, complex=True, progress=progress)
        assert_allclose(result.x, np.linalg.lstsq(A, b)[0], atol=1e-6)


def test_real_and_complex_multipliers_of_one_shape_restart_a_solve(client, progress):
    turn = {"map": "diagonal", "entries": 1j}
    fit = {"function": SQUARE, "matrix": turn, "offset": [1 - 3j, 2j]}
    terms = [fit, {"function": {"operator": "nonnegative"}}]
    first = client.solve(terms, shape=[2], progress=progress)
    assert [array.dtype.kind for array in (first.x, *first.multipliers)] == ["f", "c", "f"]
    assert_allclose(first.x, [3, 0], atol=1e-6)
    again = client.solve(terms, x0=first.x, multipliers=first.multipliers)
    assert (again.converged, again.iterations) == (True, 0)


def test_an_infeasible_problem_comes_with_its_proof(client, progress):
    total = {"function": {"operator": "point", "p": -1}, "matrix": {"map": "sum"}}
    terms = [total, {"function": {"operator": "nonnegative"}}]
    with pytest.warns(ConvergenceWarning, match="infeasible"):
        result = client.solve(terms, shape=[2], progress=progress)
    assert (result.diagnosis, result.objective, result.ray) == ("infeasible", np.inf, None)
    of_total, of_signs = result.multipliers
    assert of_total > 0
    assert_allclose(of_signs / of_total, [-1, -1], rtol=1e-6)


def test_an_unbounded_problem_comes_with_its_ray(client, progress):
    level = {"function": {"operator": "point"}, "matrix": [[1, -1]]}
    terms = [{"function": {"operator": "linear", "a": [-1, 0]}}, level]
    with pytest.warns(ConvergenceWarning, match="unbounded"):
        result = client.solve(terms, progress=progress)
    assert result.diagnosis == "unbounded"
    assert_allclose(result.ray / abs(result.ray).max(), [1, 1], rtol=1e-6)
