from proxserve.core.fields import Number, param
from proxserve.core.operators.sets.slab import Between


class Hyperplane(Between):
    """The points that meet one linear equation."""

    name = "hyperplane"
    other_names = "linear_equality"
    formula = "a.x = b"
    example = {"v": [2.0, 3.0], "a": [1.0, 1.0], "b": 1.0}

    b: Number = param("The value of a.x.")

    @property
    def interval(self) -> tuple[float, float]:
        return self.b, self.b
