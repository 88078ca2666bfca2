"""The loss's Hessian on some coordinates, Z' W Z, and Newton's equations with it.

They are solved by Cholesky's method where the matrix is affordable, and otherwise by conjugate
gradients, as in scikit-learn's `newton-cholesky` and `newton-cg`.
"""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from proxserve.core.arrays import Array, Indices
from proxserve.core.numerics.conjugate_gradients import conjugate_gradients
from proxserve.core.numerics.linear import BLOCK_ENTRIES
from proxserve.core.run import current_run
from proxserve.core.solvers.lasso.active_set import LARGEST_GRAM
from proxserve.core.solvers.lasso.factor import DAMPING, affords_qr
from proxserve.core.solvers.lasso.glm.coordinates import Selection
from proxserve.core.solvers.lasso.glm.losses import Curvature
from proxserve.core.solvers.lasso.glm.penalties import PenaltyHessian
from proxserve.core.solvers.lasso.working_set import BRIEF_SECONDS, CALL_COST

_LEAST_ROWS_IN_A_BLOCK = 512  # so that it is still a bulk product
_LEAST_DIAGONAL = 1e-150  # for a column all of whose weights have underflowed


def _weighted_gram(selection: Selection, weights: Array) -> Array:
    """The Gram matrix of dense columns, each times the weights of its response."""
    dense, slots = selection.dense, selection.slots
    height = max(BLOCK_ENTRIES // len(slots), _LEAST_ROWS_IN_A_BLOCK)
    which = selection.responses if len(weights) > 1 else 0
    for top in range(0, dense.shape[1], height):
        block = dense[slots, top : top + height]
        block *= weights[which, top : top + height]
        if top == 0:
            gram: Array = block.dot(block.T)
        else:
            gram += block @ block.T
    return gram


class Hessian:
    def __init__(self, selection: Selection, curvature: Curvature) -> None:
        self.selection, self.curvature = selection, curvature
        self.size, self.shape = len(selection.slots), curvature.diagonal.shape

    def take(self, places: Indices) -> "Hessian":
        part = Hessian(self.selection.take(places), self.curvature)
        if self.is_formed:
            part.matrix = self.matrix.take(places, axis=0).take(places, axis=1)
        return part

    @property
    def is_formed(self) -> bool:
        return "matrix" in vars(self)

    @cached_property
    def pass_cost(self) -> float:
        """Rough nanoseconds for one product, to choose a method by."""
        return self.selection.pass_cost() + self.curvature.coupling.size * 3

    def exact_cost(self) -> float:
        """The same for forming and factoring it: infinite if there is no room or time for that."""
        if self.size > LARGEST_GRAM:
            return math.inf
        cost = self.size**3 / 40
        if self.is_formed:
            return cost
        if self.selection.is_dense:
            cost += self.size * self.shape[1] * (1 + self.size / 50)
        else:
            cost += self.size * (self.pass_cost / 2 + 2 * CALL_COST)
        return cost if cost < 1e9 * max(current_run().seconds_left(), BRIEF_SECONDS) else math.inf

    def times(self, values: Array) -> Array:
        if self.is_formed:
            return self.matrix @ values
        return self.selection.adjoint(
            self.curvature.times(self.selection.apply(values, self.shape))
        )

    @cached_property
    def diagonal(self) -> Array:
        if self.is_formed:
            return self.matrix.diagonal() + _LEAST_DIAGONAL
        return self.selection.adjoint(self.curvature.diagonal, squared=True) + _LEAST_DIAGONAL

    @cached_property
    def matrix(self) -> Array:
        selection, (diagonal, coupling) = self.selection, self.curvature
        if not selection.is_dense:
            return np.array([self.times(unit) for unit in np.eye(self.size)])
        roots = np.sqrt(diagonal)
        if len(roots) == 1:
            return _weighted_gram(selection, roots)
        size = self.size
        matrix = -_weighted_gram(selection, coupling) if coupling.size else np.zeros((size, size))
        for response in range(len(roots)):
            if len(own := (selection.responses == response).nonzero()[0]):
                weights = roots[response : response + 1]
                matrix[own[:, np.newaxis], own] = _weighted_gram(selection.take(own), weights)
        return matrix

    def square_root(self) -> tuple[Array, Array] | None:
        """Rows whose Gram matrix is this with a unit diagonal, and their entries' weights.

        None if they are too many for a QR factor.
        """
        if not affords_qr(math.prod(self.shape), self.size):
            return None
        diagonal, coupling = self.curvature
        units = np.diag(1 / np.sqrt(self.diagonal))
        images = np.array([self.selection.apply(unit, self.shape) for unit in units])
        if coupling.size:
            images -= (coupling * images).sum(axis=1, keepdims=True)
        weights = np.sqrt(coupling if coupling.size else diagonal).reshape(-1)
        return images.reshape(self.size, -1) * weights, weights

    def solve(self, added: PenaltyHessian, rhs: Array) -> Array:
        """Solve (this + added) step = rhs, with damping for dependent columns as in `factor`."""
        diagonal, radial, labels = added
        for damping in (DAMPING, math.sqrt(DAMPING), 1.0):
            matrix = self.matrix.copy()
            if radial is not None:
                matrix -= radial[:, np.newaxis] * radial * (labels[:, np.newaxis] == labels)
            matrix.flat[:: self.size + 1] += diagonal + damping * (self.diagonal + diagonal)
            _, step, failed = lapack.dposv(matrix.T, rhs, lower=True, overwrite_a=True)
            if not failed:
                break
        return np.asarray(step)

    def solve_roughly(
        self, added: PenaltyHessian, rhs: Array, tol: float, most: int
    ) -> tuple[Array, int]:
        """The same by conjugate gradients, with the number of products that they took."""
        diagonal, radial, labels = added
        damped = diagonal + DAMPING * (self.diagonal + diagonal)

        def product(values: Array) -> Array:
            image = self.times(values) + damped * values
            if radial is not None:
                image -= radial * np.bincount(labels, radial * values)[labels]
            return image

        scaling = self.diagonal + (damped if radial is None else damped - radial * radial)
        found = conjugate_gradients(product, rhs, tol=tol, max_iterations=most, diagonal=scaling)
        return found.x, found.report.iterations + 1

    def solve_somehow(
        self, added: PenaltyHessian, rhs: Array, tol: float, most: int = 500
    ) -> Array:
        """The same by Cholesky's method, unless so many conjugate gradients cost far less."""
        if self.exact_cost() < 4 * most * (self.pass_cost + CALL_COST):
            return self.solve(added, rhs)
        return self.solve_roughly(added, rhs, tol, most)[0]
