"""A point of the solver, with the loss expanded there."""

import math

from scipy.linalg import blas

from proxserve.core.arrays import Array
from proxserve.core.solvers.lasso.glm.losses import Loss
from proxserve.core.tolerances import DOT_ROUNDING


class Fitted:
    """The loss at eta. Its residual is in the units of Z, so that Z' residual is the descent."""

    def __init__(self, loss: Loss, eta: Array, shares: Array, roots: Array) -> None:
        self.eta, self._shares, self._roots = eta, shares, roots
        losses, self.difference, self.curvature = loss.at(eta)
        self.misfit = float(losses.dot(shares))
        self.residual: Array = self.difference * roots
        self.residual_norm: float = blas.dnrm2(self.residual.ravel())

    @property
    def mean_curvature(self) -> float:
        diagonal = self.curvature.diagonal
        return math.fsum(diagonal.dot(self._shares).tolist()) / len(diagonal)

    def negligible(self) -> float:
        """The loss that rounding eta would leave of a perfect fit."""
        squares = self.curvature.diagonal * (1 + self.eta * self.eta)
        return (4 * DOT_ROUNDING) ** 2 * float((squares @ self._shares).sum())

    def floor(self, l1_norm: float) -> float:
        """What rounding leaves in a correlation, given the l1 norm of the point."""
        of_eta = blas.dnrm2((self.curvature.diagonal * self.eta * self._roots).reshape(-1))
        of_point = self.mean_curvature * (1 + l1_norm)
        return float(DOT_ROUNDING * (self.residual_norm + of_eta + of_point))
