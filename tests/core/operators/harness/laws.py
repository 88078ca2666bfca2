"""What holds of every prox. Each law takes a subject and a case."""

from dataclasses import replace

import numpy as np

from proxserve.core.arrays import per_point, rows
from proxserve.core.function import Trait
from proxserve.core.numerics.norms import distances, dots, norms
from tests.core.operators.harness.scans import no_scanned_point_is_better, ties_are_owned_up_to
from tests.core.operators.harness.subject import directions
from tests.support import answer


def is_well_formed(subject, case):
    prox, _ = subject.solve(case)
    count = len(case.v)
    assert (prox.x.shape, prox.x.dtype) == (case.v.shape, case.v.dtype)
    case.require(np.isfinite(rows(prox.x)).all(axis=1), "x is not finite", x=prox.x)
    value = prox.value()
    assert (value.shape, value.dtype) == ((count,), np.float64)
    case.require(np.isfinite(value) | (case.extreme & np.isinf(value)), "bad value", value=value)
    assert isinstance(prox.unique, bool) or prox.unique.shape == (count,)
    assert len(prox.reports) in ((0,) if subject.has(Trait.EXACT) else (0, count))
    if subject.has(Trait.CONVEX):
        case.require(np.broadcast_to(prox.unique, count), "convex, yet not unique")
    if subject.has(Trait.SET):
        case.require(value == 0, "a set's value at its projection is not 0", value=value)


def _wobble(subject, v, x):
    """How much f changes within the error of x, jumps aside."""
    if subject.has(Trait.SET):
        return np.zeros(len(x))
    move = per_point(subject.error(v, x), x) * directions(x)
    here, *near = np.split(subject.function.value(np.concatenate([x, x + move, x - move])), 3)
    wobble = np.nan_to_num(np.abs(near - here), posinf=0).max(axis=0)
    if subject.has(Trait.CONVEX):
        return wobble
    return np.minimum(wobble, subject.accuracy * np.abs(subject.function.value(v)))


def _rivals(subject, case, x):
    """Batches of other points. Those that a prox gave lie in the domain, however thin it is."""
    v = case.v
    size = per_point(np.where(norms(x) > 0, norms(x), norms(v)), x)
    reach = per_point(norms(x) + norms(v), x)
    yield from (v, np.zeros_like(x), 0.999 * x, 1.001 * x, x + 1e-3 * (v - x))
    for seed, share in enumerate((1e-5, 1e-3, 0.1, 1.0)):
        move = share * size * directions(x, seed)
        yield from (x + move, x - move)
    for entry in range(min(x[0].size, 4)):
        for factor, target in ((1, 0), (1, v), (1e-3, 0), (1e-3, v)):
            rival = x.copy()
            rows(rival)[:, entry] += factor * rows(target - x)[:, entry]
            yield rival
    moved = np.concatenate([v + share * reach * directions(v, 7) for share in (1e-2, 1.0)])
    others, converged = subject.solve(replace(case, v=moved))
    yield from np.split(np.where(per_point(converged, moved), others.x, np.concatenate([x, x])), 2)


def beats_every_rival(subject, case):
    """No point has a lower objective. If f is convex, (v - x) / step is even a subgradient."""
    prox, converged = subject.solve(case)
    rivals = list(_rivals(subject, case, prox.x))
    if not subject.has(Trait.EXACT | Trait.LIGHT) and subject.has(Trait.SET):
        rivals = rivals[:4] + rivals[-2:]  # a test of membership may cost a whole solve
    y = np.concatenate(rivals)
    v, x, value, wobble, converged = (
        np.concatenate([figure] * len(rivals))
        for figure in (case.v, prox.x, prox.value(), _wobble(subject, case.v, prox.x), converged)
    )
    rival_value, apart, error = subject.function.value(y), distances(y, x), subject.error(v, x)
    excess = rival_value - value - dots((v - x) / case.step, y - x)
    if not subject.has(Trait.CONVEX):
        excess += apart / case.step * apart / 2
    slack = (
        subject.accuracy * (np.abs(value) + np.abs(rival_value))
        + (error + subject.accuracy * apart) / case.step * (apart + distances(v, x) + error)
        + wobble
    )
    tiled = replace(case, v=v)
    tiled.require(~np.isnan(rival_value), "the value is NaN", at=y)
    tiled.require(~(excess < -slack) | ~converged, "a rival is better", x=x, rival=y, by=excess)


