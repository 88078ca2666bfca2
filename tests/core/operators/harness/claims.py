"""That a function has each trait it claims, and keeps its form when the units change."""

import contextlib
from itertools import product

import numpy as np

from proxserve.core.arrays import per_point, rows
from proxserve.core.function import Trait
from proxserve.core.numerics.norms import distances, dots, norms
from proxserve.core.run import OverBudget, Run
from tests.core.operators.harness.subject import HUGE, Case, directions, noise


def _members(subject):
    """Points of the domain."""
    return subject.solve(subject.general)[0].x


def _close(subject, a, b):
    return np.isclose(a, b, rtol=subject.accuracy, atol=subject.accuracy)


def convex(subject):
    a = np.concatenate([_members(subject), subject.general.v])
    b = np.roll(a, 1, axis=0)
    middle, chord = subject.function.value((a + b) / 2), subject.function.value(a) / 2
    chord = chord + np.roll(chord, 1)
    holds = (middle <= chord) | _close(subject, middle, chord)
    Case(a, 0.0).require(holds, "above a chord", other=b, middle=middle, chord=chord)


def a_set(subject):
    case, x = subject.general, _members(subject)
    value = subject.function.value(case.v)
    inside = subject.agree(case.v, x, case.v)
    case.require(value == np.where(inside, 0, np.inf), "not an indicator", x=x, value=value)
    other = subject.function.prox(case.v, 40.0).x
    case.require(subject.agree(case.v, x, other), "a projection depends on the step")
    far, _ = subject.solve(Case(HUGE * subject.random(12), 1.0, extreme=True))
    if subject.has(Trait.EXACT) and norms(far.x).max() < 1e-20 * HUGE:
        # The set is bounded, so the size of v is no excuse for missing it.
        for case in subject.cases:
            x = subject.solve(case)[0].x
            case.require(subject.function.value(x) == 0, "x is outside a bounded set", x=x)


def homogeneous(subject):
    assert _scales(subject, subject.general, 8.0, 1).all(), "the prox does not scale with x"
    x, value = _members(subject), subject.function.value
    assert _close(subject, value(8 * x), 8 * value(x)).all(), "the value does not scale with x"


def finite(subject):
    for case in subject.ordinary:
        value = subject.function.value(case.v)
        case.require(np.isfinite(value), "not finite", value=value)


def smooth(subject):
    f, h = subject.function, 1e-6
    x = np.concatenate([_members(subject), subject.general.v])
    if subject.has(Trait.COMPLEX):
        x = x + 1j * noise(x)
    d = directions(x)
    x, d = (a[np.isfinite(f.value(x + 1e-3 * d) + f.value(x - 1e-3 * d))] for a in (x, d))
    assert len(x) > 0, "the domain has no interior"
    case, gradient = Case(x, 0.0), f.gradient(x)
    assert gradient.shape == x.shape
    slope = (f.value(x + h * d) - f.value(x - h * d)) / (2 * h)
    holds = np.abs(dots(gradient, d) - slope) <= 1e-5 * (1 + norms(gradient))
    case.require(holds, "wrong gradient", gradient=gradient, d=d, slope=slope)
    bend = (f.gradient(x + h * d) - f.gradient(x - h * d)) / (2 * h)
    # Each Hessian takes the whole batch of directions, of which one is its point's.
    hessian = np.stack([f.hessian(x[i : i + 1])(d)[i] for i in range(len(x))])
    holds = distances(hessian, bend) <= 1e-4 * (1 + norms(bend))
    case.require(holds, "wrong Hessian", d=d, hessian=hessian, differences=bend)


def quadratic(subject):
    assert subject.has(Trait.SMOOTH), "a quadratic is smooth"
    f, x = subject.function, subject.general.v
    hessian = f.hessian(0 * x[:1])
    assert _close(subject, f.gradient(x) - f.gradient(0 * x), hessian(x)).all(), (
        "its Hessian varies"
    )
    if (diagonal := f.hessian_diagonal()) is not None:
        axes = np.eye(x[0].size).reshape(-1, *x.shape[1:])
        assert _close(subject, diagonal, rows(hessian(axes)).diagonal()).all(), "wrong diagonal"


