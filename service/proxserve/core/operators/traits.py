"""The groups of traits that families of operators share."""

from proxserve.core.arrays import Array
from proxserve.core.function import Trait

DIRECT = Trait.EXACT | Trait.LIGHT
DIRECT_CONVEX = DIRECT | Trait.CONVEX | Trait.DERIVATIVE
CONVEX_SET = DIRECT_CONVEX | Trait.SET


def is_uniform(parameter: Array) -> bool:
    """Whether it is the same at every entry, and so keeps a function SYMMETRIC."""
    first = parameter.item(0)
    return parameter.size == 1 or bool(first == parameter.item(-1) and (parameter == first).all())