def value_matches_evaluate(subject, case):
    prox, converged = subject.solve(case)
    x, value = prox.x, prox.value()
    evaluated = answer("/evaluate", {"function": subject.function, "x": x, "batch": True})["value"]
    slack = subject.accuracy * np.abs(value) + _wobble(subject, case.v, x)
    holds = (evaluated == value) | (np.abs(evaluated - value) <= slack)
    if case.extreme and not holds.all():
        # Rounding at the size of v may leave a far smaller x outside the domain.
        holds |= np.isinf(evaluated) & subject.agree(case.v, x, subject.function.prox(x, 0.0).x)
    case.require(holds | ~converged, "values differ", x=x, value=value, evaluated=evaluated)


def is_firmly_nonexpansive(subject, case):
    if not subject.has(Trait.CONVEX):
        return
    prox, converged = subject.solve(case)
    v, x, error = case.v, prox.x, subject.error(case.v, prox.x)
    dv, dx = v - np.roll(v, 1, axis=0), x - np.roll(x, 1, axis=0)
    # The same as |dx|^2 <= dx.dv, with no square to overflow.
    holds = norms(2 * dx - dv) <= norms(dv) + 2 * (error + np.roll(error, 1))
    case.require(holds | ~converged | ~np.roll(converged, 1), "expands", x=x, dv=dv, dx=dx)


def projection_is_idempotent(subject, case):
    if not subject.has(Trait.SET):
        return
    prox, converged = subject.solve(case)
    again, settled = subject.solve(replace(case, v=prox.x))
    holds = subject.agree(case.v, prox.x, again.x)
    case.require(holds | ~converged | ~settled, "projects further", x=prox.x, again=again.x)


def batch_equals_its_rows(subject, case):
    prox, converged = subject.solve(case)
    alone = [subject.function.prox(point[np.newaxis], case.step) for point in case.v]
    x, value = np.concatenate([p.x for p in alone]), np.concatenate([p.value() for p in alone])
    case.require(subject.agree(case.v, prox.x, x) | ~converged, "x", batch=prox.x, alone=x)
    slack = _wobble(subject, case.v, x)
    close = np.isclose(value, prox.value(), rtol=subject.accuracy, atol=slack)
    case.require(close | ~converged, "value", batch=prox.value(), alone=value)
    case.require(np.hstack([p.unique for p in alone]) == prox.unique, "unique differs in a batch")


def input_is_left_alone(subject, case):
    """Requests hold read-only arrays, and rules pass on writable, strided ones."""
    frozen = case.v.copy()
    frozen.flags.writeable = False
    strided = np.repeat(case.v, 2, axis=-1)[..., ::2]
    expected = subject.solve(case)[0].x
    for v in (frozen, case.v.copy(), strided):
        subject.function.value(v)
        prox = subject.function.prox(v, case.step)
        x = prox.x.copy()
        prox.value()
        if subject.has(Trait.DERIVATIVE):
            prox.derivative(v)
        case.require(rows(v == case.v).all(axis=1), "the input was modified", now=v)
        case.require(rows(x == prox.x).all(axis=1), "x was modified", now=prox.x)
        case.require(subject.agree(v, x, expected), "x depends on the layout of v", x=x)


