import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from proxserve.errors import EmptySet, InvalidInput
from tests.support import agrees_with_cvxpy, prox


@pytest.mark.parametrize("shape", [(1, 4), (3, 5), (25, 30)])
def test_agrees_with_cvxpy(shape):
    rng = np.random.default_rng(0)
    plan = rng.random(shape) * (rng.random(shape[1]) < 0.8)
    across, down = plan.sum(axis=1), plan.sum(axis=0)

    def definition(x):
        return [x >= 0, cp.sum(x, axis=1) == across, cp.sum(x, axis=0) == down]

    v = rng.standard_normal(shape)
    agrees_with_cvxpy("transport", definition, v, row_sums=across, column_sums=down)


@pytest.mark.parametrize("reach", [1e6, 1e17, 1e200])
def test_a_large_multiple_of_a_permutation_projects_on_it(reach):
    permutation = np.eye(40)[np.random.default_rng(0).permutation(40)]
    assert_allclose(prox("transport", reach * permutation)["x"], permutation, atol=1e-9)


@pytest.mark.parametrize(
    ("v", "fields", "error"),
    [
        (np.ones((2, 3)), {}, EmptySet),
        (np.ones((2, 2)), {"row_sums": [3, -1]}, EmptySet),
        (np.ones((2, 2)), {"row_sums": [1, 1, 0]}, InvalidInput),
        (np.ones(4), {}, InvalidInput),
    ],
)
def test_refusals(v, fields, error):
    with pytest.raises(error):
        prox("transport", v, **fields)
