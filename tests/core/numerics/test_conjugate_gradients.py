import numpy as np
import pytest

from proxserve.core.numerics.conjugate_gradients import conjugate_gradients
from proxserve.core.run import Run

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(60, 40))
M = ROOT.T @ ROOT
X = RNG.normal(size=40)


def solve(matrix=M, rhs=M @ X, start=None, **options):
    options = {"tol": 1e-12, "max_iterations": 500} | options
    return conjugate_gradients(lambda x: matrix @ x, rhs, start, **options)


@pytest.mark.parametrize("matrix_scale", [1e-150, 1.0, 1e150])
@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_solves_in_any_units(matrix_scale, scale):
    matrix = matrix_scale * M
    solution = solve(matrix, matrix @ (scale * X), diagonal=matrix.diagonal())
    assert solution.report.converged
    np.testing.assert_allclose(solution.x / scale, X, atol=1e-9)


def test_a_solved_start_takes_no_step():
    assert solve(start=X).report.iterations == 0


def test_a_zero_right_side_gives_zero_from_any_start():
    assert not solve(rhs=np.zeros(40), start=X).x.any()


def test_the_diagonal_preconditions():
    diagonal = np.logspace(-8, 8, 40)
    assert solve(np.diag(diagonal), X, diagonal=diagonal, tol=1e-9).report.iterations == 1


def test_says_why_it_stopped():
    assert solve(max_iterations=3).report.stopped == "max_iterations"
    assert solve(tol=1e-30).report.stopped == "stalled"
    with Run(deadline=0.0):
        assert solve().report.stopped == "time_limit"


def test_reports_negative_curvature():
    solution = solve(M - 20 * np.eye(40), X)
    assert solution.indefinite
    assert not solution.report.converged
