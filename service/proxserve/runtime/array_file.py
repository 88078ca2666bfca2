"""The file of a stored array, format 1. Every later release must go on reading it.

A line of JSON comes first, then the raw little-endian parts: the entries in row-major order, or
the `data`, `indices` and `indptr` of a CSR matrix. Each piece is padded to 64 bytes, so that the
parts can be mapped into memory in place.
"""

import json
import math
import mmap
from typing import Any

import numpy as np
from scipy import sparse

from proxserve.errors import InvalidInput
from proxserve.wire.forms import DTYPES, AnyArray, dense_numbers

FORMAT = 1
_ALIGNMENT = 64


def canonical(array: Any) -> Any:
    """The one form of an array's content, in which it is stored: float64 or complex128, and CSR."""
    if sparse.issparse(array):
        array = array.tocsr()
        if not array.data.all():
            array = array.copy()
            array.eliminate_zeros()
        entries = array.data
    else:
        entries = dense_numbers(array, ())
        if entries.dtype.kind in "iu" and ((entries > 2**53) | (entries < -(2**53))).any():
            raise InvalidInput("has integers beyond 2^53, which float64 would round")
        dtype = DTYPES["complex128" if entries.dtype.kind == "c" else "float64"]
        array = entries = np.asarray(entries, dtype, order="C")
    if np.isnan(entries).any():
        raise InvalidInput("must hold numbers, not NaN")
    return array


def pieces(array: Any) -> list[Any]:
    """The buffers that make up the file of a canonical array."""
    header = {"proxserve": FORMAT, "dtype": array.dtype.name, "shape": array.shape}
    parts = [array]
    if sparse.issparse(array):
        header["stored"] = int(array.nnz)
        indices = (
            part.astype(DTYPES["int32"], copy=False) for part in (array.indices, array.indptr)
        )
        parts = [array.data, *indices]
    buffers: list[Any] = [json.dumps(header).encode() + b"\n"]
    buffers += [np.ascontiguousarray(part).reshape(-1).view(np.uint8) for part in parts]
    return [piece for buffer in buffers for piece in (buffer, bytes(-len(buffer) % _ALIGNMENT))]


def mapped_array(file: mmap.mmap | bytes | bytearray) -> Any:
    """The read-only array in a file whose content has been checked against its name."""
    offset = file.find(b"\n") + 1
    header = json.loads(file[:offset])
    if header["proxserve"] != FORMAT:
        raise InvalidInput("was stored by a later release, in a format that this one cannot read")

    def part(dtype: str, count: int) -> AnyArray:
        nonlocal offset
        offset += -offset % _ALIGNMENT
        array = np.frombuffer(file, DTYPES[dtype], count, offset)
        offset += array.nbytes
        return array

    shape = tuple(header["shape"])
    if "stored" not in header:
        return part(header["dtype"], math.prod(shape)).reshape(shape)
    stored = header["stored"]
    parts = (part(header["dtype"], stored), part("int32", stored), part("int32", shape[0] + 1))
    return sparse.csr_array(parts, shape=shape)
