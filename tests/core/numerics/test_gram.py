import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from proxserve.core.numerics import cholesky, gram, ordering
from proxserve.core.numerics.gram import IterativeGram, OrthogonalGram, gram_of
from tests.support import calls_of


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
    factors, (height, width) = solver(matrix), matrix.shape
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
            factors.factor(weights, ridge)(r), expected, atol=1e-8 * np.abs(expected).max()
        )


def test_a_pattern_that_would_fill_in_is_not_factorised():
    rng = np.random.default_rng(0)
    assert not gram_of(
        sparse.random_array((30_000, 60_000), density=1e-4, rng=rng).tocsr()
    ).factorises


@pytest.mark.parametrize(("solver", "rank", "density"), [(gram_of, 2, 1), (by_rows, 80, 0.01)])
def test_dependent_rows_with_no_ridge_to_speak_of(solver, rank, density):
    rng = np.random.default_rng(0)
    matrix = scattered(rng, rank, 3000, density)[np.arange(90) % rank] * rng.random((90, 1))
    r = matrix @ rng.random(3000)
    y = solver(matrix).factor(np.ones(3000), np.full(90, 1e-300))(r)
    assert_allclose(matrix @ (y @ matrix), r, rtol=1e-9)


def test_a_pivot_that_cancels_exactly():
    y = by_rows(np.ones((2, 1))).factor(np.ones(1), np.full(2, 1e-300))(np.array([1, 1 + 2e-16]))
    assert_allclose(y.sum(), 1)


@pytest.mark.parametrize("tight", [3, 150])
def test_a_tall_matrix_with_ridges_of_every_size(tight):
    rng = np.random.default_rng(0)
    matrix, ridge = rng.standard_normal((300, 5)), np.ones(300)
    ridge[:tight], ridge[tight - 2 : tight] = 1e-5, 1e-30
    r = rng.random(300)
    y = gram_of(matrix).factor(np.ones(5), ridge)(r)
    assert_allclose(matrix @ (y @ matrix) + ridge * y, r, atol=1e-8)


@pytest.mark.parametrize("shape", [(20, 200_000), (100_000, 100)])
def test_a_dense_matrix_is_not_copied_whole(shape):
    matrix = np.ones(shape)
    tracemalloc.start()
    gram_of(matrix).factor(np.ones(shape[1]), np.ones(shape[0]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.75 * matrix.nbytes


def test_blocks_of_many_rows_are_wide(monkeypatch):
    products = calls_of(monkeypatch, gram.blas, "dsyrk")
    gram_of(np.eye(500)).factor(np.ones(500), np.ones(500))
    assert len(products) == 1


@pytest.mark.parametrize(
    ("shape", "density", "kind"),
    [
        ((90, 10), None, gram._DenseGram),
        ((150, 100), None, gram._DenseGram),
        ((150, 10), None, gram._TallGram),
        ((150, 10), 0.15, gram._SparseGram),
        ((1500, 700), 0.005, gram._SparseGram),
        ((1500, 300), 0.008, gram._TallGram),
    ],
)
def test_the_shape_picks_the_solver(shape, density, kind):
    matrix = scattered(np.random.default_rng(0), *shape, density or 1)
    assert type(by_rows(matrix) if density else gram_of(matrix)) is kind


@pytest.mark.parametrize(("length", "absorbed"), [(30, 0), (300, 1)])
def test_only_a_long_column_is_kept_out_of_the_factors(length, absorbed):
    matrix = sparse.csr_array(np.column_stack([np.eye(300), np.arange(300) < length]))
    assert len(gram._long_columns(matrix)) == absorbed


def test_conjugate_gradients_stop_early_and_give_up_in_the_end(monkeypatch):
    size = 3000
    steps = sparse.eye_array(size, size + 1) - sparse.eye_array(size, size + 1, k=1)
    iterative, r = IterativeGram(steps.tocsr()), np.random.default_rng(0).random(size)
    solves = calls_of(monkeypatch, gram, "conjugate_gradients")
    for ridge in (1.0, 1e-30):
        iterative.factor(np.ones(size + 1), np.full(size, ridge))(r)
    easy, hard = (solution.report for solution in solves)
    assert (easy.stopped, hard.stopped) == ("converged", "max_iterations")
    assert easy.iterations <= 15


@pytest.mark.parametrize("limit", ["MOST_WORK", "MOST_ENTRIES"])
def test_factors_past_a_limit_are_refused(monkeypatch, limit):
    matrix = sparse.csr_array(scattered(np.random.default_rng(0), 120, 200, 0.03))
    monkeypatch.setattr(cholesky, limit, 500)
    assert cholesky.Pattern.of(matrix) is None


def test_a_full_product_is_not_ordered(monkeypatch):
    orders = calls_of(monkeypatch, cholesky, "minimum_degree")
    assert cholesky.Pattern.of(sparse.csr_array(np.ones((500, 500)))) is not None
    assert not orders


def ordered_within(monkeypatch, graph, visits):
    monkeypatch.setattr(ordering, "_MOST_VISITS", visits)
    graph = sparse.csr_array(graph + graph.T)
    return ordering.minimum_degree(graph.indptr, graph.indices, 10**7)


def test_a_hub_goes_last_and_costs_the_ordering_nothing(monkeypatch):
    graph = sparse.eye_array(2000, k=1, format="lil")
    graph[7] = 1
    assert ordered_within(monkeypatch, graph, 20_000)[-1] == 7


def test_the_ordering_gives_up_sooner_where_it_misses_the_cache(monkeypatch):
    size = 100_000
    path, shuffle = (
        sparse.eye_array(size, k=1, format="csr"),
        np.random.default_rng(0).permutation(size),
    )
    assert ordered_within(monkeypatch, path, 5 * size) is not None
    assert ordered_within(monkeypatch, path[shuffle][:, shuffle], 5 * size) is None
