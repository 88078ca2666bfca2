"""The prox in a Bregman geometry, as a request gets it, against its definition.

x is the minimiser just where q = (h'(v) - h'(x)) / step is a subgradient of f at x. The Euclidean
prox, which the other checks hold to the values of f, tells that: it takes x + s q to x for any s.
"""

import numpy as np
import pytest

from proxserve.core.arrays import per_point, rows
from proxserve.core.function import Trait
from proxserve.core.numerics.norms import distances, norms
from proxserve.core.run import Run
from proxserve.errors import EmptySet, InvalidInput, NoMinimizer
from proxserve.schemas.prox import ProjectRequest, ProxRequest
from tests.core.operators.harness.subject import HUGE, TINY, Case, noise

WIDE = np.longdouble
SLOPES = {"entropy": np.log, "burg": lambda x: -1 / x}
DIVERGENCES = {
    "entropy": lambda x, v: np.where(x > 0, x * np.log(x / v), 0) - x + v,
    "burg": lambda x, v: x / v - np.log(x / v) - 1,
}
UNDERFLOW = 1e-280


def _reply(function, geometry, v, step, request=ProxRequest, **fields):
    fields |= {"function": function, "geometry": geometry, "v": v, "step": step, "batch": True}
    with Run():
        return request.model_validate(fields).compute()


def _points(subject, count, seed=0):
    return np.exp(noise(np.empty((count, *subject.point.shape)), seed))


def _falls_for_ever(function, v, step):
    """Whether the objective still falls far out along some axis, for some point."""
    count = v[0].size
    for point, steps in zip(v, np.broadcast_to(step, v.shape), strict=True):
        origin = function.prox(point[np.newaxis], 0.0).x
        far = origin + 1e100 * np.eye(count).reshape(count, *point.shape) * point
        if (function.value(far) + 1e100 / steps.ravel() <= 1e90).any():
            return True
    return False


def _solved(subject, geometry, case, function=None):
    """The reply, or None after a refusal that is shown to be right."""
    function = function or subject.function
    try:
        reply = _reply(function, geometry, case.v, case.step)
    except NoMinimizer:
        assert geometry == "burg"
        assert _falls_for_ever(function, case.v, case.step), "it has a minimiser"
        return None
    except EmptySet:
        least = rows(function.prox(_points(subject, 9), 0.0).x).min(axis=1)
        assert (least <= 0 if geometry == "burg" else least < 0).all(), "it has a member"
        return None
    case.require(reply.get("converged", True), f"did not converge in {geometry}")
    return reply


def _is_minimizer(subject, geometry, case, x, function=None):
    function, slope = function or subject.function, SLOPES[geometry]
    case.require(rows(x >= 0).all(axis=1), "x is outside the geometry's domain", x=x)
    # Where x is 0 or has underflowed, the test is that the answer lies below this point.
    at, v = (
        np.maximum(x, UNDERFLOW if geometry == "entropy" else 0).astype(WIDE),
        case.v.astype(WIDE),
    )
    q = (slope(v) - slope(at)) / case.step
    terms = (np.abs(slope(v)) + np.abs(slope(at)) + (geometry == "entropy")) / case.step
    if subject.has(Trait.ENTRYWISE):
        s = (at / terms).clip(1e-305, 1e305)
        found = function.prox((at + s * q).astype(float), s.astype(float)).x
        holds = rows((np.abs(found - at) <= 1e-11 * at) | ((x < at) & (found <= at))).all(axis=1)
    else:
        s = (rows(at).max(axis=1) / rows(terms).max(axis=1)).clip(1e-305, 1e305)
        moved = (at + per_point(s, at) * q).astype(float)
        found = np.concatenate([function.prox(moved[[i]], float(s[i])).x for i in range(len(x))])
        holds = distances(found, x) <= 1e-8 * norms(x) + UNDERFLOW
    case.require(holds, f"not the minimiser in {geometry}", x=x, found=found.astype(float))


def _claiming(check):
    """Run it in each geometry, for a function that takes them."""

    def run(subject):
        for geometry in SLOPES if subject.function.takes_geometry else ():
            check(subject, geometry)

    run.__name__ = check.__name__
    return run


