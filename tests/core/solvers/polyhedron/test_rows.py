import numpy as np
import pytest
from scipy import sparse

from proxserve.core.solvers.polyhedron.rows import Rows, rows_of


@pytest.mark.parametrize(
    ("matrix", "dense"),
    [
        (sparse.eye_array(50), True),
        (sparse.csr_array(np.ones((100, 100))), True),
        (np.eye(100), False),
    ],
)
def test_the_layout_follows_the_entries_and_not_the_request(matrix, dense):
    assert isinstance(Rows([matrix], matrix.shape[1]).entries(), np.ndarray) == dense


@pytest.mark.parametrize(
    ("height", "width", "kept"), [(20, 400, False), (100, 30, False), (100, 100, True)]
)
def test_a_few_dense_rows_are_not_worth_keeping(height, width, kept):
    matrix = np.ones((height, width))
    assert (rows_of([matrix], width) is rows_of([matrix], width)) == kept


@pytest.mark.parametrize(("size", "affordable"), [(100, True), (1000, False)])
def test_qr_is_for_small_problems(size, affordable):
    assert (Rows([sparse.eye_array(size)], size).with_qr() is not None) == affordable


@pytest.mark.parametrize(
    ("work", "seconds", "factorises"), [(1e8, 0.1, True), (5e9, 5, False), (5e9, 60, True)]
)
def test_only_slow_factors_give_way_to_a_near_deadline(work, seconds, factorises):
    rows = Rows([np.eye(2)], 2)
    rows.gram.work = work
    assert rows.within(seconds).gram.factorises == factorises