def weight_multiplies_the_step(subject, case):
    prox, _ = subject.solve(case)
    heavier = subject.weighted(4.0)
    other = heavier.prox(case.v, case.step / 4)
    case.require(subject.agree(case.v, prox.x, other.x), "x", x=prox.x, weighted=other.x)
    slack = 4 * _wobble(subject, case.v, prox.x)
    for plain, weighted in (
        (prox.value(), other.value()),
        (subject.function.value(case.v), heavier.value(case.v)),
    ):
        close = np.isclose(weighted, 4 * plain, rtol=subject.accuracy, atol=slack)
        case.require(close, "the value does not follow the weight", plain=plain, weighted=weighted)


def weight_zero_projects_on_the_domain(subject, case):
    v, weightless = case.v, subject.weighted(0.0)
    prox = weightless.prox(v, case.step)
    x, inside = prox.x, np.isfinite(subject.function.value(v))
    case.require(prox.value() == 0, "the value is not 0", value=prox.value())
    # On the edge of an open domain, 0 times infinity may be either.
    kept = weightless.value(v) == np.where(inside, 0, np.inf)
    case.require(kept | (~inside & subject.agree(v, x, v)), "the domain has changed")
    case.require(subject.agree(v, x, v) | ~inside, "a point of the domain has moved", x=x)
    at_zero = subject.function.prox(v, 0.0).x
    case.require(subject.agree(v, x, at_zero), "step 0 differs", x=x, at_zero=at_zero)
    member = subject.solve(case)[0].x
    nearest = distances(v, x) <= distances(v, member) + subject.error(v, member)
    case.require(nearest, "a point of the domain is nearer", x=x, nearer=member)
    if subject.has(Trait.EXACT):
        limit = subject.function.prox(v, 1e-30).x
        case.require(distances(x, limit) <= 1e-4, "not the limit of small steps", x=x, limit=limit)


def derivative_is_a_jacobian(subject, case):
    """Finite at any point, kinks included; and for a convex f, symmetric and between 0 and 1."""
    if not subject.has(Trait.DERIVATIVE):
        return
    prox, converged = subject.solve(case)
    d, e = directions(case.v, 1), directions(case.v, 2)
    jd, je = prox.derivative(d), prox.derivative(e)
    assert jd.shape == d.shape
    case.require(np.isfinite(rows(jd)).all(axis=1) | ~converged, "not finite", derivative=jd)
    slack = 1e-6 + subject.accuracy
    linear = distances(prox.derivative(d - 2 * e), jd - 2 * je) <= slack * (1 + norms(jd))
    case.require(linear | ~converged, "the derivative is not linear")
    if subject.has(Trait.CONVEX):
        symmetric = np.abs(dots(jd, e) - dots(je, d)) <= slack
        case.require(symmetric | ~converged, "the Jacobian is not symmetric")
        case.require((norms(2 * jd - d) <= 1 + slack) | ~converged, "expands", d=d, derivative=jd)


def derivative_matches_differences(subject, case):
    if not subject.has(Trait.DERIVATIVE):
        return
    h, slack = (1e-6, 1e-4) if subject.has(Trait.EXACT) else (1e-4, 2e-3)
    prox, d = subject.solve(case)[0], directions(case.v, 3)
    ahead, behind = (
        (subject.function.prox(case.v + move * d, case.step).x - prox.x) / move for move in (h, -h)
    )
    kink = distances(ahead, behind) > slack
    assert case is not subject.general or kink.sum() <= 1, "points in general position are kinks"
    derivative = prox.derivative(d)
    holds = kink | (distances(derivative, (ahead + behind) / 2) <= slack * (1 + norms(ahead)))
    case.require(holds, "wrong derivative", d=d, derivative=derivative, differences=ahead)


AT_ANY_SCALE = [
    is_well_formed,
    beats_every_rival,
    no_scanned_point_is_better,
    value_matches_evaluate,
    is_firmly_nonexpansive,
    projection_is_idempotent,
    derivative_is_a_jacobian,
]
AT_ORDINARY_SCALE = [
    batch_equals_its_rows,
    ties_are_owned_up_to,
    input_is_left_alone,
    weight_multiplies_the_step,
    weight_zero_projects_on_the_domain,
    derivative_matches_differences,
]
