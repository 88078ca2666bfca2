"""A reply's bytes to records and writable arrays, alike from MessagePack and from JSON.

Unlike the server's reader, it refuses nothing: a later server may add fields of any form.
"""

import math
import re
from typing import Any

import httpx
import msgpack
import numpy as np

from proxserve.client.errors import ProxserveError, error_of
from proxserve.client.results import NESTED_RECORDS, Record
from proxserve.wire.forms import DTYPES
from proxserve.wire.media import JSON, MSGPACK, NDJSON, PROBLEM

try:
    from orjson import loads
except ImportError:  # proxserve-client does without it
    from json import loads  # type: ignore[assignment]

_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_PARSERS = {MSGPACK: msgpack.unpackb} | dict.fromkeys((JSON, NDJSON, PROBLEM), loads)
# What a status means when a proxy sends it, with no problem document.
_PROXY_CODES = {
    401: "unauthorized",
    403: "unauthorized",
    413: "too_large",
    429: "overloaded",
    502: "connection_failed",
    503: "overloaded",
    504: "timeout",
}
_EXCERPT_BYTES = 2000
_EXCERPT_LETTERS = 200


def media_type(response: httpx.Response) -> str:
    content_type: str = response.headers.get("content-type", "")
    return content_type.partition(";")[0].strip().lower()


def parsed(response: httpx.Response, body: bytes | bytearray, via: str) -> dict[str, Any]:
    """The object in a body, or in one line of a stream. It raises where that is a failure."""
    if response.status_code == httpx.codes.NO_CONTENT:
        return {}
    try:
        fields = _PARSERS[media_type(response)](body)
    except (KeyError, ValueError, RecursionError):
        fields = None
    if not isinstance(fields, dict):
        raise _foreign_error(response, body, via)
    if all(isinstance(fields.get(name), str) for name in ("code", "detail")):
        problem = {"status": response.status_code} | with_arrays(fields)
        raise error_of(problem, response.headers.get("x-request-id"))
    if not response.is_success:
        raise _foreign_error(response, body, via)
    return fields


def _foreign_error(response: httpx.Response, body: bytes | bytearray, via: str) -> ProxserveError:
    text = re.sub(r"<[^>]*>?", " ", body[:_EXCERPT_BYTES].decode(errors="replace"))
    excerpt = "".join(filter(str.isprintable, " ".join(text.split())))[:_EXCERPT_LETTERS]
    status = response.status_code
    heading = f"HTTP {status} {response.reason_phrase}{via}, which is not a reply of proxserve"
    return error_of(
        {
            "status": status,
            "code": _PROXY_CODES.get(status, "unexpected_reply"),
            "detail": f"{heading}: {excerpt}" if excerpt else heading,
        }
    )


def with_arrays(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: _value(node, name) for name, node in fields.items()}


def _value(node: Any, name: str = "") -> Any:
    if isinstance(node, str):
        return _INFINITIES.get(node, node)
    if isinstance(node, list):
        return np.array(node) if name == "classes" else _list(node)  # a class may spell "inf"
    if not isinstance(node, dict):
        return node
    if node.keys() == {"dtype", "shape", "data"} and node["dtype"] in DTYPES:
        return np.frombuffer(node["data"], DTYPES[node["dtype"]]).reshape(node["shape"]).copy()
    if node.keys() == {"format", "shape", "data", "indices", "indptr"} and node["format"] == "csr":
        data, *places = (_value(node[key]) for key in ("data", "indices", "indptr"))
        parts = data.astype(float), *(place.astype(np.int32) for place in places)
        return _csr_array(parts, tuple(node["shape"]))
    if node.keys() == {"real", "imag"}:
        array = np.array(_value(node["real"]), dtype=np.complex128)
        array.imag = _value(node["imag"])
        return array
    return NESTED_RECORDS.get(name, Record)(with_arrays(node))


def _csr_array(parts: tuple[Any, ...], shape: tuple[int, ...]) -> Any:
    try:
        from scipy import sparse
    except ImportError as error:
        raise ImportError(
            "a sparse result needs scipy: install it, or leave out sparse=True"
        ) from error
    return sparse.csr_array(parts, shape=shape)


def _list(node: list[Any]) -> Any:
    entries = node if set(map(type, node)) == {float} else [_value(entry) for entry in node]
    types = set(map(type, entries))
    forms = ((entry.shape, np.iscomplexobj(entry)) for entry in entries)
    is_regular = types == {np.ndarray} and len(set(forms)) == 1
    return np.array(entries) if is_regular or types <= {bool, int, float} else entries
