"""That a sum over entries that is not convex has found its global minimiser, by scanning f."""

import numpy as np

from proxserve.core.arrays import rows
from proxserve.core.function import Trait

_EVEN_STEPS = np.linspace(-2, 2, 161)
_ALL_SIZES = np.outer([-1, 1], np.logspace(-3, 1.5, 120)).ravel()


def _scans(subject, case):
    """For each entry in turn: x, rivals that differ only there, and how much worse each one is."""
    if not subject.has(Trait.ENTRYWISE) or subject.has(Trait.CONVEX):
        return
    prox, converged = subject.solve(case)
    for j in range(min(prox.x[0].size, 3)):
        v, x = rows(case.v)[:, j, np.newaxis], rows(prox.x)[:, j, np.newaxis]
        tried = np.hstack([x, -x, v * _EVEN_STEPS, v + _ALL_SIZES, 0 * v + _ALL_SIZES])
        points = np.repeat(prox.x, tried.shape[1], axis=0)
        rows(points)[:, j] = tried.ravel()
        values = subject.function.value(points).reshape(tried.shape)
        squares = np.abs(tried - v) / case.step * np.abs(tried - v) / 2
        excess = values - values[:, :1] + (squares - squares[:, :1])
        yield x, tried, excess, np.abs(values[:, :1]) + squares[:, :1], converged


def no_scanned_point_is_better(subject, case):
    for x, tried, excess, size, converged in _scans(subject, case):
        best = tried[np.arange(len(x)), np.nanargmin(np.fmin(excess, np.inf), axis=1)]
        holds = ~(excess < -1e-12 * size).any(axis=1) | ~converged
        case.require(holds, "only a local minimiser", x=x, better=best)


def ties_are_owned_up_to(subject, case):
    for x, tried, excess, _, _ in _scans(subject, case):
        ties = (excess == 0) & (np.abs(tried - x) > 1e-6)
        unique = np.broadcast_to(subject.solve(case)[0].unique, len(x))
        case.require(~(unique & ties.any(axis=1)), "a tie is called unique", x=x)
        is_smaller = np.abs(tried) < np.abs(x) - 1e-6
        case.require(~(ties & is_smaller).any(axis=1), "a tie of less norm is passed over", x=x)
