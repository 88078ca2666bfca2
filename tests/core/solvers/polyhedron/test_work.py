"""Counted steps on families of problems. Each limit is passed without the heuristics named."""

from contextlib import suppress

import numpy as np
import pytest

from benchmarks.polyhedron_problems import netlib, random_dense, with_rows_scaled
from proxserve.core.solvers.polyhedron.problem import Budget
from proxserve.errors import EmptySet
from tests.core.solvers.polyhedron.known import (
    around_projection,
    as_cone,
    cut_off,
    small_integers,
    with_columns_scaled,
)
from tests.support import answer, calls_of

pytestmark = pytest.mark.usefixtures("without_daqp")


def degenerate(*sizes, density=1.0, distance=1.0):
    def make(rng):
        request, x = around_projection(rng, *sizes, density=density)
        request["v"] = x + distance * (request["v"] - x)
        return with_rows_scaled(request, 10 ** rng.uniform(-8, 8, sum(sizes[1:])))

    return make


def generic(*sizes, distance=1.0):
    return lambda rng: random_dense(*sizes) | {"v": distance * rng.standard_normal(sizes[0])}


def empty(margin, *sizes, distance=1.0):
    def make(rng):
        request = cut_off(rng, margin, *sizes)
        return request | {"v": distance * request["v"]}

    return make


FAMILIES = {
    "long decimals early for tiny problems": (
        lambda rng: with_columns_scaled(rng, cut_off(rng, 1.0, 5, 1, 5)),
        20,
        500,
    ),
    "Newton first for few rows; its solves and its two steps": (degenerate(4, 6, 9), 20, 80),
    "Newton first for wide rows; its projected step": (generic(400, 10, 30), 4, 18),
    "inactive rows start from 0": (degenerate(8, 2, 150), 4, 60),
    "the interior point's ridge": (degenerate(10, 4, 40, density=0.4, distance=1e-13), 10, 60),
    "later tries to finish": (degenerate(10, 4, 40, density=0.4, distance=1e6), 10, 280),
    "smoothed kinks": (generic(30, 5, 20, distance=3.0), 10, 140),
    "multipliers that diverge": (empty(1e-4, 60, 15, 50), 3, 950),
    "patience, and little of it at the end": (empty(1.0, 30, 5, 30, distance=1e12), 2, 1200),
    "no steps below the rounding of v": (
        lambda rng: as_cone(rng, small_integers(rng, 6)),
        20,
        80,
    ),
}


@pytest.mark.parametrize(("make", "count", "most"), FAMILIES.values(), ids=FAMILIES)
def test_steps(monkeypatch, make, count, most):
    steps = calls_of(monkeypatch, Budget, "spend")
    for seed in range(count):
        with suppress(EmptySet):
            assert answer("/project/polyhedron", make(np.random.default_rng(seed)))["converged"]
    assert len(steps) <= most


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("netlib/vtpbase", 45),  # the scale of the first multipliers; widening
        ("infeasible/klein1", 80),  # the limit on widening; refining diverged multipliers
        ("infeasible/refinery", 50),  # thresholds on a certificate
    ],
)
def test_steps_on_netlib(monkeypatch, data_dir, name, most):
    steps = calls_of(monkeypatch, Budget, "spend")
    with suppress(EmptySet):
        assert answer("/project/polyhedron", netlib(data_dir / f"polyhedra/{name}.npz"))[
            "converged"
        ]
    assert len(steps) <= most
