"""Rules that change the variable: precompose, dilate, tight_frame and of_sum."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import field_validator, model_validator

from proxserve.core.arrays import Array, Matrix, Shape, as_matrix, first_index, fit, rows
from proxserve.core.fields import MatrixLike, Numbers, Positive, param
from proxserve.core.function import Function, Prox, Trait
from proxserve.core.operators.entrywise.base import Entrywise
from proxserve.core.operators.rules.base import fitting, fitting_step
from proxserve.core.operators.rules.composition import Composition
from proxserve.core.operators.scalar import Scalar
from proxserve.core.operators.traits import is_uniform
from proxserve.errors import InvalidInput

_FRAME_TOLERANCE = 1e-9


class _Scaling(Composition):
    """A is diagonal."""

    inherited = Composition.inherited | Trait.ENTRYWISE | Trait.EVEN | Trait.SYMMETRIC

    def reach(self, x: Array) -> Array:
        return np.abs(self.forward(x))

    def lift(self, v: Array, image: Array, target: Array) -> Array:
        # Adding 0 clears the sign that a negative scale gives to a zero.
        return np.where(target == image, v, self.backward(target, v.shape[1:]) + 0.0)


class Precompose(_Scaling):
    """A function of a scaled and shifted point."""

    name = "precompose"
    formula = "g(scale x + shift)"
    example = {"v": [5.0, 0.0, -1.0], "function": {"operator": "l1"}, "scale": -2.0, "shift": 1.0}

    scale: Numbers = param("Not 0. Its size may vary by entry if g is an entrywise operator.", 1.0)
    shift: Numbers = param("A number, or an array that broadcasts to the point.", 0.0)

    @field_validator("scale")
    @classmethod
    def _not_zero(cls, scale: Array) -> Array:
        if not scale.all():
            raise InvalidInput("must not be 0", *first_index(scale == 0))
        return scale

    @property
    def offset(self) -> Array:
        return self.shift

    def adjusted(self, traits: Trait) -> Trait:
        uniform = is_uniform(self.scale) and is_uniform(self.shift)
        return super().adjusted(traits if uniform else traits & ~Trait.SYMMETRIC)

    def inner_shape(self, shape: Shape) -> Shape:
        fit(self.scale, shape, "scale")
        fit(self.shift, shape, "shift")
        return shape

    @model_validator(mode="after")
    def _one_step_serves(self) -> Self:
        if self._needs_weights and not isinstance(self.function, Entrywise | Scalar):
            why = f"this {self.function.name} is not an entrywise operator"
            raise InvalidInput(f"must have entries of one size, as {why}", "scale")
        return self

    @cached_property
    def _needs_weights(self) -> bool:
        varies = bool(np.ptp(np.abs(self.scale)))
        return varies and Trait.ENTRYWISE | Trait.SET not in self.function.traits

    def stepped(self, t: float, shape: Shape) -> tuple[Function, float]:
        g, largest = self.function, float(np.abs(self.scale).max())
        if self._needs_weights and isinstance(g, Entrywise | Scalar):
            # Each entry needs a step of its own, which is the same as a weight of its own.
            shares = (fit(self.scale, shape, "scale") / largest) ** 2
            fitting_step(shares.min(), 1.0)
            g = g.model_copy(update={"weight": g.weight * shares})
        return g, t * largest * largest

    def forward(self, x: Array) -> Array:
        return fitting(x * fit(self.scale, x.shape[1:], "scale"), x)

    def adjoint(self, y: Array, shape: Shape) -> Array:
        return y * fit(self.scale, shape, "scale")

    def backward(self, y: Array, shape: Shape) -> Array:
        return y / fit(self.scale, shape, "scale")


class Dilate(_Scaling):
    """A function with its graph enlarged about the origin: its perspective."""

    name = "dilate"
    formula = "factor g(x / factor)"
    example = {"v": [6.0, -1.0], "function": {"operator": "huber"}, "factor": 2.0}

    factor: Positive = param("How many times larger the graph becomes.")

    def stepped(self, t: float, shape: Shape) -> tuple[Function, float]:
        return self.function, t / self.factor

    def forward(self, x: Array) -> Array:
        return fitting(x / self.factor, x)

    def adjoint(self, y: Array, shape: Shape) -> Array:
        # The factor in front of g cancels the one in the chain rule.
        return y

    def backward(self, y: Array, shape: Shape) -> Array:
        return y * self.factor

    def unit_value(self, x: Array) -> Array:
        return self.factor * super().unit_value(x)

    def unit_prox(self, v: Array, t: float) -> Prox:
        prox = super().unit_prox(v, t)
        return replace(prox, value=lambda: self.factor * prox.value())


class TightFrame(Composition):
    """A function of Ax + b, where the rows of A are orthogonal and of one length."""

    name = "tight_frame"
    formula = "g(Ax + b), where AA' is a multiple of the identity"
    example = {
        "v": [3.0, 1.0, -2.0],
        "function": {"operator": "l1"},
        "A": [[1.0, 2.0, 2.0], [2.0, 1.0, -2.0]],
        "step": 0.5,
    }

    A: MatrixLike = param("Dense or sparse, with a column for each entry of the point.")
    b: Numbers = param("A number, or one for each row of A.", 0.0)

    @property
    def offset(self) -> Array:
        return self.b

    @cached_property
    def _matrix(self) -> Matrix:
        return as_matrix(self.A, "A")

    @cached_property
    def _row_norm(self) -> tuple[float, float]:
        """A power of two near the rows' norm, and their square in that unit: no root is taken."""
        entries = self._matrix if isinstance(self._matrix, np.ndarray) else self._matrix.data
        largest = float(np.abs(entries).max(initial=0.0))
        unit = math.ldexp(1.0, math.frexp(largest)[1] - 1)
        return unit, float(np.square(entries / unit).sum()) / self._matrix.shape[0]

    def inner_shape(self, shape: Shape) -> Shape:
        height, width = as_matrix(self._matrix, "A", width=math.prod(shape)).shape
        if height > width or self._row_norm[1] == 0:
            fault = "has more rows than columns" if height > width else "is zero"
            raise InvalidInput(f"{fault}, so AA' is not a positive multiple of the identity", "A")
        # Random probes find any fault in AA' without forming it, which may be dense.
        probes = np.random.default_rng(0).standard_normal((4, height))
        error = np.abs(self.forward(self.backward(probes, shape)) - probes).max()
        if not error <= _FRAME_TOLERANCE:
            fault = f"is off by about {error:.0e}, relative; the operator sum takes any matrix"
            raise InvalidInput(f"AA' must be a multiple of the identity, but {fault}", "A")
        fit(self.b, (height,), "b")
        return (height,)

    def stepped(self, t: float, shape: Shape) -> tuple[Function, float]:
        unit, square = self._row_norm
        return self.function, t * unit * square * unit

    def forward(self, x: Array) -> Array:
        return np.ascontiguousarray(rows(x) @ self._matrix.T)

    def reach(self, x: Array) -> Array:
        return np.asarray(np.abs(rows(x)) @ abs(self._matrix).T)

    def adjoint(self, y: Array, shape: Shape) -> Array:
        return np.ascontiguousarray(y @ self._matrix).reshape(len(y), *shape)

    def backward(self, y: Array, shape: Shape) -> Array:
        unit, square = self._row_norm
        return self.adjoint(y / unit / square, shape) / unit


class OfSum(Composition):
    """A function of a total: of a vector's entries, or of a matrix's rows."""

    name = "of_sum"
    formula = "g(the sum of x along its first axis)"
    example = {"v": [[3.0, 0.0], [1.0, 1.0]], "function": {"operator": "l1"}}

    def inner_shape(self, shape: Shape) -> Shape:
        return shape[1:] or (1,)

    def stepped(self, t: float, shape: Shape) -> tuple[Function, float]:
        return self.function, t * shape[0]

    def forward(self, x: Array) -> Array:
        return np.asarray(x.sum(axis=1)).reshape(len(x), *self.inner_shape(x.shape[1:]))

    def reach(self, x: Array) -> Array:
        return self.forward(np.abs(x))

    def adjoint(self, y: Array, shape: Shape) -> Array:
        return np.repeat(y.reshape(len(y), 1, *shape[1:]), shape[0], axis=1)

    def backward(self, y: Array, shape: Shape) -> Array:
        return self.adjoint(y / shape[0], shape)
