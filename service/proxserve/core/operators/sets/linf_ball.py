from proxserve.core.arrays import Array
from proxserve.core.fields import NonNegativeNumbers, Numbers, param
from proxserve.core.function import Function, build
from proxserve.core.operators.conjugates import tilted
from proxserve.core.operators.sets.box import Intervals


class LinfBall(Intervals):
    """The ball of the max norm. On a face the derivative across it is 0."""

    name = "linf_ball"
    other_names = "max_norm_ball IndBallLinf"
    formula = "max(abs(x - center)) <= radius"
    example = {"v": [3.0, -0.5, -2.0], "radius": 1.0}

    radius: NonNegativeNumbers = param("The radius.", 1.0)
    center: Numbers = param("The centre.", 0.0)

    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def conjugate(self) -> Function:
        return tilted(build("l1", weight=self.radius), self.center)
