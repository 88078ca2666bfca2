"""Each benchmarked prox at a step of 1, in extended precision, by its textbook formula."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Wide = NDArray[np.longdouble]


def l1(v: Wide) -> Wide:
    return np.sign(v) * np.maximum(np.abs(v) - 1, 0)


def l2_ball(v: Wide) -> Wide:
    return v / max(np.sqrt((v * v).sum()), 1)


def huber(v: Wide) -> Wide:
    return np.where(np.abs(v) <= 2, v / 2, v - np.sign(v))


def scad(v: Wide, a: float = 3.7) -> Wide:
    middle = ((a - 1) * v - a * np.sign(v)) / (a - 2)
    return np.select([np.abs(v) <= 2, np.abs(v) <= a], [l1(v), middle], v)


def simplex(v: Wide) -> Wide:
    levels = (np.cumsum(np.sort(v)[::-1]) - 1) / np.arange(1, len(v) + 1)
    return np.maximum(v - levels.max(), 0)


def l1_ball(v: Wide) -> Wide:
    return v if np.abs(v).sum() <= 1 else np.sign(v) * simplex(np.abs(v))


def tv1d(v: Wide, guess: NDArray[np.float64]) -> Wide:
    """The minimiser that jumps where `guess` does, proved by the optimality conditions."""
    signs = np.sign(np.diff(guess))
    jumps = np.flatnonzero(signs)
    starts = np.concatenate([[0], jumps + 1])
    lengths = np.diff(starts, append=len(v))
    levels = (np.add.reduceat(v, starts) + np.diff(signs[jumps], prepend=0, append=0)) / lengths
    x = np.repeat(levels, lengths)
    if np.abs(np.cumsum(v - x)).max() > 1 + 1e-12 or (signs * np.diff(x)).min() < -1e-12:
        raise ValueError("the guess does not jump where the minimiser does")
    return x


CLOSED_FORMS: dict[str, Callable[[Wide], Wide]] = {
    "l1": l1,
    "l2": lambda v: v - l2_ball(v),
    "huber": huber,
    "scad": scad,
    "l2_ball": l2_ball,
    "l1_ball": l1_ball,
    "simplex": simplex,
}
