"""An array of steps and `step_derivative`, as a caller gets them, against the plain prox."""

import numpy as np
import pytest

from proxserve.core.arrays import per_point, rows
from proxserve.core.function import Trait
from proxserve.core.numerics.norms import distances, dots, norms, sums
from proxserve.core.run import Run
from proxserve.errors import InvalidInput
from proxserve.schemas.prox import ProxRequest
from tests.core.operators.harness.subject import HUGE, TINY, Case, directions, noise

_FEW_ITERATIONS = 80  # on an extreme case, owning up to failure is enough


def ask(subject, v, step, **fields):
    request = {"function": subject.function, "v": v, "step": step, "batch": True, **fields}
    with Run():
        return ProxRequest.model_validate(request).answer()


def spread(v, decades, seed=0):
    """Steps up to 1 that span so many decades in each point."""
    ranks = rows(noise(v.real, seed)).argsort(axis=1).reshape(v.shape)
    return 10.0 ** (-decades * ranks / max(v[0].size - 1, 1))


def _trials(subject, spans):
    """Cases, each with the decades that its steps span."""
    if subject.has(Trait.ARRAY_STEP | Trait.EXACT):
        yield from ((case, decades) for case in subject.ordinary for decades in spans)
        yield from ((case, 6) for case in subject.cases[len(subject.ordinary) :])
        return
    v = subject.general.v  # an iteration gets fewer
    yield Case(v[:2], 0.7), 1
    if subject.has(Trait.COMPLEX):
        yield Case(subject.ordinary[-1].v[:1], 0.7), 1
    for scale in (TINY, HUGE):
        step = 0.7 * scale if subject.has(Trait.HOMOGENEOUS) else 0.7
        yield Case(scale * v[:1], step, extreme=True), 1
    yield Case(v[:1], 0.7, extreme=not subject.has(Trait.ARRAY_STEP)), 12


def _weighted(subject, case, v, steps):
    """The reply, and which points have converged."""
    limit = {"max_iterations": _FEW_ITERATIONS} if case.extreme else {}
    reply = ask(subject, v, steps, **limit)
    if not subject.has(Trait.ARRAY_STEP) and v[0].size > 1:
        assert "converged" in reply, "an iteration does not report"
    converged = np.broadcast_to(reply.get("converged", True), len(v))
    case.require(converged | case.extreme, "did not converge", steps=steps)
    return reply, converged


def array_step_gives_a_known_minimiser(subject):
    """If q is a subgradient at p, then p is the prox of p + steps q for any steps."""
    if not subject.has(Trait.CONVEX):
        return
    accuracy = subject.accuracy if subject.has(Trait.ARRAY_STEP) else 1e-4
    for case, decades in _trials(subject, (1, 12, 60)):
        plain, solved = subject.solve(case)
        p, shares = plain.x, spread(case.v, decades)
        if case is subject.general:
            # Where q is 0, a huge step costs v no digit, and leaves that entry weighing little.
            shares = np.where(p == case.v, 1 / shares, shares)
        v, steps = p + shares * (case.v - p), case.step * shares
        reply, converged = _weighted(subject, case, v, steps)
        x, trusted = reply["x"], converged & solved
        holds = distances(x, p) <= accuracy * (norms(case.v) + norms(p))
        case.require(holds | ~trusted, "wrong x", given=v, steps=steps, x=x, expected=p)
        if not case.extreme:
            close = np.isclose(
                reply["value"], plain.value(), rtol=10 * accuracy, atol=10 * accuracy
            )
            case.require(close, "wrong value", steps=steps, value=reply["value"])
            total = reply["value"] + sums(np.abs(x - v) ** 2 / (2 * steps))
            case.require(np.isclose(reply["envelope"], total, rtol=1e-12), "wrong envelope")


def array_step_beats_every_rival(subject):
    """Without convexity the test is the objective itself, or else there is a clear refusal."""
    if subject.has(Trait.CONVEX):
        return
    if not subject.has(Trait.ARRAY_STEP):
        with pytest.raises(InvalidInput, match="not convex") as refusal:
            ask(subject, subject.general.v, spread(subject.general.v, 1))
        assert refusal.value.path == ("step",)
        return
    f = subject.function
    # Over more decades, the rounding of one entry would outweigh all of another.
    for case, decades in _trials(subject, (1, 12)):
        v, steps = case.v, case.step * spread(case.v, decades)
        reply, converged = _weighted(subject, case, v, steps)
        x, value = reply["x"], reply["value"]
        evaluated = f.value(x)
        close = np.isclose(evaluated, value, rtol=subject.accuracy, atol=0)
        case.require(close | case.extreme, "wrong value", x=x, value=value, evaluated=evaluated)
        reach = per_point(norms(v) + norms(x), v)
        near = [x + share * reach * directions(v, seed) for seed, share in enumerate((1e-3, 1))]
        proxes = [f.prox(start, case.step) for start in (v, *near, 2 * x - near[0])]
        proxes += [f.prox(v, other) for other in (float(steps.min()), steps[::-1], np.sqrt(steps))]
        for rival in proxes:
            y, rival_value = rival.x, rival.value()
            slopes = (y - x) / steps.astype(np.longdouble)
            excess = rival_value - value + dots(slopes, x / 2 + y / 2 - v)
            sizes = np.abs(x) + np.abs(y) + np.abs(v)
            scale = np.abs(value) + np.abs(rival_value) + dots(np.abs(slopes), sizes)
            rounding = 1e-14 * dots(np.abs(x - v) / steps.astype(np.longdouble), sizes)
            beaten = excess < -subject.accuracy * scale - rounding
            case.require(~beaten | ~converged, "a rival is better", steps=steps, x=x, rival=y)


