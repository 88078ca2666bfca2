"""A convex function as a conic program, which an interior-point method can take:

    f(u) = the least w'Pw / 2 + q.w + a constant, over w = (u, more), with A w + c in the cones

The cones are Clarabel's.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import clarabel
import numpy as np

from proxserve.core.affine import (
    Affine,
    Operand,
    Triplets,
    concatenate,
    joined,
    spread,
    stack,
    triplets,
)
from proxserve.core.arrays import Array, Indices, Mask, Matrix, Shape
from proxserve.core.run import current_run

# The solver factorises a dense block for each semidefinite cone. This allows one of side 110, whose
# block takes 300 MB.
_MOST_DENSE_ENTRIES = 4e7
# Squaring k terms fills k^2 places of P. Naming their sum fills 2k + 3 of the solver's system.
_MOST_SQUARED_TERMS = 3


class _Products(NamedTuple):
    """The sum of factors * u[left] * u[right] / 2, for a flattened u. It is symmetric."""

    u: Affine
    left: Indices
    right: Indices
    factors: Array

    def hessian(self) -> Triplets:
        first = self.u.take(self.left) * self.factors
        second = self.u.take(self.right[first.rows])
        return first.columns[second.rows], second.columns, first.values[second.rows] * second.values

    def slope(self) -> Affine:
        return self.u.take(self.left) * (self.factors * self.u.constant.ravel()[self.right])


class ConicForm:
    """Declare the objective and the constraints first, and then read the arrays."""

    def __init__(self, size: int, most_dense_entries: float = _MOST_DENSE_ENTRIES) -> None:
        self.size = size
        """The number of variables. Those that it starts with are the flattened argument."""
        self.dense_entries = 0
        """The sum, over the semidefinite cones, of the squared number of rows."""
        self._most_dense_entries = min(most_dense_entries, current_run().max_entries)
        self._costs: list[Affine] = []
        self._products: list[_Products] = []
        self._zero: list[Affine] = []
        self._nonnegative: list[Affine] = []
        self._curved: list[Affine] = []
        self._curved_cones: list[Any] = []
        self._curved_sizes: list[int] = []

    def variables(self, shape: Shape, *, is_complex: bool = False) -> Affine:
        new = _variables(self.size, shape, is_complex)
        self.size += len(new.columns)
        return new

    def named(self, u: Affine) -> Affine:
        """u with few terms in each entry, for an expression that is squared or repeated."""
        if u.is_plain or np.bincount(u.rows).max(initial=0) <= _MOST_SQUARED_TERMS:
            return u
        name = self.variables(u.shape, is_complex=u.is_complex)
        self.zero(u - name)
        return name

    def minimize(self, cost: Operand) -> None:
        """Add the sum of the entries to the objective."""
        self._costs.append(Affine.of(cost))

    def minimize_squares(self, u: Affine, weight: Array | float) -> None:
        """Add the sum of weight abs(u)^2 / 2."""
        each = np.arange(u.size)
        for part in (u.real, u.imag) if u.is_complex else (u,):
            self._products.append(_Products(self.named(part), each, each, spread(weight, u.shape)))

    def minimize_quadratic(self, u: Affine, matrix: Matrix, weight: float) -> None:
        """Add weight x'Mx / 2 for each flattened point x of a batch."""
        if isinstance(matrix, np.ndarray):
            left, right, values = triplets(matrix + matrix.T)
        else:
            left, right, values = triplets(matrix)
            left, right, values = joined([(left, right, values), (right, left, values)])
        starts = np.arange(0, u.size, matrix.shape[0])[:, np.newaxis]
        factors = spread(weight / 2 * values, (len(u), len(values)))
        left, right = (starts + left).ravel(), (starts + right).ravel()
        self._products.append(_Products(self.named(u), left, right, factors))

    def zero(self, u: Affine) -> None:
        self._zero += (u.real, u.imag) if u.is_complex else (u,)

    def nonnegative(self, u: Affine) -> None:
        self._nonnegative.append(u)

    def between(self, u: Affine, lower: Array | float, upper: Array | float) -> None:
        """An infinite bound takes no row, and equal bounds take one."""
        low, high, u = spread(lower, u.shape), spread(upper, u.shape), u.reshape(-1)

        def gaps(bound: Array, where: Mask) -> list[Affine]:
            kept = where.nonzero()[0]
            if len(kept) == u.size:
                return [u - bound]
            return [u.take(kept) - bound[kept]] if len(kept) else []

        differ = low != high
        self._zero += gaps(low, ~differ)
        self._nonnegative += gaps(low, differ & (low > -np.inf))
        self._nonnegative += [-gap for gap in gaps(high, differ & (high < np.inf))]

    def _add_cones(self, rows: Affine, cones: list[Any], sizes: list[int]) -> None:
        self._curved.append(rows)
        self._curved_cones += cones
        self._curved_sizes += sizes

    def second_order(self, bounds: Affine, u: Affine, labels: Indices | None = None) -> None:
        """Each bound is at least the norm of a group of u's entries.

        A label is the place of an entry's bound. By default the groups are equal runs.
        """
        each = np.arange(bounds.size)
        if labels is None:
            labels = each.repeat(u.size // max(bounds.size, 1))
        parts = (u.real, u.imag) if u.is_complex else (u,)
        owners = np.concatenate([each, *[labels.ravel()] * len(parts)])
        sizes = np.bincount(owners).tolist()
        cones = {size: clarabel.SecondOrderConeT(size) for size in set(sizes)}
        rows = concatenate([bounds, *parts]).take(owners.argsort(kind="stable"))
        self._add_cones(rows, [cones[size] for size in sizes], sizes)

    def rotated(self, x: Affine, y: Operand, u: Affine) -> None:
        """2 x y >= norm(u)^2 for each row of u, with x and y as columns, and both at least 0."""
        mean, spare = math.sqrt(0.5) * (x + y), math.sqrt(0.5) * (x - y)
        each = np.arange(mean.size)
        labels = np.concatenate([each, each.repeat(u.shape[1])])
        self.second_order(mean, concatenate([spare, u]), labels)

    def exponential(self, x: Operand, y: Operand, z: Operand) -> None:
        """y exp(x / y) <= z, entry by entry."""
        rows = stack(x, y, z)
        count = rows.size // 3
        self._add_cones(rows, [clarabel.ExponentialConeT()] * count, [3] * count)

    def power(self, x: Operand, y: Operand, z: Operand, alpha: Array | float) -> None:
        """x^alpha y^(1 - alpha) >= abs(z), entry by entry, for 0 < alpha < 1."""
        rows = stack(x, y, z)
        alphas = spread(alpha, rows.shape[:-1]).tolist()
        cones = {each: clarabel.PowerConeT(each) for each in set(alphas)}
        self._add_cones(rows, [cones[each] for each in alphas], [3] * len(alphas))

    def has_room(self, count: int, side: int) -> bool:
        """Whether it can take so many more semidefinite cones. Ask before building their rows."""
        return (
            self.dense_entries + count * (side * (side + 1) // 2) ** 2 <= self._most_dense_entries
        )

    def semidefinite(self, matrices: Affine) -> None:
        """Each symmetric matrix of a batch, of which only the lower triangle is read."""
        count, side = matrices.shape[:2]
        i, j = np.tril_indices(side)
        rows = matrices[:, i, j] * np.where(i == j, 1.0, math.sqrt(2))
        # Taking the real part drops the zeros that a product with a mask has left.
        self._add_cones(rows.real, [clarabel.PSDTriangleConeT(side)] * count, [len(i)] * count)
        self.dense_entries += count * len(i) ** 2

    def maximum(self, first: Affine, *others: Operand) -> Affine:
        """New variables that are at least each operand, and so their maximum once minimised."""
        bound = self.variables(first.shape)
        self._nonnegative += [bound - operand for operand in (first, *others)]
        return bound

    def magnitudes(self, u: Affine) -> Affine:
        """New variables that are at least abs(u)."""
        return self.norms(u, u.shape) if u.is_complex else self.maximum(u, -u)

    def norms(self, u: Affine, shape: Shape, labels: Indices | None = None) -> Affine:
        """New variables that are at least the norms of groups, as in `second_order`."""
        bounds = self.variables(shape)
        self.second_order(bounds, u, labels)
        return bounds

    def at_most(self, bound: Affine, declare: Callable[[], bool]) -> bool:
        """Hold what `declare` minimises below a bound instead, unless it has a quadratic form."""
        outer, self._costs, self._products = (self._costs, self._products), [], []
        if not declare() or any(each.left is not each.right for each in self._products):
            return False
        slack = (bound - concatenate(self._costs).sum(0)).reshape(1, 1)
        roots = [each.u.reshape(-1) * np.sqrt(each.factors) for each in self._products]
        if roots:
            self.rotated(slack, 1.0, concatenate(roots).reshape(1, -1))
        else:
            self.nonnegative(slack)
        self._costs, self._products = outer
        return True

    def cone_over(self, other: "ConicForm", w: Affine, scale: Affine) -> bool:
        """Each row of w over its scale, a column, meets the constraints of another form.

        At a scale of 0 it is a direction that they allow without end. False if there is no room.
        """
        self.dense_entries += len(w) * other.dense_entries
        if self.dense_entries > self._most_dense_entries:
            return False

        def copies(pieces: list[Affine]) -> Affine:
            each = concatenate(pieces)
            terms = w[:, each.columns] * each.values
            labels = np.arange(len(w))[:, np.newaxis] * each.size + each.rows
            return terms.totals(labels, (len(w), each.size)) + scale * each.constant

        self._zero.append(copies(other._zero))
        self._nonnegative += [scale, copies(other._nonnegative)]
        cones, sizes = other._curved_cones * len(w), other._curved_sizes * len(w)
        self._add_cones(copies(other._curved), cones, sizes)
        return True

    @cached_property
    def quadratic(self) -> Triplets:
        """P, with both of its triangles."""
        return joined([products.hessian() for products in self._products])

    @cached_property
    def linear(self) -> Array:
        """q."""
        slopes = [products.slope() for products in self._products if products.u.constant.any()]
        q = np.zeros(self.size)
        for cost in self._costs + slopes:
            np.add.at(q, cost.columns, cost.values)
        return q

    @cached_property
    def _rows(self) -> Affine:
        return concatenate(self._zero + self._nonnegative + self._curved)

    @property
    def constraints(self) -> Triplets:
        """A."""
        return self._rows.rows, self._rows.columns, self._rows.values

    @property
    def constant(self) -> Array:
        """c."""
        return self._rows.constant

    @property
    def cones(self) -> list[Any]:
        """In the order of the rows: a zero cone, a non-negative one, and then the others."""
        runs = (clarabel.ZeroConeT, self._zero), (clarabel.NonnegativeConeT, self._nonnegative)
        counted = [(cone, sum(rows.size for rows in run)) for cone, run in runs]
        return [cone(count) for cone, count in counted if count] + self._curved_cones

    @property
    def block_of_row(self) -> Indices:
        """Labels that count up from 0. Rows with one label must share one scale factor."""
        sizes = np.array(self._curved_sizes, dtype=np.intp)
        flat = self._rows.size - sum(self._curved_sizes)
        return np.concatenate([np.arange(flat), np.arange(flat, flat + len(sizes)).repeat(sizes)])


def _variables(start: int, shape: Shape, is_complex: bool) -> Affine:
    if not is_complex:
        return Affine.variables(start, shape)
    return Affine.variables(start, (*shape, 2)).paired().reshape(*shape)


class Restatable(Protocol):
    def restate_in(self, form: ConicForm, u: Affine) -> bool: ...


def conic_form(function: Restatable, shape: Shape, is_complex: bool = False) -> ConicForm | None:
    """The form of a function of points of a shape that it has checked, if it has one.

    The real and the imaginary part of each complex entry are two variables in a row.
    """
    u = _variables(0, (1, *shape), is_complex)
    form = ConicForm(len(u.columns))
    return form if function.restate_in(form, u) else None
