"""Extended precision, for formulas whose products may leave the range of float64."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from proxserve.core.arrays import Array

Result = TypeVar("Result")


def extended(array: Array) -> Array:
    """In `np.longdouble`, whose exponent reaches 4932 on Linux."""
    return np.asarray(array, dtype=np.clongdouble if array.dtype.kind == "c" else np.longdouble)


def rounded(array: Array) -> Array:
    return np.asarray(array, dtype=np.complex128 if array.dtype.kind == "c" else np.float64)


def in_range(formula: Callable[..., Result], *arrays: Array) -> Result:
    """The formula in float64, and again in extended precision if any of its steps leaves that."""
    try:
        with np.errstate(over="raise", under="raise"):
            return formula(*arrays)
    except FloatingPointError:
        return formula(*map(extended, arrays))
