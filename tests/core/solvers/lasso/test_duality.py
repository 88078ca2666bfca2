import numpy as np
import pytest

from proxserve.core.solvers.lasso.duality import gap_at


@pytest.mark.parametrize("size", [1e-9, 1, 1e13, 1e20])
@pytest.mark.parametrize("l2", [0, 1e-12, 2])
@pytest.mark.parametrize("box", [(-np.inf, np.inf), (0, np.inf), (-0.3, 0.2)])
def test_any_dual_point_gives_a_bound(size, l2, box):
    """Z is the identity, so the minimum is a clipped soft threshold."""
    rng = np.random.default_rng(0)
    y, l1 = rng.standard_normal(6), rng.uniform(0.01, 0.5, 6)
    penalty = np.array(np.broadcast_arrays(l1, l2, *box))

    def objective(b):
        return np.sum((y - b) ** 2 / 2 + l1 * np.abs(b) + l2 * b**2 / 2)

    best = np.clip((y - np.clip(y, -l1, l1)) / (1 + l2), *box)
    assert gap_at(y - best, y - best, penalty, best, y - best) < 1e-14
    for _ in range(20):
        point = np.clip(best + 0.1 * rng.standard_normal(6), *box)
        theta = size * (y - best + 0.01 * rng.standard_normal(6))
        assert gap_at(theta, theta, penalty, point, y - point) >= objective(point) - objective(best)
