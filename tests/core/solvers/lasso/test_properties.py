"""Changes to the input change the answer only as they should."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.core.solvers.lasso.reference import LAYOUTS, regression, solved

seeds = st.integers(0, 10**6)
layouts = st.sampled_from(LAYOUTS)
scales = st.sampled_from([1e-150, 1e-7, 3.0, 1e150])
options = st.fixed_dictionaries(
    {
        "fit_intercept": st.booleans(),
        "standardize": st.booleans(),
        "lower": st.sampled_from([None, 0]),
    }
)


def data(seed):
    return regression(30, [8, 50][seed % 2], seed, density=0.7)


def assert_same_fit(reply, coef, intercept):
    assert_allclose(reply["coef"], coef, atol=1e-9 * np.abs(coef).max(), rtol=0)
    assert ((reply["coef"] == 0) == (coef == 0)).all()
    assert reply["intercept"] == pytest.approx(intercept, rel=1e-8, abs=0)


@given(seeds, layouts, options, scales)
def test_rescaling_y(seed, layout, fields, scale):
    x, y = data(seed)
    base = solved(x, y, 0.05, **fields)
    reply = solved(layout(x), y * scale, 0.05 * scale, **fields)
    assert_same_fit(reply, base["coef"] * scale, base["intercept"] * scale)
    assert reply["objective"] / scale**2 == pytest.approx(base["objective"])
    assert reply["alpha_max"] / scale == pytest.approx(base["alpha_max"])


@given(seeds, layouts, options, scales)
def test_rescaling_a_column(seed, layout, fields, scale):
    x, y = data(seed)
    factors = np.where(np.arange(x.shape[1]) == 1, scale, 1.0)
    base = solved(x, y, 0.05, **fields)
    weight = None if fields["standardize"] else factors
    reply = solved(layout(x * factors), y, 0.05, penalty_weight=weight, **fields)
    assert_same_fit(reply | {"coef": reply["coef"] * factors}, base["coef"], base["intercept"])


@given(seeds, layouts, options)
def test_permuting_columns(seed, layout, fields):
    x, y = data(seed)
    order = np.random.default_rng(seed).permutation(x.shape[1])
    base = solved(x, y, 0.05, l1_ratio=0.7, **fields)
    reply = solved(layout(x[:, order]), y, 0.05, l1_ratio=0.7, **fields)
    assert_same_fit(reply, base["coef"][order], base["intercept"])


@given(seeds, layouts, options, scales)
def test_a_weight_is_a_repeated_row(seed, layout, fields, scale):
    x, y = data(seed)
    counts = np.random.default_rng(seed).integers(0, 4, len(y))
    base = solved(x.repeat(counts, axis=0), y.repeat(counts), 0.05, **fields)
    x[counts == 0], y[counts == 0] = 1e300, -1e300
    reply = solved(layout(x), y, 0.05, sample_weight=counts * scale, **fields)
    assert_same_fit(reply, base["coef"], base["intercept"])


@given(seeds, layouts, st.booleans(), st.sampled_from([0, 0.05]))
def test_offsets_move_only_the_intercept(seed, layout, standardize, alpha):
    x, y = (np.round(array * 64) / 64 for array in regression(30, 8, seed, density=0.7))
    offsets = np.array([0, 1e3, -1e8, 0, 1e12, 0, 30, 0])
    base = solved(x, y, alpha, standardize=standardize)
    reply = solved(layout(x + offsets), y + 1e10, alpha, standardize=standardize)
    assert_same_fit(reply, base["coef"], base["intercept"] + 1e10 - offsets @ base["coef"])


@given(seeds, layouts, options, scales)
def test_any_warm_start_gives_the_same_answer(seed, layout, fields, scale):
    x, y = data(seed)
    base = solved(x, y, 0.05, **fields)
    noise = scale * np.random.default_rng(seed).standard_normal(x.shape[1])
    reply = solved(layout(x), y, 0.05, warm_start=base["coef"] + noise, **fields)
    assert_same_fit(reply, base["coef"], base["intercept"])
