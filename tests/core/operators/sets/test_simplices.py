from fractions import Fraction
from itertools import accumulate

import cvxpy as cp
import numpy as np
import pytest

from proxserve.errors import InvalidInput
from tests.support import agrees_with_cvxpy, prox

NOISE = np.random.default_rng(0).standard_normal(200)
PATTERNS = {
    "random": NOISE,
    "ascending": np.sort(NOISE),
    "descending": -np.sort(NOISE),
    "constant": np.ones(200),
    "tied": np.rint(3 * NOISE) / 8,
    "geometric": 0.8 ** np.arange(200),
}


def exact_projection(v, total):
    """By sorting, in rational arithmetic."""
    entries = [Fraction(entry) for entry in v]
    partial_sums = accumulate(sorted(entries, reverse=True))
    level = max((held - Fraction(total)) / count for count, held in enumerate(partial_sums, 1))
    return np.array([float(max(entry - level, 0)) for entry in entries])


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize(
    ("offset", "spread", "total"),
    [
        (0, 1, 1),
        (0, 1, 1e3),
        (0, 1, 0),
        (1e15, 1, 20),
        (-1e17, 100, 1),
        (0, 1e-300, 1e-299),
        (0, 1e300, 1e-300),
        (0, 1e-300, 1e300),
        (0, 5e307, 1e308),
    ],
)
def test_matches_exact_arithmetic(pattern, offset, spread, total):
    v = offset + spread * PATTERNS[pattern]
    x, expected = prox("simplex", v, total=total)["x"], exact_projection(v, total)
    np.testing.assert_allclose(x, expected, rtol=0, atol=1e-15 * expected.max())
    assert (x >= 0).all()


@pytest.mark.parametrize("v", [[0.9, 0.6, -1, 2], [0.2, -0.4, 0.1, 0.3]])
def test_agrees_with_cvxpy(v):
    agrees_with_cvxpy("simplex", lambda x: [x >= 0, cp.sum(x) == 2], v, total=2)
    agrees_with_cvxpy("simplex", lambda x: [x >= 0, cp.sum(x) <= 2], v, total=2, inequality=True)


def test_a_matrix_is_one_point():
    x = prox("simplex", [[1.0, 0.0], [0.5, -1.0]])["x"]
    assert x.tolist() == [[0.75, 0], [0.25, 0]]


@pytest.mark.parametrize("inequality", [False, True])
def test_a_total_of_zero_leaves_one_point(inequality):
    reply = prox("simplex", [2, 2, -1], total=0, inequality=inequality, direction=[1, 2, 3])
    assert not reply["x"].any()
    assert not reply["derivative"].any()


def test_a_negative_total_is_refused():
    with pytest.raises(InvalidInput, match="at least 0") as caught:
        prox("simplex", [1.0], total=-1)
    assert caught.value.path == ("total",)


def test_masks_under_an_inequality():
    v = [[0.25, -np.inf, -1], [1, -np.inf, 0.5]]
    reply = prox("simplex", v, inequality=True, batch=True, direction=[[1, 2, 3]] * 2)
    assert reply["x"].tolist() == [[0.25, 0, 0], [0.75, 0, 0.25]]
    assert reply["derivative"].tolist() == [[1, 0, 0], [-1, 0, 1]]
    assert reply["envelope"] == pytest.approx([0.5, 0.0625])


@pytest.mark.parametrize(
    ("v", "batch", "reason", "path"),
    [
        (-np.inf, False, "every entry", ()),
        ([[-np.inf], [-np.inf]], False, "every entry", ()),
        ([[0, -np.inf], [-np.inf, -np.inf]], True, "every entry", (1,)),
        ([0, -np.inf], True, "every entry", (1,)),
        ([-np.inf, 0, np.inf], False, "must be finite", (2,)),
    ],
)
def test_a_bad_mask_is_named(v, batch, reason, path):
    with pytest.raises(InvalidInput, match=reason) as caught:
        prox("simplex", v, batch=batch)
    assert caught.value.path == ("v", *path)
