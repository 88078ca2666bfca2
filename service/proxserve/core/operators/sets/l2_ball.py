from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask, Shape, chosen, everywhere, fit
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import NonNegative, Numbers, Point, param
from proxserve.core.function import Function, Prox, Trait, build
from proxserve.core.numerics.groups import Polar
from proxserve.core.numerics.norms import distances, norms
from proxserve.core.numerics.weighted.lengths import onto_ball
from proxserve.core.operators.base import CONVEX_SET, Set, projection, with_vector
from proxserve.core.operators.conjugates import tilted
from proxserve.core.tolerances import DOT_ROUNDING, MEMBERSHIP_TOLERANCE
from proxserve.errors import BadPoint


class Ball(Set):
    """A ball with a centre."""

    radius: NonNegative = param("The radius.", 1.0)
    center: Numbers = param("The centre: a number, or shaped like the point.", 0.0)

    @abstractmethod
    def project_offset(self, v: Array) -> Prox:
        """The projection on the ball around 0."""

    @abstractmethod
    def weighted_offset(self, v: Array, steps: Array) -> Prox:
        """The same with a step for each entry."""

    @property
    def traits(self) -> Trait:
        return with_vector(self.base_traits | Trait.EVEN | Trait.SYMMETRIC, self.center)

    def check(self, shape: Shape) -> None:
        fit(self.center, shape, "center")

    def contains(self, x: Array) -> Mask:
        # A small ball far from 0 is no larger for it, apart from the rounding of its points.
        slack = MEMBERSHIP_TOLERANCE * self.radius + norms(DOT_ROUNDING * x)
        return distances(self.project(x).x, x) <= slack

    def project(self, v: Array) -> Prox:
        return self._about_center(v, self.project_offset)

    def weighted_projection(self, v: Array, steps: Array) -> Prox:
        return self._about_center(v, lambda offset: self.weighted_offset(offset, steps))

    def _about_center(self, v: Array, project: Callable[[Array], Prox]) -> Prox:
        if not self.center.any():
            return project(v)
        if not np.can_cast(self.center.dtype, v.dtype):
            raise BadPoint("must be complex, as the centre is")
        center = fit(self.center, v.shape[1:], "center")
        offset = v - center
        nearest = project(offset)
        # Adding the centre back would round a point that has not moved.
        x = chosen(everywhere(nearest.x == offset), v, center + nearest.x)
        return projection(x, nearest.derivative)


class L2Ball(Ball):
    """The Euclidean ball. On the boundary, the derivative is the limit from outside."""

    name = "l2_ball"
    other_names = "ball clip_by_norm l2_projection EuclideanBall IndBallL2"
    formula = "norm(x - center) <= radius"
    example = {"v": [3.0, 4.0], "radius": 1.0}
    base_traits = CONVEX_SET | Trait.COMPLEX | Trait.ARRAY_STEP

    center: Point = param("The centre: a number, or shaped like the point.", 0.0)

    def project_offset(self, v: Array) -> Prox:
        polar = Polar(v)
        lengths = np.minimum(polar.lengths, self.radius)
        derivative = polar.derivative(lengths, polar.lengths < self.radius)
        return projection(polar.resized(lengths), derivative)

    def weighted_offset(self, v: Array, steps: Array) -> Prox:
        return projection(*onto_ball(v, steps, self.radius))

    def conjugate(self) -> Function:
        return tilted(build("l2", weight=self.radius), self.center)

    def add_conic(self, form: ConicForm, u: Affine) -> bool:
        offsets = u - fit(self.center, u.shape[1:], "center")
        if self.radius:
            form.second_order(Affine.of(np.full(len(u), self.radius)), offsets)
        else:  # a cone with no interior would stall the solver
            form.zero(offsets)
        return True
