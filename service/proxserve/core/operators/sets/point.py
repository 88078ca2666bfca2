from proxserve.core.arrays import Array
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Function, build
from proxserve.core.operators.sets.box import Intervals


class SinglePoint(Intervals):
    """One point. As a term of a sum, it states an equality."""

    name = "point"
    other_names = "singleton IndZero"
    formula = "x = p"
    example = {"v": [3.0, -1.0], "p": [1.0, 2.0]}

    p: Numbers = param("The point.", 0.0)

    def bounds(self) -> tuple[Array, Array]:
        return self.p, self.p

    def conjugate(self) -> Function:
        return build("linear", a=self.p)
