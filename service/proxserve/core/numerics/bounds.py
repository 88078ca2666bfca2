"""Lower and upper bounds on the entries of a point."""

import numpy as np

from proxserve.core.arrays import Array, first_index
from proxserve.errors import EmptySet


def require_box(lower: Array, upper: Array) -> None:
    """Raise unless some point lies between bounds of one shape, naming the first entry at fault."""
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if np.count_nonzero(crossed):
        index = first_index(crossed)
        where = f" at index {', '.join(map(str, index))}" if index else ""
        ends = f"lower = {lower[index]:g} and upper = {upper[index]:g}"
        raise EmptySet(f"no number lies between {ends}{where}", "lower")


def is_conic(*bounds: Array) -> bool:
    """Whether scaling keeps these bounds: each entry is zero or infinite."""
    return all(np.count_nonzero(bound) == np.count_nonzero(np.isinf(bound)) for bound in bounds)
