"""Ties under rules: which point is returned, and whether `unique` is true.

The innermost function finds its ties exactly, but at a point that the rules have moved. So it
favours the wrong origin, and a division on the way can make a tie or hide one. Both are mended
once, for the outermost function, by proxes of slightly changed problems: a tie is a jump.
"""

import math
from dataclasses import replace

import numpy as np

from proxserve.core.arrays import Array, Mask, chosen, everywhere, per_point, rows
from proxserve.core.function import Function, Prox, Step, Trait
from proxserve.core.numerics.norms import dots, norms
from proxserve.core.operators.rules.subgradient import velocity_of
from proxserve.errors import Failure

# A relative change of 256 roundings: more than the rules leave, even beside larger parameters.
_CHANGE = 2.0**-44
# An entry that moves by less than this many times the change has not jumped.
_STEEP = 2.0**12
# The bits that float32 lacks. Where all are 0, that is hardly by chance.
_LAST_BITS = 2**29 - 1


def rounds(divisor: float | Array) -> bool:
    """Whether dividing by it can round."""
    return isinstance(divisor, np.ndarray) or math.frexp(divisor)[0] != 0.5


def sum_rounded_to_odd(a: Array, b: Array) -> Array:
    """a + b, with its last bit set where it would round on to a round number, such as a tie."""
    total = a + b
    is_round = total.view(np.int64) & _LAST_BITS == 0
    if not is_round.any():
        return total
    part = total - a
    lost = (a - (total - part)) + (b - part)  # Knuth's two-sum
    return np.nextafter(total, np.copysign(np.inf, lost), out=total, where=is_round & (lost != 0))


def least_norm_prox(f: Function, v: Array, step: Step) -> Prox:
    """The prox as a caller gets it. It takes up to seven more where a rule is not convex."""
    prox = f.prox(v, step)
    if f.kind != "rule" or Trait.CONVEX in f.traits:
        return prox
    try:
        if prox.rounded and Trait.EXACT in f.traits:
            prox = replace(prox, unique=_is_continuous(f, v, step, prox))
        return prox if np.all(prox.unique) else _least_norm(f, v, step, prox)
    except Failure:  # the changed problem is unbounded, or out of range
        return prox


def _is_continuous(f: Function, v: Array, step: Step, prox: Prox) -> Mask:
    sizes = np.abs(v) + np.abs(prox.x)
    # Unequal shares cross every kind of tie, such as one between two entries.
    shares = np.random.default_rng(0).uniform(1, 2, v.shape[1:])
    direction = shares * (1 + 1j if np.iscomplexobj(v) else 1)

    def gap(move: Array, change: float) -> Array:
        above, below = (f.prox(v + s * move * direction, step * (1 + s * change)) for s in (1, -1))
        return np.abs(above.x - below.x)

    # A large entry may leave its rounding in a small one. That excuses no tie that f has seen.
    largest = per_point(rows(sizes).max(axis=1), v)
    scale = chosen(np.broadcast_to(prox.unique, len(v)), largest, sizes)
    least_jump = _STEEP * _CHANGE * scale
    # Changing the step as well finds a tie where v and x are both 0, and gives it a size.
    first = gap(_CHANGE * sizes, _CHANGE)
    if (first <= least_jump).all():
        return np.ones(len(v), dtype=bool)
    # A jump keeps its size across a wider move, while a slope, even a root's, adds to it.
    narrow, wide = (gap(move * (sizes + first), 0.0) for move in (_CHANGE, _STEEP * _CHANGE))
    return everywhere(narrow <= np.maximum(least_jump, wide / 2))


def _least_norm(f: Function, v: Array, step: Step, prox: Prox) -> Prox:
    # Shrinking v and the step adds a trace of norm(x)^2 to the objective.
    shrunk = (1 - _CHANGE) * v
    other = f.prox(shrunk, (1 - _CHANGE) * step)
    sizes = np.abs(prox.x) + np.abs(other.x)
    stays = np.abs(other.x - prox.x) <= _STEEP * _CHANGE * sizes
    x = np.where(stays, prox.x, np.where(other.x == shrunk, v, other.x))
    axis = (x - prox.x) / per_point(norms(x - prox.x), v)
    smaller = dots(axis, x + prox.x) < -_STEEP * _CHANGE * dots(np.abs(axis), sizes)
    smaller &= np.logical_not(prox.unique)
    first, second = prox.derivative, other.derivative

    def velocity() -> Array:
        slopes = velocity_of(f, shrunk, other, (1 - _CHANGE) * step)
        return chosen(smaller, slopes, velocity_of(f, v, prox, step)) / f.weight

    return replace(
        prox,
        x=chosen(smaller, x, prox.x),
        value=lambda: np.where(smaller, other.value(), prox.value()),
        derivative=first and second and (lambda d: chosen(smaller, second(d), first(d))),
        velocity=velocity,
    )
