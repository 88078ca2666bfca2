import math
import sys
from abc import abstractmethod
from functools import cached_property

import numpy as np
from pydantic import field_validator

from proxserve.core.arrays import Array, Shape, fit, rows
from proxserve.core.fields import Lower, Numbers, Upper, param
from proxserve.core.function import Prox, Term, Trait
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.bounds import is_conic, require_box
from proxserve.core.numerics.norms import norm
from proxserve.core.numerics.precision import in_range, rounded
from proxserve.core.numerics.row_space import settled
from proxserve.core.numerics.sweeps.sweep import Sweep
from proxserve.core.operators.base import CONVEX_SET, Set, is_uniform, projection
from proxserve.core.operators.conjugates import interval_support, nearest_multiple, only
from proxserve.core.operators.parts import one_row, within
from proxserve.core.operators.sets.bregman import on_slab
from proxserve.errors import EmptySet, InvalidInput


class Form(Set):
    """A set with a linear form, which is scaled so that no product with it overflows."""

    base_traits = CONVEX_SET | Trait.ARRAY_STEP

    a: Numbers = param("The normal, shaped like the point.", also="normal")

    @cached_property
    def _length(self) -> float:
        return min(norm(self.a), sys.float_info.max)

    @property
    def _exponent(self) -> int:
        return -math.frexp(self._length)[1]

    def _normal(self, shape: Shape) -> Array:
        return np.ldexp(fit(self.a, shape, "a"), self._exponent).ravel()


def along_planes(directions: Array, normals: Array) -> Array:
    """Each direction without its part along its own normal, which may be zero."""
    squares = np.vecdot(normals, normals)
    share = np.vecdot(directions, normals) / np.where(squares > 0, squares, 1.0)
    return np.asarray(directions - share[:, np.newaxis] * normals)


def least_moves(a: Array, steps: Array) -> Array:
    """For each row of steps, the cheapest move that raises a.x by 1."""

    def formula(a: Array, steps: Array) -> Array:
        return np.asarray(steps * a / (steps * a * a).sum(axis=1, keepdims=True))

    return rounded(in_range(formula, a, steps))


def _moved(x: Array, share: Array, a: Array) -> tuple[Array, Array]:
    x = x - share * a
    return x, a * x


_MOVED = Sweep(_moved, 2)


class Between(Form):
    """The points whose a.x lies in an interval."""

    @property
    @abstractmethod
    def interval(self) -> tuple[float, float]: ...

    @property
    def traits(self) -> Trait:
        is_cone = is_conic(np.array(self.interval))
        symmetric = Trait.SYMMETRIC if is_uniform(self.a) else Trait.NONE
        return self.base_traits | symmetric | (Trait.CONE if is_cone else Trait.NONE)

    def check(self, shape: Shape) -> None:
        fit(self.a, shape, "a")
        low, high = self.interval
        if not low <= 0 <= high and not self._length:
            raise EmptySet("is zero, and the set does not allow a.x = 0", "a")

    def project(self, v: Array) -> Prox:
        a = self._normal(v.shape[1:])
        low, high = np.ldexp(self.interval, self._exponent)
        square = a @ a or 1.0
        level = rows(v) @ a
        target = np.clip(level, low, high)
        held = (level != target) | (low == high)

        def onto_plane(x: Array) -> Array:
            nonlocal level  # which is a.x
            shares = held * (level - target) / square
            x, (level,) = _MOVED.or_numpy(x, shares[:, np.newaxis], a)
            return x

        x = settled(onto_plane, onto_plane(rows(v))) if (level - target).any() else v
        return projection(
            x.reshape(v.shape),
            lambda d: along_planes(rows(d), np.outer(held, a)).reshape(d.shape),
        )

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        a = self._normal(v.shape[1:])
        low, high = np.ldexp(self.interval, self._exponent)
        level = rows(v) @ a
        target = np.clip(level, low, high)
        held = ((level != target) | (low == high)) & a.any()
        moves = np.where(held[:, np.newaxis], least_moves(a, rows(steps)), 0.0)

        def project(x: Array, target: Array | float) -> Array:
            return np.asarray(x - moves * (x @ a - target)[:, np.newaxis])

        x = settled(lambda x: project(x, target), project(rows(v), target))
        return projection(x.reshape(v.shape), lambda d: project(rows(d), 0.0).reshape(d.shape))

    @property
    def takes_geometry(self) -> bool:
        return True

    def bregman_prox(self, problem: Bregman) -> Prox:
        return on_slab(problem, fit(self.a, problem.v.shape[1:], "a").ravel(), *self.interval)

    def conjugate_value(self, y: Array) -> Array:
        multiple, inside = nearest_multiple(self.a, y, -np.inf, np.inf)
        return only(inside, interval_support(multiple, *self.interval))

    def parts(self, shape: Shape) -> list[Term]:
        return [within(*self.interval, one_row(self.a, shape))]


class Slab(Between):
    """The points between two parallel hyperplanes. On either, the Jacobian is the identity."""

    name = "slab"
    other_names = "hyperslab band"
    formula = "lower <= a.x <= upper"
    example = {"v": [2.0, 3.0], "a": [1.0, 1.0], "lower": -1.0, "upper": 1.0}

    lower: Lower = param("The least value of a.x: one number, or null for none.")
    upper: Upper = param("The largest value of a.x: one number, or null for none.")

    @field_validator("lower", "upper")
    @classmethod
    def _one_number(cls, end: Array) -> Array:
        if end.size != 1:
            raise InvalidInput(f"must be one number, but has {end.size} entries")
        return end.reshape(())

    @property
    def interval(self) -> tuple[float, float]:
        return self.lower.item(), self.upper.item()

    def check(self, shape: Shape) -> None:
        require_box(self.lower, self.upper)
        super().check(shape)
