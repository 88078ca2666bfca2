"""What a prox p of u reveals: the subgradient q = (u - p) / step, and the conjugate's value at q.

Both cancel where p is large, and further proxes recover the digits. A rule must not take those of
another rule, or each level of nesting would multiply the work. So a rule derives its tangent from
that of the function in it, and only the innermost function is asked again.
"""

from contextlib import suppress

import numpy as np

from proxserve.core.arrays import Array, chosen, everywhere
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Trait
from proxserve.core.numerics.norms import dots, norm, norms
from proxserve.core.run import current_run
from proxserve.core.tolerances import FORMULA_ROUNDING
from proxserve.errors import Overflow

ALLOWED_LOSS = 2.0**12
"""A difference may be this much smaller than its terms, which leaves it twelve digits."""
# Near the best step the bound is good to about 1e-10, and it worsens at most as the step squared.
_STEP_RATIO = 2.0**8
# They reach from a step of 1e150 down to 1.
_MOST_STEPS = 64
_HUGE_STEP = 2.0**1000


def can_refine(function: Function) -> bool:
    """Whether a slope may take further proxes: up to a few dozen, so it is not LIGHT."""
    traits = function.traits
    return Trait.CONVEX | Trait.EXACT in traits and Trait.SET not in traits


def tangent(g: Function, u: Array, prox: Prox, step: Step, negligible: Step = 0.0) -> Tangent:
    """The tangent of g at `prox`, its prox at u for a positive step.

    `negligible` is a size, for each point, beside which the caller needs no digits of the slope.
    """
    is_indicator = _is_indicator(g)
    if prox.tangent is not None and not is_indicator:
        unit = prox.tangent()
        return Tangent(g.weight * unit.slope, lambda: g.weight * unit.conjugate())
    q = (u - prox.x) / step
    if can_refine(g) and not is_indicator:
        _refine(g, prox.x, q, step, negligible)
    return Tangent(q, lambda: _conjugate(g, q, prox))


def velocity_of(g: Function, u: Array, prox: Prox, step: Step) -> Array:
    """dx/dstep, for a g with DERIVATIVE. As x + step q = u, it is the Jacobian times -q.

    Outside g's domain q grows as 1 / step, and its rounding would swamp the rest. So a rule that
    keeps a domain derives its velocity from that of the function in it, where a set's is 0.
    """
    if _is_indicator(g):
        return np.zeros_like(u)
    if prox.velocity is not None:
        return np.asarray(g.weight * prox.velocity())
    assert prox.derivative is not None
    return -prox.derivative(_slope(g, u, prox, step))


def step_derivative(
    g: Function, u: Array, prox: Prox, step: float, d: Array, moved: Array
) -> Array:
    """d.(dx/dstep). The Jacobian is symmetric, so `moved`, its product with d, spares another."""
    if prox.velocity is None and not _is_indicator(g):
        return 0.0 - dots(moved, _slope(g, u, prox, step))
    return dots(d, velocity_of(g, u, prox, step)) + 0.0


def _is_indicator(g: Function) -> bool:
    return Trait.SET in g.traits or not np.count_nonzero(g.weight)


def _slope(g: Function, u: Array, prox: Prox, step: Step) -> Array:
    if prox.tangent is not None:
        return tangent(g, u, prox, step).slope
    assert prox.derivative is not None
    q, traits = u - prox.x, g.traits
    q /= step
    if Trait.SMOOTH in traits:
        if (cancelled := ALLOWED_LOSS * np.abs(step * q) < np.abs(u)).any():
            q = np.where(cancelled, g.gradient(prox.x), q)
    else:  # of a slope that may hold a normal, only what the Jacobian keeps counts
        counted: Matvec = np.asarray if Trait.FINITE in traits else prox.derivative
        _refine(g, prox.x, q, step, _at_rest(g, prox.x, q), counted)
    return q


def _at_rest(g: Function, p: Array, q: Array) -> Array:
    """Infinity for a minimiser of g, whose slope of 0 no further prox would change."""
    rests = everywhere(q == 0)
    if rests.any() and p[rests].any():
        with suppress(Overflow):
            return np.where(rests & everywhere(g.prox(p, _HUGE_STEP).x == p), np.inf, 0.0)
    return np.zeros(len(p))


def _refine(
    g: Function, p: Array, q: Array, step: Step, negligible: Step, counted: Matvec = np.asarray
) -> None:
    """Correct q in place. p is the prox at p + s q for every step s, and a larger s cancels less.

    A prox never magnifies the error in q, so each round starts from the last one's q. It ends once
    `counted(q)`, the part that the caller needs, has its digits.
    """
    size, is_entrywise = norms(p), Trait.ENTRYWISE in g.traits
    while np.max(step := step * ALLOWED_LOSS) < np.inf:
        inexact = np.min(step) * (norms(counted(q)) + negligible) < size
        if not inexact.any():
            break
        current_run().expect()  # from a tiny step, it takes dozens of rounds
        # An entrywise function may have parameters for each point, and so takes the whole batch.
        asked = slice(None) if is_entrywise else inexact
        steps = np.broadcast_to(step, q.shape)[asked] if isinstance(step, np.ndarray) else step
        further = chosen(inexact[asked], p[asked] + steps * q[asked], p[asked])
        try:
            refined = ((further - g.prox(further, steps).x) / steps)[inexact[asked]]
        except Overflow:
            break
        if not np.isfinite(refined).all():
            break
        q[inexact] = refined


def _conjugate(g: Function, q: Array, prox: Prox) -> Array:
    if Trait.HOMOGENEOUS in g.traits:
        return np.zeros(len(q))
    value, error = _lower_bound(q, prox)
    if not g.conjugate_is_costly and (formula := g.conjugate_value(q)) is not None:
        # Rounding may have left q just outside the domain.
        value, error = np.where(formula < np.inf, formula, value), error * (formula == np.inf)
    for i in np.flatnonzero(error > ALLOWED_LOSS**2 * FORMULA_ROUNDING * np.abs(value)):
        value[i] = _supremum(g, q[i : i + 1], norm(prox.x[i]), value[i], error[i])
    return value


def _lower_bound(q: Array, prox: Prox) -> tuple[Array, Array]:
    """q.z - g(z) at the prox z, which is g*(q) if q is a subgradient there, and its error."""
    value = prox.value()
    terms = dots(np.abs(q), np.abs(prox.x)) + np.abs(value)
    return dots(q, prox.x) - value, ALLOWED_LOSS * FORMULA_ROUNDING * terms


def _supremum(g: Function, q: Array, size: float, best: float, error: float) -> float:
    """g*(q) for one point, where the bound `best` cancels because its z is of this size.

    The prox of s g at s q maximises q.z - g(z) - norm(z)^2 / (2 s). So a smaller s gives a smaller
    z, and a bound that is looser but cancels less. The one that is highest for certain is taken.
    """
    step, certain = size / norm(q) if q.any() else 0.0, best - error
    for _ in range(_MOST_STEPS):
        if not 0 < step < np.inf:
            break
        try:
            prox = g.prox(step * q, step)
        except Overflow:
            break
        value, errors = _lower_bound(q, prox)
        if value[0] - errors[0] > certain and all(report.converged for report in prox.reports):
            best, certain = value[0], value[0] - errors[0]
        # From here on the step holds z back, and the bound only loosens.
        if step * norm(q) < norm(prox.x) / _STEP_RATIO:
            break
        step /= _STEP_RATIO
    return best
