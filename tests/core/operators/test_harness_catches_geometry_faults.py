"""The checks of a geometry can fail: each is shown a wrong simplex or a wrong l1 norm."""

from dataclasses import replace

import numpy as np
import pytest

from proxserve.core.function import build
from proxserve.core.geometry import GEOMETRIES, unbounded
from proxserve.core.operators.entrywise.bregman import bregman_prox
from proxserve.core.operators.entrywise.l1 import L1
from proxserve.core.operators.sets.simplex import Simplex
from proxserve.schemas.prox import PointRequest
from tests.core.operators.harness.checks import CHECKS
from tests.core.operators.harness.geometry import IN_A_GEOMETRY
from tests.core.operators.harness.subject import Subject


def raising(failure):
    raise failure


# Each takes the sound method and the problem.
FAULTS = {
    "geometry_gives_the_minimizer": {
        "always the entropy": lambda solve, p: solve(replace(p, geometry=GEOMETRIES["entropy"])),
        "off in the sixth digit": lambda solve, p: replace(solve(p), x=solve(p).x * (1 + 1e-6)),
        "a floor under v": lambda solve, p: solve(replace(p, v=np.maximum(p.v, 1e-100))),
        "a ceiling over v": lambda solve, p: solve(replace(p, v=np.minimum(p.v, 1e100))),
        "one step for all": lambda solve, p: solve(replace(p, steps=0 * p.steps + p.steps.flat[0])),
        "a false unbounded": lambda solve, p: raising(unbounded()),
        "a false empty set": lambda solve, p: raising(p.geometry.missed()),
    },
    "geometry_follows_weights_and_batches": {
        "points swapped": lambda solve, p: solve(replace(p, v=p.v[::-1])),
        "the wrong value": lambda solve, p: replace(solve(p), value=lambda: solve(p).value() + 1),
    },
    "geometry_has_the_right_derivatives": {
        "half the Jacobian": lambda solve, p: replace(solve(p), derivative=lambda moves: moves / 2),
        "the wrong velocity": lambda solve, p: replace(solve(p), velocity=lambda: p.v),
    },
    "geometry_refuses_what_it_cannot_take": {},  # the request refuses, so its fault is below
}


def faulty(sound, fault):
    class Faulty(sound):
        def bregman_prox(self, problem):
            right = build(sound.name, weight=self.weight)
            return fault(lambda changed: bregman_prox(right, changed), problem)

    return Subject(Faulty, {"v": [3.0, 0.5, 2.0]})


@pytest.mark.parametrize("sound", [L1, Simplex])
@pytest.mark.parametrize(
    ("check", "fault"), [(check, fault) for check, faults in FAULTS.items() for fault in faults]
)
def test_a_fault_is_caught(sound, check, fault):
    with pytest.raises(AssertionError):
        CHECKS[check](faulty(sound, FAULTS[check][fault]))


@pytest.mark.parametrize("sound", [L1, Simplex])
def test_the_same_without_a_fault_passes(sound):
    for check in IN_A_GEOMETRY:
        check(faulty(sound, lambda solve, problem: solve(problem)))


def test_a_request_that_lets_any_point_through_is_caught(monkeypatch):
    monkeypatch.setattr(PointRequest, "_geometry", lambda request: None)
    with pytest.raises(pytest.fail.Exception):
        CHECKS["geometry_refuses_what_it_cannot_take"](Subject(Simplex, Simplex.example))
