from proxserve.core.function import Trait
from proxserve.core.operators.rules.envelope import Smoothed


class SquaredDistance(Smoothed):
    """Half the squared distance to a set."""

    name = "squared_distance"
    other_names = "SqrDistL2"
    formula = "distance(x, g)^2 / 2"
    example = {"v": [3.0, 4.0], "function": {"operator": "l2_ball"}}
    hypothesis = Trait.SET
