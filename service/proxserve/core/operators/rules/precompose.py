from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
from pydantic import field_validator, model_validator

from proxserve.core.arrays import Array, Shape, broadcasts, first_index, fit
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Function, Prox, Step, Term, Trait, build
from proxserve.core.geometry import SMALLEST, Bregman
from proxserve.core.operators.base import fitting, is_uniform
from proxserve.core.operators.conjugates import conjugate_of, tilted
from proxserve.core.operators.parts import linear_map
from proxserve.core.operators.rules.base import COORDINATES
from proxserve.core.operators.rules.composition import Composition
from proxserve.core.operators.steps import fitting_step, is_zero
from proxserve.errors import InvalidInput, Overflow


class Scaling(Composition):
    """A is diagonal."""

    inherited = Composition.inherited | COORDINATES

    @property
    def keeps_geometry(self) -> bool:
        """Whether it only stretches the axes, which changes D by no more than a factor."""
        return True

    @property
    def takes_geometry(self) -> bool:
        return super().takes_geometry or (self.keeps_geometry and self.function.takes_geometry)

    def unit_bregman_prox(self, problem: Bregman) -> Prox | None:
        if not self.keeps_geometry:
            return None
        v, shape = self.forward(problem.v), problem.v.shape[1:]
        if not v.all():
            raise Overflow("its point does not fit in float64; rescale the problem", "function")
        scale = self.forward(np.ones((1, *shape)))
        steps = fitting_step(problem.steps * scale ** (2 - problem.geometry.power), problem.steps)
        inner = self.inner_bregman_prox(problem.of(v, steps, problem.slope / scale))
        x = np.where(inner.x == v, problem.v, self.pseudoinverse(inner.x, shape))
        jacobian, velocity = inner.derivative, inner.velocity
        return replace(
            inner,
            x=np.maximum(x, SMALLEST * (inner.x > 0)),
            derivative=jacobian and (lambda moves: jacobian(moves * scale) / scale),
            details={},
            velocity=velocity and (lambda: velocity() / scale),
        )

    def absolute(self, x: Array) -> Array:
        return np.abs(self.forward(x))

    def lift(self, v: Array, image: Array, target: Array, t: Step) -> Array:
        # Adding 0 clears the sign that a negative scale gives to a zero.
        return np.where(target == image, v, self.pseudoinverse(target, v.shape[1:]) + 0.0)


class Precompose(Scaling):
    """A function of a scaled and shifted point."""

    name = "precompose"
    other_names = "translate shift PrecomposeDiagonal"
    formula = "g(scale x + shift)"
    example = {"v": [5.0, 0.0, -1.0], "function": {"operator": "l1"}, "scale": -2.0, "shift": 1.0}

    scale: Numbers = param("Not 0. Its size may vary by entry if g is a sum over entries.", 1.0)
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

    @property
    def keeps_geometry(self) -> bool:
        return bool(self.scale.min() > 0 and not self.shift.any())

    def adjusted(self, traits: Trait) -> Trait:
        scale = self.scale
        if not self.shift.any():
            # An even g is blind to the signs, and a cone of single entries to the sizes.
            scale = np.abs(scale) if Trait.EVEN in traits else scale
            scale = np.sign(scale) if Trait.CONE | Trait.ENTRYWISE in traits else scale
        uniform = is_uniform(scale) and is_uniform(self.shift)
        return super().adjusted(traits if uniform else traits & ~Trait.SYMMETRIC)

    def inner_shape(self, shape: Shape) -> Shape:
        fit(self.scale, shape, "scale")
        fit(self.shift, shape, "shift")
        return shape

    @model_validator(mode="after")
    def _one_step_serves(self) -> Self:
        if self._varies and Trait.ENTRYWISE not in self.function.traits:
            why = f"this {self.function.name} is not a sum over entries"
            raise InvalidInput(f"must have entries of one size, as {why}", "scale")
        return self

    @cached_property
    def _varies(self) -> bool:
        return not is_uniform(np.abs(self.scale))

    def inner_step(self, t: Step, shape: Shape) -> Step:
        if self._varies and not is_zero(t):
            scale = fit(self.scale, shape, "scale")
            return t * scale * scale
        size = abs(float(self.scale.item(0)))
        return t * size * size

    def forward(self, x: Array) -> Array:
        return fitting(x * fit(self.scale, x.shape[1:], "scale"), x)

    def adjoint(self, y: Array, shape: Shape) -> Array:
        return y * fit(self.scale, shape, "scale")

    def pseudoinverse(self, y: Array, shape: Shape) -> Array:
        return y / fit(self.scale, shape, "scale")

    def unit_conjugate(self) -> Function:
        scaled = build("precompose", function=conjugate_of(self.function), scale=1 / self.scale)
        return tilted(scaled, -self.shift / self.scale)

    def parts(self, shape: Shape) -> list[Term] | None:
        scale = self.scale if broadcasts(self.scale, shape) else fit(self.scale, shape, "scale")
        scaling = None if (scale == 1).all() else linear_map("diagonal", entries=scale)
        return self.behind(scaling, self.shift)