@_claiming
def geometry_gives_the_minimizer(subject, geometry):
    v = _points(subject, 3)
    ordinary = np.concatenate([v, np.ones_like(v[:1]), v[:1] ** 8])
    cases = [
        *(Case(ordinary, step) for step in (0.01, 0.7, 30.0)),
        Case(np.concatenate([TINY * v[:1], HUGE * v[:1]]), 0.7),
        Case(v, 0.7 * _points(subject, 3, 1)),
    ]
    for case in cases:
        if reply := _solved(subject, geometry, case):
            _is_minimizer(subject, geometry, case, reply["x"])


@_claiming
def geometry_follows_weights_and_batches(subject, geometry):
    case = Case(_points(subject, 2, 2) / 4, 0.7)
    if (reply := _solved(subject, geometry, case)) is None:
        return
    x, heavier = reply["x"], _reply(subject.weighted(4.0), geometry, case.v, case.step / 4)
    alone = _reply(subject.function, geometry, case.v[1:], case.step)
    np.testing.assert_allclose(heavier["x"], x, rtol=1e-8, err_msg="the weight is no step")
    np.testing.assert_allclose(heavier["value"], 4 * reply["value"], rtol=1e-8, atol=1e-12)
    np.testing.assert_allclose(alone["x"], x[1:], rtol=1e-8, err_msg="a batch differs")
    weightless = subject.weighted(0.0)
    _is_minimizer(
        subject, geometry, case, _solved(subject, geometry, case, weightless)["x"], weightless
    )

    divergence = rows(DIVERGENCES[geometry](x.astype(WIDE), case.v)).sum(axis=1).astype(float)
    value = subject.function.value(x)
    np.testing.assert_allclose(reply["value"], value, rtol=1e-8, atol=1e-12, err_msg="value")
    np.testing.assert_allclose(
        reply["envelope"], value + divergence / case.step, rtol=1e-8, atol=1e-12
    )
    if subject.has(Trait.SET):
        distance = _reply(subject.function, geometry, case.v, 5.0, ProjectRequest)["distance"]
        np.testing.assert_allclose(distance, divergence, rtol=1e-8, atol=1e-15)


@_claiming
def geometry_has_the_right_derivatives(subject, geometry):
    v, h = _points(subject, 3, 3) / 2, 1e-5
    if not subject.has(Trait.DERIVATIVE) or not _solved(subject, geometry, Case(v, 0.3)):
        return
    d, steps = v * noise(v, 4), 0.3 * np.minimum(_points(subject, 3, 5), 1)
    for step in (steps, 0.3):
        # One batch holds the point, and its neighbours in v and in the step.
        each = np.broadcast_to(step, v.shape)
        near = np.concatenate([v + h * d, v - h * d, v, v])
        x = _reply(
            subject.function, geometry, near, np.concatenate([each, each, each + h, each - h])
        )
        ahead, behind, longer, shorter = np.split(x["x"], 4)
        reply = _reply(subject.function, geometry, v, step, direction=d)
        differences = (ahead - behind) / (2 * h)
        np.testing.assert_allclose(reply["derivative"], differences, rtol=1e-4, atol=1e-6)
    rates = rows(d * (longer - shorter)).sum(axis=1) / (2 * h)
    np.testing.assert_allclose(reply["step_derivative"], rates, rtol=1e-4, atol=1e-6)


def geometry_refuses_what_it_cannot_take(subject):
    v = _points(subject, 1)
    rows(v)[0, -1] = 0.0
    for geometry in SLOPES:
        with pytest.raises(InvalidInput, match=r"must be (above 0|euclidean: this)") as refusal:
            _reply(subject.function, geometry, v, 1.0)
        assert refusal.value.path[0] == ("v" if subject.function.takes_geometry else "geometry")


IN_A_GEOMETRY = [
    geometry_gives_the_minimizer,
    geometry_follows_weights_and_batches,
    geometry_has_the_right_derivatives,
    geometry_refuses_what_it_cannot_take,
]
