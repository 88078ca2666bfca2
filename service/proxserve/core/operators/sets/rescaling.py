"""A weighted projection is a plain one on the same kind of set, in the units x / sqrt(steps).

That keeps its accuracy only with a method that is accurate entry by entry, in any units.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from proxserve.core.arrays import Array, Matrix
from proxserve.core.function import Function, Prox
from proxserve.core.operators.steps import concatenated, in_units, refusing, without_warm_start


def with_columns_times(matrix: Matrix, units: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * units.ravel()
    by_rows = matrix.tocsr()
    entries = by_rows.data * units.ravel()[by_rows.indices]
    return sparse.csr_array((entries, by_rows.indices, by_rows.indptr), by_rows.shape)


def bounds_in(units: Array, lower: Array, upper: Array) -> dict[str, Array]:
    """A bound may overflow away from 0, as where a caller has written 1e308 for none."""
    _ = np.maximum(lower, 0.0) / units, np.minimum(upper, 0.0) / units
    with np.errstate(over="ignore"):
        return {"lower": lower / units, "upper": upper / units}


def by_rescaling(
    rescaled: Callable[[Array], Function], v: Array, steps: Array, *bounds: Array
) -> Prox:
    """`rescaled(units)` is the set of x / units. The set's lower and upper bounds hold exactly."""
    if (steps == steps[0]).all():
        return _projected(rescaled, v, steps[0], bounds)

    def cold(units: Array) -> Function:
        return without_warm_start(rescaled(units))

    pairs = zip(v[:, np.newaxis], steps, strict=True)
    return concatenated([_projected(cold, point, own, bounds) for point, own in pairs])


def _projected(
    rescaled: Callable[[Array], Function], v: Array, steps: Array, bounds: tuple[Array, ...]
) -> Prox:
    units = np.sqrt(steps)
    u = in_units(v, units[np.newaxis])
    with refusing(under="raise", over="raise"):
        other = rescaled(units)
    prox = other.prox(u, 1.0)
    x, jacobian = np.where(prox.x == u, v, prox.x * units), prox.derivative
    for bound in bounds:
        x = np.where(prox.x == bound / units, bound, x)
    derivative = jacobian and (lambda d: units * jacobian(d / units))
    return replace(prox, x=x.clip(*bounds) if bounds else x, derivative=derivative)
