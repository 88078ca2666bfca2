"""Array types, and the fitting of a parameter's shape to a point's."""

import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from proxserve.core.run import current_run
from proxserve.errors import InvalidInput

Shape: TypeAlias = tuple[int, ...]
Array: TypeAlias = NDArray[np.float64]
"""It holds complex128 where a function takes complex points."""
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
Matrix: TypeAlias = Array | sparse.csr_array | sparse.csc_array
"""From a request, a sparse matrix has sorted int32 indices and no duplicates."""
Entry = TypeVar("Entry", bound=np.generic)


def rows(x: Array) -> Array:
    """A batch of points of any shape, with each point flattened."""
    return x.reshape(len(x), -1)


def per_point(numbers: NDArray[Entry], like: Array) -> NDArray[Entry]:
    """One number for each point, shaped to broadcast against the batch `like`."""
    return numbers.reshape(-1, *(1,) * (like.ndim - 1))


def everywhere(holds: Mask) -> Mask:
    """For each point of a batch, whether every entry is true."""
    return np.asarray(holds.reshape(len(holds), -1).all(axis=1))


def chosen(where: Mask, x: Array, otherwise: Array) -> Array:
    """Whole points from one batch or the other."""
    return np.where(where.reshape(-1, *(1,) * (x.ndim - 1)), x, otherwise)


def all_finite(array: Array) -> bool:
    if array.size == 1 and array.dtype.char == "d":
        return math.isfinite(array.item())
    # Counting takes a third of the time of `all` on the small arrays of most requests.
    return bool(np.count_nonzero(np.isfinite(array)) == array.size)


def first_index(mask: Mask) -> tuple[int, ...]:
    """The position of the first true entry, as a path for an error."""
    return tuple(int(i) for i in np.unravel_index(np.argmax(mask), np.shape(mask)))


def broadcasts(parameter: NDArray[Entry], shape: Shape) -> bool:
    pairs = zip(reversed(parameter.shape), reversed(shape), strict=False)
    return parameter.ndim <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)


def fit(parameter: NDArray[Entry], shape: Shape, name: str) -> NDArray[Entry]:
    """The parameter in the given shape: broadcast, or a row read as a column and the reverse."""
    if parameter.shape == shape:
        return parameter
    if broadcasts(parameter, shape):
        return np.broadcast_to(parameter, shape)
    if parameter.squeeze().shape == tuple(size for size in shape if size != 1):
        return parameter.reshape(shape)
    raise InvalidInput(f"has shape {list(parameter.shape)}, which does not fit {list(shape)}", name)


def resolved_axes(axes: tuple[int, ...] | None, shape: Shape, name: str) -> tuple[int, ...]:
    """Distinct axes counted from 0, in the order given. Absent, they are all of them."""
    if axes is None:
        return tuple(range(len(shape)))
    found: list[int] = []
    for axis in axes:
        if not -len(shape) <= axis < len(shape):
            limits = f"from {-len(shape)} to {len(shape) - 1} for shape {list(shape)}"
            raise InvalidInput(f"names axis {axis}, but must be {limits}", name)
        if axis % len(shape) in found:
            raise InvalidInput(f"names axis {axis % len(shape)} twice in shape {list(shape)}", name)
        found.append(axis % len(shape))
    return tuple(found)


def as_matrix(
    matrix: Matrix, name: str, *, height: int | None = None, width: int | None = None
) -> Matrix:
    """A two-dimensional matrix of the given sizes. A flat list is one row or one column."""
    if matrix.ndim < 2:
        is_row = width == matrix.size if width is not None else height in (None, 1)
        is_column = not is_row and (width == 1 or (width is None and height == matrix.size))
        matrix = matrix.reshape((-1, 1) if is_column else (1, -1))
    for wanted, size, what in zip((height, width), matrix.shape, ("rows", "columns"), strict=True):
        if wanted is not None and size != wanted:
            raise InvalidInput(f"has {size} {what}, but the other fields need {wanted}", name)
    return matrix


def dense(matrix: Matrix) -> Array:
    """The matrix with every entry written out, if the server's limit allows."""
    if isinstance(matrix, np.ndarray):
        return matrix
    current_run().require_entries(math.prod(matrix.shape), "the matrix, once dense,")
    return np.asarray(matrix.toarray())
