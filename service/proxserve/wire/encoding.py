"""Trees of arrays to JSON, MessagePack or .npy."""

import io
import math
from typing import Any

import msgpack
import numpy as np
import orjson
from scipy import sparse

from proxserve.errors import InvalidInput, Overflow
from proxserve.wire.forms import AnyArray, packed_fields, sparse_fields
from proxserve.wire.media import MSGPACK, NDJSON, NPY

_NUMPY_TYPES = (np.ndarray, np.generic)
_PLAIN_TYPES = (str, int, type(None))


def encode(tree: Any, media_type: str) -> bytes:
    if media_type == MSGPACK:
        packed: bytes = msgpack.packb(prepared(tree, packing=True))
        return packed
    if media_type == NPY:
        return _encode_npy(tree)
    line_end = orjson.OPT_APPEND_NEWLINE if media_type == NDJSON else 0
    return orjson.dumps(prepared(tree, packing=False), option=orjson.OPT_SERIALIZE_NUMPY | line_end)


def prepared(node: Any, packing: bool) -> Any:
    """The tree in the types that the encoder writes faithfully: orjson turns infinity to null."""
    if isinstance(node, float):
        return float(node) if math.isfinite(node) else _infinity(node)
    if isinstance(node, dict):
        return {key: prepared(child, packing) for key, child in node.items()}
    if isinstance(node, _NUMPY_TYPES):
        return _prepared_array(np.asarray(node), packing)
    if isinstance(node, _PLAIN_TYPES):
        return node
    if sparse.issparse(node):
        return prepared(sparse_fields(node), packing)
    return [prepared(child, packing) for child in node]


def _prepared_array(array: AnyArray, packing: bool) -> Any:
    if array.dtype.kind == "c" and not packing:
        return prepared({"real": array.real, "imag": array.imag}, packing)
    if array.dtype.kind == "b" or (array.ndim == 0 and array.dtype.kind != "c"):
        return prepared(array.tolist(), packing)
    finite = np.count_nonzero(np.isfinite(array)) == array.size
    if not finite and np.isnan(array).any():
        raise _undefined()
    if packing:
        return packed_fields(array)
    return np.ascontiguousarray(array) if finite else prepared(array.tolist(), packing)


def _infinity(number: float) -> str:
    if math.isnan(number):
        raise _undefined()
    return "inf" if number > 0 else "-inf"


def _undefined() -> Overflow:
    return Overflow("part of the answer does not fit in float64; rescale the problem")


def _encode_npy(array: Any) -> bytes:
    if sparse.issparse(array):
        raise InvalidInput("a .npy file cannot hold a sparse array; accept JSON or MessagePack")
    file = io.BytesIO()
    np.save(file, array, allow_pickle=False)
    return file.getvalue()
