from abc import abstractmethod

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask, Shape, everywhere
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Lower, Upper, param
from proxserve.core.function import Prox, Trait
from proxserve.core.geometry import Bregman
from proxserve.core.numerics.bounds import is_conic, require_box
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.base import Set, bregman_projection, projection
from proxserve.core.operators.conjugates import interval_support
from proxserve.core.operators.entrywise.base import CONVEX, Broadcasting


class Intervals(Broadcasting, Set):
    """Each entry lies between two bounds."""

    base_traits = CONVEX | Trait.SET

    @abstractmethod
    def bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bound, which may be infinite."""

    @property
    def traits(self) -> Trait:
        lower, upper = self.bounds()
        # The first entries mostly settle it, which spares passes over long bounds.
        parts = (lower.flat[:1], upper.flat[:1]), (lower, upper)
        traits = super().traits
        if all(is_conic(*ends) for ends in parts):
            traits |= Trait.CONE
        return traits | Trait.EVEN if all((low == -high).all() for low, high in parts) else traits

    def contains(self, x: Array) -> Mask:
        lower, upper = self.bounds()
        return everywhere((lower <= x) & (x <= upper))

    def project(self, v: Array) -> Prox:
        lower, upper = self.bounds()
        return projection(v.clip(lower, upper), lambda d: np.where((lower < v) & (v < upper), d, 0))

    def bregman_prox(self, problem: Bregman) -> Prox:
        lower, upper = self.bounds()
        if upper.min() < 0 or (upper.min() == 0 and not problem.geometry.allows_zero):
            raise problem.geometry.missed()
        x = np.maximum(problem.free_point(upper), lower)
        is_free = (lower < x) & (x < upper)
        return bregman_projection(problem, x, lambda moves: np.where(is_free, moves, 0))

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        form.between(u, *self.bounds())
        return True


class Box(Intervals):
    """Each entry between its bounds. On a bound the derivative is 0."""

    name = "box"
    other_names = "clip clamp bounds interval hypercube"
    formula = "lower <= x <= upper"
    example = {"v": [-1.0, 0.5, 9.0], "lower": 0.0, "upper": 2.0}

    lower: Lower = param('The lower bound: null or "-inf" for none.', None)
    upper: Upper = param('The upper bound: null or "inf" for none.', None)

    def bounds(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    def check(self, shape: Shape) -> None:
        super().check(shape)
        require_box(*np.broadcast_arrays(self.lower, self.upper))

    def conjugate_value(self, y: Array) -> Array:
        return sums(interval_support(y, self.lower, self.upper))
