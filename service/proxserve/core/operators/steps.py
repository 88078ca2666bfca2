"""The step that an operator passes on: a number, or an array with one for each entry."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from proxserve.core.arrays import Array, rows
from proxserve.core.function import Function, Prox, Step
from proxserve.core.run import Report
from proxserve.core.tolerances import EPSILON, SMALLEST_NORMAL
from proxserve.errors import Overflow

AnyStep = TypeVar("AnyStep", bound=Step)


def fitting_step(step: AnyStep, origin: Step) -> AnyStep:
    """The step for g, a multiple of `origin`, unless it has left the range of float64."""
    if np.count_nonzero(
        (step == np.inf) | ((step < SMALLEST_NORMAL) & (origin >= SMALLEST_NORMAL))
    ):
        raise Overflow("its step does not fit in float64; rescale the problem", "function")
    return step


@contextmanager
def refusing(**errors: Any) -> Iterator[None]:
    """For a change of units by the steps: `with refusing(over="raise")`."""
    try:
        with np.errstate(**errors):
            yield
    except FloatingPointError:
        raise Overflow("the steps and the data do not fit in float64 together; rescale") from None


def in_units(v: Array, units: Array) -> Array:
    """v / units for two batches, where each entry must still resolve the size of its point."""
    with refusing(over="raise", under="raise"):
        _ = rows(np.abs(v)).max(axis=1) / rows(units).max(axis=1) * EPSILON
    with refusing(over="raise"):
        return v / units


def for_conjugate(v: Array, steps: Array) -> tuple[Array, Array]:
    """The point and steps of Moreau's decomposition, in which x = v - steps * the other prox."""
    with refusing(over="raise"):
        inverse = 1 / steps
    return in_units(v, steps), inverse


def is_zero(step: Step) -> bool:
    return not isinstance(step, np.ndarray) and step == 0


def without_warm_start(f: Function) -> Function:
    """For one point at a time, since a warm start may be for a whole batch."""
    return f.model_copy(update={"warm_start": None}) if "warm_start" in vars(f) else f


def concatenated(proxes: Sequence[Prox]) -> Prox:
    """The prox of a batch, from those of its points."""
    jacobians = [prox.derivative for prox in proxes if prox.derivative]

    def derivative(d: Array) -> Array:
        return np.concatenate([jacobian(d[i : i + 1]) for i, jacobian in enumerate(jacobians)])

    # An affine set reports only on the points that its direct method could not settle.
    iterated = any(prox.reports for prox in proxes)
    reports = [(prox.reports or [Report("converged", 0, "direct")])[0] for prox in proxes]
    return Prox(
        np.concatenate([prox.x for prox in proxes]),
        lambda: np.concatenate([prox.value() for prox in proxes]),
        derivative if len(jacobians) == len(proxes) else None,
        np.hstack([prox.unique for prox in proxes]),
        reports if iterated else (),
        _concatenated_details([prox.details for prox in proxes]),
    )


def _concatenated_details(each: Sequence[Any]) -> Any:
    if isinstance(each[0], np.ndarray):
        return np.concatenate(each)
    shared = [name for name in each[0] if all(name in details for details in each)]
    return {name: _concatenated_details([details[name] for details in each]) for name in shared}