def array_step_in_a_batch(subject):
    """Points may each have one step, or all have the same array."""
    v = subject.general.v[:2]
    case, each = Case(v, 0.7), np.array([0.7, 0.2])
    alone = np.concatenate([subject.function.prox(v[i : i + 1], each[i]).x for i in range(2)])
    x = ask(subject, v, per_point(each, v))["x"]
    case.require(subject.agree(v, x, alone), "with a step for each point", x=x, alone=alone)
    if subject.has(Trait.ARRAY_STEP):
        steps = spread(v, 2)[0]
        alone = np.concatenate([ask(subject, point[np.newaxis], steps)["x"] for point in v])
        x = ask(subject, v, steps)["x"]
        case.require(subject.agree(v, x, alone), "with shared steps", x=x, alone=alone)


def _slopes(x_at, h):
    """The differences ahead of 0 and behind it, which part at a kink."""
    here = x_at(0.0)
    return (x_at(h) - here) / h, (here - x_at(-h)) / h


def array_step_has_its_derivative(subject):
    if not subject.has(Trait.DERIVATIVE | Trait.ARRAY_STEP):
        return
    h, slack = (1e-6, 1e-4) if subject.has(Trait.EXACT) else (1e-4, 2e-3)
    for case in subject.ordinary[::2]:
        for decades in (1, 12):
            v = case.v[:4]  # in general position
            d, steps = directions(v, 3), 3 * spread(v, decades)
            derivative = ask(subject, v, steps, direction=d)["derivative"]
            ahead, behind = _slopes(lambda by: subject.function.prox(v + by * d, steps).x, h)  # noqa: B023
            allowed = slack * (1 + norms(ahead))
            kink = distances(ahead, behind) > allowed
            assert not kink.all(), "points in general position are kinks"
            holds = kink | (distances(derivative, (ahead + behind) / 2) <= allowed)
            case.require(holds, "wrong", steps=steps, derivative=derivative, differences=ahead)


def step_derivative_matches_differences(subject):
    """In the log of the step, so that one allowance suits every scale."""
    if not subject.has(Trait.DERIVATIVE):
        return
    f, h = subject.function, 1e-4
    for case in subject.cases:
        v, d = case.v, directions(case.v, 4)
        prox, converged = subject.solve(case)
        rate = ask(subject, v, case.step, direction=d)["step_derivative"]
        if subject.has(Trait.SET):
            case.require(rate == 0, "a projection moves with the step", rate=rate)
            continue
        ahead, behind = _slopes(lambda by: f.prox(v, case.step * (1 + by)).x, h)  # noqa: B023
        allowed = 1e-3 * norms(ahead) + subject.error(v, prox.x) * (1e-4 / h)
        excused = ~converged | (distances(ahead, behind) > allowed)
        expected = dots(d, (ahead + behind) / 2) / case.step
        holds = excused | (np.abs(rate - expected) <= allowed / case.step)
        case.require(holds, "wrong step_derivative", d=d, rate=rate, differences=expected)


def step_derivative_has_its_limit(subject):
    """At a tiny step x has hardly moved, yet its rate is that at a step of 1e-6."""
    if not subject.has(Trait.DERIVATIVE) or subject.has(Trait.SET):
        return
    for case in subject.ordinary[::2]:
        v, d = case.v, directions(case.v, 4)
        ahead, behind = _slopes(lambda by: subject.function.prox(v, 2e-6 + by).x, 1e-6)  # noqa: B023
        allowed = 1e-3 * (1 + norms(ahead))
        bends = distances(ahead, behind) > allowed / 10
        scales = [(1.0, 1e-11), (1.0, 1e-40)] + [(HUGE, 1.0)] * subject.has(Trait.HOMOGENEOUS)
        for scale, step in scales:
            rate = ask(subject, scale * v, step, direction=d)["step_derivative"]
            holds = bends | (np.abs(rate - dots(d, behind)) <= allowed)
            Case(scale * v, step).require(holds, "wrong", rate=rate, limit=dots(d, behind))


STEP_CHECKS = [
    array_step_gives_a_known_minimiser,
    array_step_beats_every_rival,
    array_step_in_a_batch,
    array_step_has_its_derivative,
    step_derivative_matches_differences,
    step_derivative_has_its_limit,
]