def congruent(subject):
    assert subject.point.ndim == 2, "a congruence acts on matrices"
    x, d = _members(subject), 2.0 ** np.arange(len(subject.point))
    change = subject.function.value(x * np.outer(d, d)) - subject.function.value(x)
    assert _close(subject, change, change[0]).all(), "a congruence does more than shift it"


def entrywise(subject):
    assert subject.has(Trait.ARRAY_STEP), "rules pass a sum over entries a step for each"
    case, x = subject.general, _members(subject)
    chosen = noise(x) > 0

    def mixed(points, keep):
        return np.where(keep, points, np.roll(points, 1, axis=0))

    other = subject.function.prox(mixed(case.v, chosen), case.step).x
    case.require(subject.agree(case.v, other, mixed(x, chosen)), "entries interact in the prox")
    value = subject.function.value
    swapped = value(mixed(x, chosen)) + value(mixed(x, ~chosen))
    case.require(_close(subject, swapped, value(x) + np.roll(value(x), 1)), "not a sum")


def _is_invariant(subject, change):
    case, x = subject.general, _members(subject)
    for points in (case.v, x):
        before, after = subject.function.value(points), subject.function.value(change(points))
        case.require(_close(subject, before, after), "f changes", before=before, after=after)
    other = subject.function.prox(change(case.v), case.step)
    holds = subject.agree(case.v, change(x), other.x) | np.logical_not(other.unique)
    case.require(holds, "the prox does not follow", x=x, other=other.x)


def even(subject):
    signs = np.sign(noise(subject.general.v, 5))
    _is_invariant(subject, lambda points: signs * points)


def symmetric(subject):
    order = np.argsort(rows(noise(subject.general.v, 5)), axis=1)
    _is_invariant(subject, lambda p: np.take_along_axis(rows(p), order, 1).reshape(p.shape))


def takes_complex(subject):
    case, x = subject.general, _members(subject)
    other = subject.function.prox(case.v.astype(complex), case.step).x
    case.require(subject.agree(case.v, x, other), "a real point differs as complex", other=other)


def light(subject):
    if subject.has(Trait.EXACT):
        return
    with contextlib.suppress(OverBudget), Run() as run:
        run.set_budget(0)
        subject.function.prox(subject.general.v, subject.general.step)
        raise AssertionError("light work is exact, or keeps to its budget")


CLAIMS = {
    Trait.CONVEX: convex,
    Trait.SET: a_set,
    Trait.HOMOGENEOUS: homogeneous,
    Trait.FINITE: finite,
    Trait.SMOOTH: smooth,
    Trait.QUADRATIC: quadratic,
    Trait.CONGRUENT: congruent,
    Trait.ENTRYWISE: entrywise,
    Trait.EVEN: even,
    Trait.SYMMETRIC: symmetric,
    Trait.COMPLEX: takes_complex,
    Trait.LIGHT: light,
}


def traits_are_true(subject):
    for trait, holds in CLAIMS.items():
        if subject.has(trait):
            holds(subject)


def _scales(subject, case, factor, power):
    """Whether scaling v by the factor, and the step by that power of it, scales x."""
    x = subject.solve(case)[0].x
    scaled, converged = subject.solve(Case(factor * case.v, factor**power * case.step, True))
    return subject.agree(case.v, x, scaled.x / factor) | ~converged


def units_do_not_matter(subject):
    """A function seen to be homogeneous, such as a norm, is as accurate at 1e-150 and 1e150."""
    v = subject.general.v
    probes = [Case(v * per_point(np.logspace(-2, 2, len(v)), v), 0.7), *subject.ordinary]
    for power in (0, 1, 2):
        if all(_scales(subject, case, 2.0**n, power).all() for case in probes for n in (-10, 10)):
            for case, n in product(subject.ordinary, (-498, 498)):
                holds = _scales(subject, case, 2.0**n, power)
                case.require(holds, f"wrong with v times 2^{n} and the step times 2^{n * power}")
            return
