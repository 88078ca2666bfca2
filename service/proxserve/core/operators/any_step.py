"""The prox of any function for any step: by its own method, or else by the composite solver."""

from dataclasses import replace

import numpy as np

from proxserve.core.arrays import Array, rows
from proxserve.core.function import Function, Iterative, Prox, Step, Trait, build
from proxserve.core.operators.parts import part
from proxserve.core.operators.rules.ties import least_norm_prox
from proxserve.core.operators.steps import concatenated, without_warm_start
from proxserve.errors import Failure, InvalidInput


class BadStep(InvalidInput):
    """A function that cannot take the request's step."""


def _is_one_for_each_point(steps: Array) -> bool:
    return bool((rows(steps) == rows(steps)[:, :1]).all())


def must_iterate(f: Function, step: Step) -> bool:
    """Whether only the composite solver could take this step."""
    if not isinstance(step, np.ndarray) or Trait.ARRAY_STEP in f.traits:
        return False
    return not _is_one_for_each_point(step)


def any_step_prox(f: Function, v: Array, step: Step) -> Prox:
    """The prox as a caller gets it. An array of steps has the shape of the batch."""
    if not isinstance(step, np.ndarray):
        return least_norm_prox(f, v, step)
    traits = f.traits
    if Trait.ENTRYWISE not in traits and _is_one_for_each_point(step):
        if Trait.SET in traits:
            return least_norm_prox(f, v, 1.0)
        if Trait.ARRAY_STEP not in traits:
            f, each = (
                without_warm_start(f),
                zip(v[:, np.newaxis], rows(step)[:, 0].tolist(), strict=True),
            )
            return concatenated([least_norm_prox(f, point, one) for point, one in each])
    if Trait.ARRAY_STEP in traits:
        return least_norm_prox(f, v, step)
    if Trait.CONVEX not in traits:
        raise BadStep(
            f"must be one number for each point: this {f.name} has no method for unequal steps,"
            " and is not convex, so that no iteration could vouch for a global minimiser"
        )
    return _iterated(f, v, step)


def _iterated(f: Function, v: Array, steps: Array) -> Prox:
    if f.name == "sum":
        return f.prox(v, steps)
    limits = {"tol": f.tol, "max_iterations": f.max_iterations} if isinstance(f, Iterative) else {}
    try:
        prox = build("sum", terms=[part(without_warm_start(f))], **limits).prox(v, steps)
    except Failure as failure:
        failure.path = failure.path[3:]  # the caller has no "terms", 0, "function"
        raise
    return replace(prox, value=lambda: np.zeros(len(v))) if Trait.SET in f.traits else prox
