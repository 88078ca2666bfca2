import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxserve.core.numerics.gram import OrthogonalGram, gram_of


def scattered(rng, height, width, density):
    return rng.standard_normal((height, width)) * (rng.random((height, width)) < density)


def with_long_columns(rng):
    return np.hstack([scattered(rng, 300, 400, 0.004), rng.standard_normal((300, 3))])


def with_a_hub(rng):
    return np.vstack([scattered(rng, 400, 900, 0.003), np.ones(900)])


def by_rows(matrix):
    return gram_of(sparse.csr_array(matrix))


@pytest.mark.parametrize(
    ("make", "solver"),
    [
        (lambda rng: scattered(rng, 30, 5000, 1), gram_of),
        (lambda rng: scattered(rng, 200, 7, 1), gram_of),
        (lambda rng: scattered(rng, 30, 20, 1), OrthogonalGram),
        (lambda rng: scattered(rng, 120, 200, 0.03), by_rows),
        (lambda rng: scattered(rng, 600, 40, 0.15), by_rows),
        (lambda rng: scattered(rng, 1, 9, 0.5), by_rows),
        (lambda rng: np.zeros((5, 4)), by_rows),
        (with_long_columns, by_rows),
        (with_a_hub, by_rows),
    ],
)
@pytest.mark.parametrize("least", [-1, -5, -20])
def test_solves_with_any_weights_and_rows_left_out(make, solver, least):
    rng = np.random.default_rng(0)
    matrix = make(rng)
    gram, (height, width) = solver(matrix), matrix.shape
    for share in (1.0, 0.6, 0.0):
        weights, present = (
            rng.random(width) * (rng.random(width) < share),
            rng.random(height) < share,
        )
        ridge, r = (
            np.where(present, 1e-5 + 10 ** rng.uniform(least, 0, height), np.inf),
            rng.random(height),
        )
        system = (matrix[present] * weights) @ matrix[present].T + np.diag(ridge[present])
        expected = np.zeros(height)
        expected[present] = np.linalg.solve(system, r[present])
        assert_allclose(
            gram.factor(weights, ridge)(r), expected, atol=1e-8 * np.abs(expected).max()
        )


def test_a_pattern_that_would_fill_in_is_not_factorised():
    rng = np.random.default_rng(0)
    assert not gram_of(
        sparse.random_array((30_000, 60_000), density=1e-4, rng=rng).tocsr()
    ).factorises
