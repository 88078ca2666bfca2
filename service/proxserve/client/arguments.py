"""A caller's Python values to a MessagePack body. Judging them is left to the server."""

import sys
from collections.abc import Mapping, Sequence
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import msgpack
import numpy as np

from proxserve.client.errors import error_of
from proxserve.client.results import StoredArray
from proxserve.errors import InvalidInput, Path
from proxserve.wire.forms import AnyArray, packed_fields, sparse_fields
from proxserve.wire.problems import problem

_NARROWEST_FIRST = (np.int32, np.float32, np.int64, np.float64)
_REAL_TYPES = (Real, Decimal, np.bool_)


class Body:
    """A request in plain types, and the stored arrays that it names by their JSON pointers."""

    def __init__(self, value: Any) -> None:
        self.stored: dict[str, StoredArray] = {}
        self.tree = self._plain(value, ())  # it may share the caller's arrays

    @cached_property
    def content(self) -> bytes:
        packed: bytes = msgpack.packb(self.tree, default=packed_fields)
        return packed

    def _plain(self, value: Any, path: Path) -> Any:
        """The value in the types that MessagePack has, and dense arrays that can be packed."""
        if isinstance(value, str | bytes | bool | None):
            return value
        if isinstance(value, StoredArray):
            self.stored["".join(f"/{key}" for key in (*path, "ref"))] = value
            return {"ref": value.ref}
        if _is_sparse(value):  # before Mapping, which the DOK format is too
            return self._plain(_compressed(value), path)
        if isinstance(value, Mapping):
            return {key: self._plain(value[key], (*path, key)) for key in value}
        if isinstance(value, complex) or hasattr(value, "__array__"):
            return self._array(value, path)
        if isinstance(value, _REAL_TYPES):
            return float(value)
        if isinstance(value, Sequence):
            return self._list(value, path)
        raise _refusal(f"must be a number or an array, not {type(value).__name__}", path)

    def _list(self, entries: Sequence[Any], path: Path) -> Any:
        if set(map(type, entries)) == {float}:
            return list(entries)
        children = [self._plain(entry, (*path, index)) for index, entry in enumerate(entries)]
        if not any(isinstance(child, np.ndarray) for child in children):
            return children
        if path == ("multipliers",) and all(isinstance(child, np.ndarray) for child in children):
            return children  # in a stack, one complex term would make them all complex
        try:
            stacked = np.array(children)
        except ValueError:  # arrays of several shapes
            return children
        return stacked if stacked.dtype.kind in "ifc" else np.array(children, object).tolist()

    def _array(self, value: Any, path: Path) -> Any:
        if isinstance(value, np.ma.MaskedArray) and value.mask.any():
            return self._plain(value.tolist(), path)  # with nulls, which only a bound takes
        array = np.asarray(value)
        kind = array.dtype.kind
        if kind not in "biufcOU":
            raise _refusal(f"must hold numbers, not {array.dtype.name}", path)
        if kind == "U" or (kind == "O" and not all(isinstance(x, _REAL_TYPES) for x in array.flat)):
            return self._plain(array.tolist(), path)
        if array.ndim == 0 and kind != "c":
            return bool(array) if kind == "b" else float(array)
        return _packable(array)


def as_classes(y: Any) -> Any:
    """An array of booleans as a list. Packed, they would be numbers, and so would `classes`."""
    if hasattr(y, "__array__") and not np.ma.is_masked(y):
        array = np.asarray(y)
        if array.dtype.kind in "bO" and all(isinstance(x, bool | np.bool_) for x in array.flat):
            return array.astype(bool).tolist()
    return y


def _packable(array: AnyArray) -> AnyArray:
    widest = np.complex128 if array.dtype.kind == "c" else np.float64
    exact = (dtype for dtype in _NARROWEST_FIRST if np.can_cast(array.dtype, dtype))
    return array.astype(next(exact, widest), copy=False)


def _is_sparse(value: Any) -> bool:
    """scipy is optional, and whoever has one of its matrices has imported it."""
    issparse = getattr(sys.modules.get("scipy.sparse"), "issparse", None)
    return bool(issparse and issparse(value))


def _compressed(matrix: Any) -> Any:
    if matrix.ndim != 2:
        return matrix.toarray()
    return sparse_fields(matrix if matrix.format == "csc" else matrix.tocsr())


def _refusal(cause: str, path: Path) -> Exception:
    return error_of(problem(InvalidInput(cause, *path)))
