"""A weighted projection is a plain one on the same kind of set, in the units x / sqrt(steps).

That keeps its accuracy only with a method that is accurate entry by entry, in any units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.function import Function, Prox
from proxserve.core.operators.steps import concatenated, refusing, without_warm_start


def with_columns_times(matrix: Matrix, units: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * units.ravel()
    by_rows = matrix.tocsr()
    entries = by_rows.data * units.ravel()[by_rows.indices]
    return sparse.csr_array((entries, by_rows.indices, by_rows.indptr), by_rows.shape)


def by_rescaling(
    rescaled: Callable[[Array], Function], v: Array, steps: Array, *bounds: Array
) -> Prox:
    """`rescaled(units)` is the set of x / units. The set's lower and upper bounds hold exactly."""
    if (steps == steps[0]).all():
        return _in_units(rescaled, v, steps[0], bounds)

    def cold(units: Array) -> Function:
        return without_warm_start(rescaled(units))

    pairs = zip(v[:, np.newaxis], steps, strict=True)
    return concatenated([_in_units(cold, point, own, bounds) for point, own in pairs])


def _in_units(
    rescaled: Callable[[Array], Function], v: Array, steps: Array, bounds: tuple[Array, ...]
) -> Prox:
    with refusing(under="raise"):  # a bound that overflows was out of reach
        units = np.sqrt(steps) / np.sqrt(steps.max())
        other = rescaled(units)
    with refusing(over="raise"):
        u = v / units
    prox = other.prox(u, 1.0)
    x, jacobian = np.where(prox.x == u, v, prox.x * units), prox.derivative
    for bound in bounds:
        x = np.where(prox.x == bound / units, bound, x)
    derivative = jacobian and (lambda d: units * jacobian(d / units))
    return replace(prox, x=x.clip(*bounds) if bounds else x, derivative=derivative)
