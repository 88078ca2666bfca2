from functools import cached_property

import numpy as np

from proxserve.core.arrays import Array, Mask, Shape, chosen, everywhere, per_point
from proxserve.core.function import Prox, Step, Trait
from proxserve.core.numerics.norms import distances, dots, norms, sums
from proxserve.core.numerics.precision import extended
from proxserve.core.operators.rules.base import (
    COMPUTATION,
    Several,
    all_jacobians,
    combined_reports,
)
from proxserve.core.operators.rules.subgradient import velocity_of
from proxserve.core.tolerances import FORMULA_ROUNDING

# Two proxes this close, relative to their size, are one point: it is the accuracy of a closed form.
_SAME_POINT = 1e-12


class Minimum(Several):
    """The least of several functions; of sets, their union.

    A tie goes to the point of least norm, then to the function listed first.
    """

    name = "minimum"
    other_names = "union PointwiseMinimum"
    formula = "min(g1(x), g2(x), ...)"
    example = {
        "v": [3.0, -1.0],
        "functions": [{"operator": "l1"}, {"operator": "l2_ball", "center": [4.0, 1.0]}],
    }
    inherited = COMPUTATION | Trait.CONE | Trait.EVEN | Trait.SYMMETRIC | Trait.COMPLEX
    inherited |= Trait.ARRAY_STEP

    @cached_property
    def traits(self) -> Trait:
        finite = any(Trait.FINITE in function.traits for function in self.functions)
        return super().traits | (Trait.FINITE if finite else Trait.NONE)

    def check(self, shape: Shape) -> None:
        self.each(lambda f, _: f.check(shape))

    def unit_value(self, x: Array) -> Array:
        return np.asarray(np.min(self.each(lambda f, _: f.value(x)), axis=0))

    def unit_prox(self, v: Array, t: Step) -> Prox:
        proxes = self.each(lambda f, _: f.prox(v, t))
        x, value, unique = proxes[0].x, proxes[0].value(), np.full(len(v), proxes[0].unique)
        winner = np.zeros(len(v), dtype=np.intp)
        for index, other in enumerate(proxes[1:], start=1):
            other_value = other.value()
            if isinstance(t, np.ndarray):
                wins, tied, same = _compare_weighted(v, t, other.x, other_value, x, value)
            else:
                wins, tied, same = _compare(v, t, other.x, other_value, x, value)
            unique = np.where(
                tied, same & unique & other.unique, np.where(wins, other.unique, unique)
            )
            x, value = chosen(wins, other.x, x), np.where(wins, other_value, value)
            winner[wins] = index
        jacobians = all_jacobians(proxes)

        def derivative(d: Array) -> Array:
            result = np.empty_like(d)
            for index, jacobian in enumerate(jacobians or ()):
                if (won := winner == index).any():
                    result[won] = jacobian(d)[won]
            return result

        def velocity() -> Array:
            slopes = self.each(lambda f, i: velocity_of(f, v, proxes[i], t))
            return np.asarray(np.array(slopes)[winner, np.arange(len(v))])

        reports, rounded = combined_reports(proxes), any(prox.rounded for prox in proxes)
        chained = derivative if jacobians else None
        return Prox(x, lambda: value, chained, unique, reports, rounded=rounded, velocity=velocity)


def _compare(
    v: Array, t: float, x: Array, value: Array, best: Array, best_value: Array
) -> tuple[Mask, Mask, Mask]:
    """Where x beats the best point so far, where the two tie, and where they are one point."""
    apart, size, best_size = distances(x, best), norms(x), norms(best)
    same = apart <= _SAME_POINT * size
    # The difference of the objectives, times t / apart. Taken as one, it keeps its digits where
    # both are huge, and has no square to underflow.
    axis = (x - best) / per_point(apart, v)
    margin = dots(x / 2 + best / 2 - v, axis)
    rounding = dots(np.abs(axis), np.abs(v)) + size + best_size
    rounding += (size + best_size) / apart * distances(v, x)
    values = np.nan_to_num(np.abs(value) + np.abs(best_value), posinf=0.0)
    if t > 0:
        margin += (value - best_value) / apart * t
        rounding += values / apart * t
    margin = np.where(same, value - best_value, margin)
    tied = np.abs(margin) <= FORMULA_ROUNDING / 4 * np.where(same, values, rounding)
    smaller = ~same & (size < (1 - FORMULA_ROUNDING) * best_size)
    # Near 0, two points may differ by only the rounding of v.
    same |= everywhere(np.abs(x - best) <= FORMULA_ROUNDING * np.abs(v))
    return np.where(tied, smaller, margin < 0), tied, same


def _compare_weighted(
    v: Array, t: Array, x: Array, value: Array, best: Array, best_value: Array
) -> tuple[Mask, Mask, Mask]:
    """The same with a step for each entry, where a norm would hide the entries that count most."""
    smaller = norms(x) < (1 - FORMULA_ROUNDING) * norms(best)
    sizes = np.abs(x) + np.abs(best)
    same = everywhere(np.abs(x - best) <= _SAME_POINT * sizes + FORMULA_ROUNDING * np.abs(v))
    slopes = (x - best) / extended(t)
    margin = dots(slopes, x / 2 + best / 2 - v) + (value - best_value)
    rounding = sums(np.abs(slopes) * (np.abs(v) + sizes))
    rounding += np.nan_to_num(np.abs(value) + np.abs(best_value), posinf=0.0)
    tied = np.abs(margin) <= FORMULA_ROUNDING / 4 * rounding
    return np.where(tied, smaller & ~same, margin < 0), tied, same
