"""The arrays that are written as objects: packed, complex and sparse."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from proxserve.errors import InvalidInput, Path, quoted
from proxserve.wire.limits import Tally

AnyArray = NDArray[Any]
Fields = Mapping[str, Any]

DTYPES = {
    name: np.dtype("<" + np.dtype(name).str[1:])
    for name in ("float64", "float32", "int32", "int64", "complex128")
}
_NAMES = {dtype: name for name, dtype in DTYPES.items()}
_SPARSE_INDICES = {
    "csr": ("indices", "indptr"),
    "csc": ("indices", "indptr"),
    "coo": ("row", "col"),
}


def require_keys(fields: Fields, keys: tuple[str, ...], path: Path) -> None:
    form = f"an array given as {', '.join(keys)}"
    for key in fields:
        if key not in keys:
            raise InvalidInput(f"is not a field of {form}", *path, key)
    for key in keys:
        if key not in fields:
            raise InvalidInput(f"is required in {form}", *path, key)


def unboxed_text(fields: Fields, key: str) -> Any:
    """R writes text as a list of one."""
    value = fields[key]
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _choice(fields: Fields, key: str, choices: Mapping[str, Any], path: Path) -> str:
    choice = unboxed_text(fields, key)
    if not isinstance(choice, str) or choice not in choices:
        given = f", not {quoted(choice)}" if isinstance(choice, str) else ""
        raise InvalidInput(f"must be one of {', '.join(choices)}{given}", *path, key)
    return choice


def dense_numbers(value: Any, path: Path) -> AnyArray:
    """A decoded value that has to be a number or a dense array with no nulls."""
    if isinstance(value, np.ma.MaskedArray):
        where = map(int, np.argwhere(value.mask)[0])
        raise InvalidInput("must be a number, not null", *path, *where)
    if isinstance(value, np.ndarray):
        return value
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InvalidInput("must be a number or a dense array of numbers", *path)
    return np.array(float(value))


def _flat(fields: Fields, key: str, path: Path) -> AnyArray:
    array = dense_numbers(fields[key], (*path, key))
    if array.size and array.size != max(array.shape, default=1):
        raise InvalidInput("must be a flat list", *path, key)
    return array.reshape(-1)


def _whole_numbers(fields: Fields, key: str, stop: int, path: Path) -> AnyArray:
    """A flat list of whole numbers in [0, stop), as int32."""
    numbers = _flat(fields, key, path)
    if numbers.dtype.kind == "c":
        raise InvalidInput("must be real", *path, key)
    right = (numbers >= 0) & (numbers < stop)
    if numbers.dtype.kind == "f":
        right &= numbers == np.floor(numbers)
    if not right.all():
        cause = f"must be a whole number from 0 to {stop - 1}"
        raise InvalidInput(cause, *path, key, int(np.argmin(right)))
    return numbers.astype(np.int32, copy=False)


def _shape(fields: Fields, tally: Tally, path: Path) -> tuple[int, ...]:
    sizes = _flat(fields, "shape", path)
    tally.check_depth(len(sizes), (*path, "shape"))
    shape = []
    for index, size in enumerate(sizes.tolist()):
        if isinstance(size, complex) or size < 0 or size % 1:
            raise InvalidInput("must be a whole number, at least 0", *path, "shape", index)
        shape.append(int(size))
    return tuple(shape)


def read_packed(fields: Fields, tally: Tally, path: Path) -> AnyArray:
    require_keys(fields, ("dtype", "shape", "data"), path)
    dtype = DTYPES[_choice(fields, "dtype", DTYPES, path)]
    shape = _shape(fields, tally, path)
    # Sizes beside a zero count too, since numpy refuses a shape whose product overflows.
    tally.add_entries(math.prod(size or 1 for size in shape), (*path, "shape"))
    data = _bytes(unboxed_text(fields, "data"), (*path, "data"))
    if len(data) != (needed := math.prod(shape) * dtype.itemsize):
        cause = f"has {len(data)} bytes, but {dtype.name} of shape {list(shape)} takes {needed}"
        raise InvalidInput(cause, *path, "data")
    return np.frombuffer(data, dtype).reshape(shape)


def _bytes(data: Any, path: Path) -> bytes:
    if isinstance(data, bytes):
        return data
    if not isinstance(data, str):
        raise InvalidInput("must be base64 text in JSON, or bytes in MessagePack", *path)
    try:
        # Many encoders break base64 into lines.
        return base64.b64decode("".join(data.split()), validate=True)
    except ValueError:
        raise InvalidInput("is not base64 with the standard alphabet and padding", *path) from None


def read_complex(fields: Fields, tally: Tally, path: Path) -> AnyArray:
    require_keys(fields, ("real", "imag"), path)
    real, imag = (dense_numbers(fields[key], (*path, key)) for key in ("real", "imag"))
    if "c" in (real.dtype.kind, imag.dtype.kind):
        raise InvalidInput("must have real numbers in real and imag", *path)
    if real.shape != imag.shape:
        cause = f"has shape {list(imag.shape)}, but real has {list(real.shape)}"
        raise InvalidInput(cause, *path, "imag")
    array = real.astype(np.complex128)
    array.imag = imag
    return array


def read_sparse(fields: Fields, tally: Tally, path: Path) -> Any:
    """A csr or csc array with sorted int32 indices and no duplicates."""
    from scipy import sparse  # the client shares this module, and may not have scipy

    layout = _choice(fields, "format", _SPARSE_INDICES, path)
    require_keys(fields, ("format", "shape", "data", *_SPARSE_INDICES[layout]), path)
    shape = _shape(fields, tally, path)
    if len(shape) != 2:
        raise InvalidInput("must have two sizes, rows and columns", *path, "shape")
    tally.add_entries(sum(shape), (*path, "shape"))
    data = _flat(fields, "data", path)
    data = data.astype(np.complex128 if data.dtype.kind == "c" else np.float64, copy=False)

    def indices(key: str, stop: int) -> AnyArray:
        found = _whole_numbers(fields, key, stop, path)
        if len(found) != len(data):
            raise InvalidInput(f"has {len(found)} entries, data has {len(data)}", *path, key)
        return found

    if layout == "coo":
        places = (indices("row", shape[0]), indices("col", shape[1]))
        return sparse.coo_array((data, places), shape=shape).tocsr()
    lines, length = shape if layout == "csr" else shape[::-1]
    parts = (data, indices("indices", length), _pointers(fields, lines, len(data), path))
    matrix = (sparse.csr_array if layout == "csr" else sparse.csc_array)(parts, shape=shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # scipy sorts in place, and the buffers may be read-only
        matrix.sum_duplicates()
    return matrix


def _pointers(fields: Fields, lines: int, stored: int, path: Path) -> AnyArray:
    pointers = _whole_numbers(fields, "indptr", stored + 1, path)
    if len(pointers) != lines + 1:
        cause = f"has {len(pointers)} entries, but this shape needs {lines + 1}"
    elif pointers[0] != 0 or pointers[-1] != stored:
        cause = f"must run from 0 to {stored}, the length of data"
    elif (np.diff(pointers) < 0).any():
        cause = "must not decrease"
    else:
        return pointers
    raise InvalidInput(cause, *path, "indptr")


def packed_fields(array: AnyArray) -> dict[str, Any]:
    """The packed form, whose `data` shares the array's memory where it can."""
    name = _NAMES.get(array.dtype) or array.dtype.name  # which numpy works out in Python
    flat = np.ascontiguousarray(array, DTYPES[name]).reshape(-1)
    return {"dtype": name, "shape": array.shape, "data": flat.view(np.uint8).data}


def sparse_fields(matrix: Any) -> dict[str, Any]:
    """The sparse form of a csr or csc matrix."""
    return {
        "format": matrix.format,
        "shape": matrix.shape,
        "data": matrix.data,
        "indices": matrix.indices,
        "indptr": matrix.indptr,
    }
