"""DAQP answers the whole family of small dense problems, and nothing that it says is trusted."""

import daqp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.polyhedron_problems import (
    certifies,
    entrywise,
    in_raw_units,
    random_dense,
    worst_residual,
)
from proxserve.core.run import OverBudget, Run
from proxserve.core.solvers.polyhedron import solver
from proxserve.errors import EmptySet
from tests.core.solvers.polyhedron.known import around_projection, cut_off, with_columns_scaled
from tests.support import answer, calls_of

ROUTE = "/project/polyhedron"


@pytest.mark.parametrize("spread", [0, 30])
@pytest.mark.parametrize("sizes", [(3, 1, 3), (8, 4, 12), (50, 10, 90), (50, 30, 0), (5, 0, 400)])
def test_it_serves_degenerate_sets_in_raw_units(sizes, spread):
    for rng in map(np.random.default_rng, range(4)):
        request, x = around_projection(rng, *sizes, spread=spread)
        reply = answer(ROUTE, request)
        assert reply["method"] in ("daqp", "box")
        assert_allclose(reply["x"], x, rtol=0, atol=1e-12)


def test_it_has_steps_enough_for_columns_in_raw_units():
    assert answer(ROUTE, in_raw_units(random_dense(50, 5, 95), 0))["method"] == "daqp"


def test_an_answer_that_is_off_by_more_than_rounding_is_polished():
    request = with_columns_scaled(np.random.default_rng(0), random_dense(50, 5, 100), power=5)
    reply = answer(ROUTE, request)
    assert reply["method"] == "daqp"
    assert worst_residual(request, reply["x"], reply["multipliers"]) <= 1e-14


@pytest.mark.parametrize(("margin", "seed"), [(1.0, 0), (1e-2, 0), (1e-3, 1), (1e-3, 2)])
def test_it_proves_a_set_empty_with_no_other_method(monkeypatch, margin, seed):
    request = cut_off(np.random.default_rng(seed), margin, 50, 5, 100)
    others = calls_of(monkeypatch, solver, "InteriorPoint")
    with pytest.raises(EmptySet) as caught:
        answer(ROUTE, request)
    assert certifies(request, caught.value.members["certificate"])
    assert not others


@pytest.mark.parametrize("flags", [(1, 1), (-1, 1), (-1, -1), (-6, 1), (-2, 1), (-4, 1)])
@pytest.mark.parametrize("size", [0.0, 1.0, 1e300, np.nan])
def test_a_wrong_answer_from_it_changes_nothing(monkeypatch, flags, size):
    rng, said = np.random.default_rng(0), list(flags)
    request, x = around_projection(rng, 12, 4, 16)

    def wrong(_hessian, _gradient, _matrix, upper, *_, **__):
        multipliers = size * rng.standard_normal(len(upper))
        return None, 0.0, said.pop(0) if said else -2, {"iterations": 1, "lam": multipliers}

    monkeypatch.setattr(daqp, "solve", wrong)
    reply = answer(ROUTE, request)
    assert reply["converged"]
    assert_allclose(reply["x"], x, atol=1e-10)
    assert entrywise(request, reply["x"], reply["multipliers"]) <= 1e-9


def test_a_small_limit_on_iterations_goes_to_methods_that_need_few():
    reply = answer(ROUTE, random_dense(50, 5, 100) | {"max_iterations": 30})
    assert (reply["method"], reply["converged"]) == ("interior_point", True)


@pytest.mark.parametrize("sizes", [(300, 3, 10), (400, 20, 100), (600, 1, 1)])
def test_it_is_left_out_where_many_bounds_are_tight(sizes):
    assert answer(ROUTE, random_dense(*sizes))["method"] != "daqp"


def test_a_long_call_is_announced_to_the_budget(monkeypatch):
    calls, run = calls_of(monkeypatch, daqp, "solve"), Run()
    request = random_dense(200, 20, 100)
    run.set_budget(0.01)
    with pytest.raises(OverBudget):
        answer(ROUTE, request, run)
    assert not calls
