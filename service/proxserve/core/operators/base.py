"""The base classes of operators, which handle weights, batches and broadcasting once."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, cast

import numpy as np

from proxserve.core.arrays import Array, Mask, Shape
from proxserve.core.fields import NonNegative, param
from proxserve.core.function import Function, Matvec, Prox, Step, Tangent, Trait, build
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.norms import distances, norms
from proxserve.core.operators.steps import refusing
from proxserve.core.tolerances import MEMBERSHIP_TOLERANCE, SMALLEST_NORMAL
from proxserve.errors import BadPoint, Overflow

# About the cube root of the largest float: a step out of range is 1e200 times a lesser point.
_EXTREME = 1e100

DIRECT = Trait.EXACT | Trait.LIGHT
DIRECT_CONVEX = DIRECT | Trait.CONVEX | Trait.DERIVATIVE
CONVEX_SET = DIRECT_CONVEX | Trait.SET
FINITE_CONVEX = DIRECT_CONVEX | Trait.FINITE
SUBLINEAR = FINITE_CONVEX | Trait.HOMOGENEOUS
NORM = SUBLINEAR | Trait.EVEN


def is_uniform(parameter: Array) -> bool:
    """Whether it is the same at every entry, and so keeps a function SYMMETRIC."""
    first = parameter.item(0)
    return parameter.size == 1 or bool(first == parameter.item(-1) and (parameter == first).all())


def with_vector(traits: Trait, vector: Array) -> Trait:
    """The traits that survive a shift by this vector, or an inner product with it."""
    if vector.any():
        traits &= ~Trait.EVEN
    return traits if is_uniform(vector) else traits & ~Trait.SYMMETRIC


def fitting(u: Array, origin: Array | None = None) -> Array:
    """An inner function's point, unless it overflowed or, scaled from `origin`, underflowed."""
    size = norms(u)
    overflowed = not np.isfinite(size).all() and not np.isfinite(u).all()
    small = size < SMALLEST_NORMAL
    if overflowed or (
        origin is not None and small.any() and (norms(origin[small]) >= SMALLEST_NORMAL).any()
    ):
        raise Overflow("its point does not fit in float64; rescale the problem", "function")
    return u


def passed_on(
    inner: Prox,
    x: Array,
    derivative: Callable[[Matvec, Array], Array],
    value: Callable[[], Array] | None = None,
    tangent: Callable[[], Tangent] | None = None,
    rounded: bool = False,
    velocity: Callable[[], Array] | None = None,
) -> Prox:
    """A prox made from an inner one, with its `unique`, its reports and by default its value.

    `derivative` takes the derivative of the inner prox and a batch of directions.
    """
    chained = inner.derivative and partial(derivative, inner.derivative)
    value, rounded = value or inner.value, rounded or inner.rounded
    return Prox(x, value, chained, inner.unique, inner.reports, {}, tangent, rounded, velocity)


