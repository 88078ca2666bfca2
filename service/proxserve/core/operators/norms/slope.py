import math
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Shape, first_index, rows
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Range, Vector, param
from proxserve.core.function import Prox, Trait
from proxserve.core.numerics.isotonic import Pools
from proxserve.core.numerics.norms import dots
from proxserve.core.operators.base import NORM, Whole, passed_on
from proxserve.errors import InvalidInput, Overflow

# Each distinct weight takes a variable for each entry. Beyond a linear program of about this size
# the prox, which only sorts, is the better way.
_MOST_VARIABLES = 20_000


def sorted_prox(v: Array, weights: Array, t: float, floor: float = -math.inf) -> Prox:
    """The prox of t * weights.sort(x) on x >= floor, for non-decreasing weights."""
    order = np.argsort(rows(v), axis=1)

    def sort(points: Array) -> Array:
        return np.take_along_axis(rows(points), order, axis=1)

    def unsort(ordered: Array) -> Array:
        points = np.empty_like(ordered)
        np.put_along_axis(points, order, ordered, axis=1)
        return points.reshape(v.shape)

    lowered = sort(v) - t * weights
    if not np.isfinite(lowered).all():
        raise Overflow("step times the weights does not fit in float64")
    pools = Pools(lowered)
    x = np.maximum(pools.fit, floor)
    return Prox(
        unsort(x),
        lambda: dots(x, weights),
        lambda d: unsort(pools.derivative(sort(d)) * (pools.fit >= floor)),
    )


def minimize_sorted(form: ConicForm, u: Affine, weights: Array) -> None:
    """Add weights.sort(x) for each point x, for non-decreasing weights.

    Each rise among them adds a sum of the k largest entries: the least k t + sum(max(x - t, 0)).
    """
    (ends,), u = np.diff(weights).nonzero(), u.reshape(len(u), -1, 1)
    rises, levels = np.diff(weights)[ends], form.variables((len(u), 1, len(ends)))
    form.minimize(weights[0] * u)
    form.minimize(rises * (len(weights) - 1 - ends) * levels)
    form.minimize(rises * form.maximum(u - levels, 0.0))


class Slope(Whole):
    """The sorted l1 norm of SLOPE and OSCAR, whose prox clusters magnitudes.

    The derivative keeps apart magnitudes that only just meet each other or 0.
    """

    name = "slope"
    other_names = "sorted_l1 owl oscar"
    formula = "sum over i of weights[i] * (the i-th largest of abs(x))"
    example = {"v": [4.0, -3.8, 0.3, 2.0], "weights": [2.0, 1.5, 1.0, 0.5]}
    base_traits = NORM | Trait.SYMMETRIC

    weights: Annotated[Vector, Range(at_least=0)] = param(
        "One for each entry, non-negative and non-increasing."
    )

    @model_validator(mode="after")
    def _never_increase(self) -> Self:
        if (rises := np.diff(self.weights) > 0).any():
            where = first_index(rises)[0] + 1
            raise InvalidInput("must not exceed the weight before it", "weights", where)
        return self

    def _ascending(self, size: int) -> Array:
        if self.weights.size not in (1, size):
            sizes = f"has {self.weights.size} entries, but the point has {size}"
            raise InvalidInput(sizes, "weights")
        return np.broadcast_to(self.weights[::-1], size)

    def check(self, shape: Shape) -> None:
        self._ascending(math.prod(shape))

    def unit_value(self, x: Array) -> Array:
        return dots(np.sort(np.abs(rows(x)), axis=1), self._ascending(x[0].size))

    def unit_prox(self, v: Array, t: float) -> Prox:
        magnitudes = sorted_prox(np.abs(v), self._ascending(v[0].size), t, floor=0.0)
        signs = np.where(v < 0, -1.0, 1.0)
        x = signs * magnitudes.x
        return passed_on(magnitudes, x, lambda jacobian, d: signs * jacobian(signs * d))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        weights = self._ascending(u.size // len(u))
        if (np.count_nonzero(np.diff(weights)) - 1) * u.size > _MOST_VARIABLES:
            return False
        minimize_sorted(form, form.magnitudes(u), self.weight * weights)
        return True
