"""A term in scaled units, which are powers of two, so that it is the caller's to the last bit."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from proxserve.core.affine import Triplets, triplets
from proxserve.core.arrays import Array, Matrix
from proxserve.core.function import Matvec, Prox, Trait, build
from proxserve.core.numerics.linear import LinearMap
from proxserve.core.numerics.norms import norm
from proxserve.core.solvers.composite.terms import FlatTerm
from proxserve.errors import InvalidInput

Curvature = Array | Matvec
"""A symmetric matrix: its diagonal where that is all of it, or else a map of each row."""
Units = Array | float
"""One number where it is the same for every entry."""


def largest(vector: Array) -> float:
    return float(np.abs(vector).max())


def root_mean_square(vector: Array) -> float:
    return norm(vector) / math.sqrt(len(vector))


def times(curvature: Curvature, directions: Array) -> Array:
    return curvature(directions) if callable(curvature) else curvature * directions


@dataclass(frozen=True, slots=True)
class Tangent:
    """A point z of one function, with a subgradient y there."""

    z: Array
    y: Array
    value: Callable[[], float]
    curvature: Callable[[], Curvature]
    """The Hessian of the function or, after a prox, of its envelope with that step."""
    step: Units = 1.0
    trusted: bool = True
    """False where the prox iterated and did not converge."""


@dataclass(frozen=True)
class Block(LinearMap):
    """A scaled term f(Ax + b), and as a linear map A. Its argument is the caller's over `units`."""

    term: FlatTerm
    units: Units
    x_units: Units
    objective_unit: float

    def has(self, traits: Trait) -> bool:
        return self.term.has(traits)

    @property
    def may_jump(self) -> bool:
        return not (self.has(Trait.CONVEX) or self.has(Trait.SMOOTH))

    @property
    def is_diagonal(self) -> bool:
        return self.term.map is None

    @cached_property
    def diagonal(self) -> Units:
        """A, but for a direct term's transform."""
        return self.x_units / self.units

    @cached_property
    def offset(self) -> Array:
        return self.term.offset / self.units

    def apply(self, x: Array) -> Array:
        return self._scaled(self.term.linear, x, self.x_units, self._inverse_units)

    def adjoint(self, y: Array) -> Array:
        return self._scaled(self.term.adjoint, y, self._inverse_units, self.x_units)

    def magnitudes(self, x: Array) -> Array:
        """|A||x|: what `apply` would give if nothing cancelled."""
        return self._scaled(self.term.magnitudes, x, self.x_units, self._inverse_units)

    def adjoint_magnitudes(self, y: Array) -> Array:
        product = np.abs if self.term.map is None else self.term.map.adjoint_magnitudes
        return self._scaled(product, y, self._inverse_units, self.x_units)

    def _scaled(self, product: Matvec, x: Array, before: Units, after: Units) -> Array:
        if self.is_diagonal:
            return product(x) * self.diagonal
        result = product(x * before)
        result *= after
        return result

    def entries(self) -> Matrix:
        return self._entries

    def triplets(self) -> Triplets:
        if self.term.map is None:
            each = np.arange(len(self.offset))
            return each, each, np.broadcast_to(self.diagonal, len(each))
        return triplets(self._entries)

    def argument(self, x: Array) -> Array:
        u = self.apply(x)
        return np.add(u, self.offset, out=u) if self._has_offset else u

    def solve(self, z: Array) -> Array:
        """The x whose argument is z, for a direct term."""
        return self.term.adjoint(z - self.offset) / self.diagonal

    def value(self, u: Array) -> float:
        return (self.term.value(u * self.point_units) + self._value_shift) / self.objective_unit

    def conjugate_value(self, y: Array) -> float:
        """Infinite too where the function has no formula for it."""
        star = replace(self.term, function=build("conjugate", function=self.term.function))
        with suppress(InvalidInput):
            return (star.value(y / self._slope_units) - self._value_shift) / self.objective_unit
        return math.inf

    def gradient(self, u: Array) -> Array:
        return self.term.gradient(u * self.units) * self._slope_units

    def tangent(self, u: Array) -> Tangent:
        """The tangent of a smooth function at u."""
        return Tangent(u, self.gradient(u), lambda: self.value(u), lambda: self.hessian(u))

    def hessian(self, u: Array) -> Curvature:
        if self.is_affine:
            return np.zeros(len(u))
        product = self.term.hessian(u * self.units)
        if self.has(Trait.ENTRYWISE):
            return product(np.ones(len(u)) * self.units) * self._slope_units
        return lambda directions: product(directions * self.units) * self._slope_units

    def hessian_diagonal(self, u: Array) -> Array:
        term = self.term
        is_constant = self.has(Trait.QUADRATIC)
        diagonal = term.curvature_at_zero if is_constant else term.hessian_diagonal(u * self.units)
        return diagonal * self.units * self._slope_units

    @cached_property
    def is_affine(self) -> bool:
        return self.has(Trait.QUADRATIC | Trait.CONVEX) and not self.term.curvature_at_zero.any()

    @property
    def has_diagonal_curvature(self) -> bool:
        return self.has(Trait.ENTRYWISE) or self.is_affine

    def prox_step(self, step: Units) -> Units:
        """A step in the units that the function takes."""
        return step * self._slope_units * self.point_units

    def prox(self, w: Array, step: Units) -> Tangent:
        """The tangent at the prox of w."""
        prox = self.term.prox(w * self.point_units, self.prox_step(step))
        z = prox.x / self.point_units
        y = w - z
        y /= step

        def value() -> float:
            return (float(prox.value()[0]) + self._value_shift) / self.objective_unit

        trusted = all(report.converged for report in prox.reports)
        return Tangent(z, y, value, lambda: self._envelope_hessian(prox, step), step, trusted)

    def _envelope_hessian(self, prox: Prox, step: Units) -> Curvature:
        """(I - the Jacobian of the prox) / step, or its upper bound if there is no Jacobian."""
        jacobian, ones = prox.derivative, np.ones(len(prox.x))
        if jacobian is None or not self.has(Trait.DERIVATIVE):
            return ones / step
        if self.has(Trait.ENTRYWISE):
            return np.maximum(1 - jacobian(ones), 0) / step

        def product(directions: Array) -> Array:
            moved = np.array([jacobian(one) for one in directions.reshape(-1, len(ones))])
            return (directions - moved.reshape(directions.shape)) / step

        return product

    @cached_property
    def point_units(self) -> Units:
        """A function that a congruence only shifts takes the scaled point as it is."""
        return 1.0 if self.has(Trait.CONGRUENT) else self.units

    @cached_property
    def _value_shift(self) -> float:
        if self.has(Trait.SET) or not self.has(Trait.CONGRUENT):
            return 0.0
        identity = np.eye(self.term.space.shape[0]).ravel()
        return self.term.value(identity * self.units) - self.term.value(identity)

    @cached_property
    def _slope_units(self) -> Units:
        return self.point_units / self.objective_unit

    @cached_property
    def _inverse_units(self) -> Units:
        return 1 / self.units

    @cached_property
    def _has_offset(self) -> bool:
        return bool(self.offset.any())

    @cached_property
    def _entries(self) -> Matrix:
        height = len(self.offset)
        assert self.term.map is not None
        matrix, rows = self.term.map.entries(), np.broadcast_to(self.units, height)
        if isinstance(matrix, np.ndarray):
            return np.asarray(matrix * self.x_units / rows[:, np.newaxis])
        columns = np.broadcast_to(self.x_units, matrix.shape[1])[matrix.indices]
        data = matrix.data * columns / np.repeat(rows, np.diff(matrix.indptr))
        return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)