class Whole(Function):
    """A function of a whole point, with one weight. Subclasses work with a weight of 1."""

    weight: NonNegative = param("Multiplies f.", 1.0)

    @abstractmethod
    def unit_value(self, x: Array) -> Array:
        """f of each point, and infinity outside the domain."""

    @abstractmethod
    def unit_prox(self, v: Array, t: float) -> Prox:
        """The prox of t f, for t >= 0. Its `value` is that of f alone."""

    def unit_weighted_prox(self, v: Array, t: Array) -> Prox:
        """The same with a t > 0 for each entry, given ARRAY_STEP. By default, `unit_prox` can."""
        return self.unit_prox(v, cast(float, t))

    def unit_bregman_prox(self, problem: Bregman) -> Prox | None:
        """The weight is in the problem's factor."""
        return None

    def unit_gradient(self, x: Array) -> Array:
        raise NotImplementedError

    def unit_hessian(self, x: Array) -> Matvec:
        raise NotImplementedError

    def unit_conjugate(self) -> Function | None:
        return None

    def unit_conjugate_value(self, y: Array) -> Array | None:
        return None

    def value(self, x: Array) -> Array:
        unit = self.unit_value(x)
        return np.where(
            unit == np.inf, np.inf, self.weight * unit
        )  # a weight of 0 keeps the domain

    def prox(self, v: Array, step: Step) -> Prox:
        if isinstance(step, np.ndarray):
            unit = self._for_steps(v, np.broadcast_to(step, v.shape))
        else:
            unit = self._for_step(v, step)
        if self.weight == 0:
            return replace(unit, value=lambda: np.zeros(len(v)))
        return replace(unit, value=lambda: self.weight * unit.value())

    def _for_steps(self, v: Array, steps: Array) -> Prox:
        if self.weight == 1 or Trait.SET in self.traits:
            return self.unit_weighted_prox(v, steps)
        if self.weight == 0:  # with ARRAY_STEP, the domain is then a box, the same in any metric
            return self.unit_prox(v, 0.0)
        with refusing(over="raise", under="raise"):
            t = steps * self.weight
        return self.unit_weighted_prox(v, t)

    def _for_step(self, v: Array, step: float) -> Prox:
        t = step * self.weight
        if step and self.weight and not SMALLEST_NORMAL <= t < np.inf:
            # Rounding t to 0 or infinity is harmless, unless the point is about as extreme.
            sizes = norms(v)
            if (sizes > _EXTREME if t > 1 else sizes < 1 / _EXTREME).any():
                raise Overflow("step * weight does not fit in float64; rescale the problem")
        return self.unit_prox(v, t)

    def bregman_prox(self, problem: Bregman) -> Prox | None:
        if (unit := self.unit_bregman_prox(problem.weighted(self.weight))) is None:
            return None
        zeros = np.zeros(len(unit.x))
        return replace(unit, value=lambda: self.weight * unit.value() if self.weight else zeros)

    def gradient(self, x: Array) -> Array:
        return self.weight * self.unit_gradient(x)

    def hessian(self, x: Array) -> Matvec:
        unit = self.unit_hessian(x)
        return lambda d: self.weight * unit(d)

    def conjugate(self) -> Function | None:
        unit = self.unit_conjugate()
        if unit is None or self.weight == 1:
            return unit
        return build("dilate", function=unit, factor=self.weight)

    def conjugate_value(self, y: Array) -> Array | None:
        value = self.unit_conjugate_value(fitting(y / self.weight)) if self.weight else None
        return None if value is None else self.weight * value


def projection(x: Array, derivative: Matvec | None = None, unique: Mask | bool = True) -> Prox:
    """The prox of a set, whose value is 0."""
    return Prox(x, lambda: np.zeros(len(x)), derivative, unique)


def bregman_projection(problem: Bregman, x: Array, derivative: Matvec) -> Prox:
    """The Bregman prox of a set, which the step moves only through the linear term."""
    return replace(projection(x, derivative), velocity=lambda: derivative(problem.free_velocity(x)))


class Set(Function):
    """The indicator of a closed set: 0 inside, and infinity outside."""

    kind: ClassVar[str] = "set"

    weight: NonNegative = param("Has no effect on a set.", 1.0)

    @abstractmethod
    def project(self, v: Array) -> Prox:
        """The nearest points, as a `projection`."""

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        """The same with a step for each entry, given ARRAY_STEP. An ENTRYWISE set ignores them."""
        return self.project(v)

    def contains(self, x: Array) -> Mask:
        """Override it where membership can be told exactly, or more cheaply."""
        return distances(self.project(x).x, x) <= MEMBERSHIP_TOLERANCE * norms(x)

    def value(self, x: Array) -> Array:
        return np.where(self.contains(x), 0.0, np.inf)

    def prox(self, v: Array, step: Step) -> Prox:
        if isinstance(step, np.ndarray):
            return self.weighted_projection(v, np.broadcast_to(step, v.shape))
        return self.project(v)


def require_vector(shape: Shape) -> None:
    """A row or a column will do."""
    if math.prod(shape) != max(shape):
        hint = "set batch to take each row by itself"
        raise BadPoint(f"must be a vector, but has shape {list(shape)}; {hint}")
