"""Bodies in JSON, MessagePack or .npy, gzipped or not, to trees of arrays."""

import io
import json
import math
import re
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import msgpack
import numpy as np

from proxserve.errors import Failure, InvalidInput, MalformedBody, over_limit
from proxserve.wire import quick_json
from proxserve.wire.forms import AnyArray
from proxserve.wire.limits import Limits, Tally
from proxserve.wire.media import MSGPACK, NPY
from proxserve.wire.tree import LoadRef, Pairs, TreeReader

Bytes = bytes | bytearray

_TEXT_OR_INFINITY = re.compile(rb'"(?:[^"\\]++|\\.)*+"?|-?Infinity', re.DOTALL)
_JSON_TIME_LIMIT = re.compile(rb'"time_limit"\s*:[\s\[]*([-+.\deE]+)')
_GZIP_FORMAT = 16 + zlib.MAX_WBITS
_GZIP_SLICE_BYTES = 16 * 1024


def decode(
    body: Bytes,
    media_type: str,
    limits: Limits,
    load_ref: LoadRef | None = None,
    *,
    root_is_array: bool = False,
) -> Any:
    if not body:
        raise MalformedBody("the body is empty")
    if media_type == NPY:
        return _decode_npy(body, limits)
    reader = partial(TreeReader, limits, load_ref, root_is_array=root_is_array)
    if media_type == MSGPACK:
        return reader().read(_parse_msgpack(body, limits))
    return _decode_json(_as_utf8(body), limits, reader)


def peek_time_limit(part: bytes, media_type: str) -> float:
    """The `time_limit` in some part of a body, or NaN. No nested object has such a key."""
    try:
        if media_type != MSGPACK:
            found = _JSON_TIME_LIMIT.search(part)
            return float(found[1]) if found else math.nan
        unpacker = msgpack.Unpacker(max_array_len=0, max_map_len=0)
        unpacker.feed(part.partition(msgpack.packb("time_limit"))[2][:9])
        return float(unpacker.unpack())
    except (ValueError, TypeError, msgpack.OutOfData):
        return math.nan


def inflate(body: Bytes, limits: Limits) -> Bytes:
    inflated = bytearray()
    member = zlib.decompressobj(_GZIP_FORMAT)
    # In slices, since zlib copies all that follows each of the members that a file may have.
    for start in range(0, len(body), _GZIP_SLICE_BYTES):
        rest = bytes(body[start : start + _GZIP_SLICE_BYTES])
        while rest:
            if member.eof:
                member = zlib.decompressobj(_GZIP_FORMAT)
            try:
                inflated += member.decompress(rest, limits.max_body_bytes - len(inflated) + 1)
            except zlib.error:
                raise MalformedBody("the body is not gzip, as Content-Encoding says") from None
            if len(inflated) > limits.max_body_bytes:
                cause = "the body has too many bytes once inflated"
                raise over_limit(cause, "max_body_bytes", limits.max_body_bytes)
            rest = member.unused_data
    if not member.eof:
        raise MalformedBody("the gzip body is cut short")
    return inflated


def _as_utf8(body: Bytes) -> Bytes:
    encoding = json.detect_encoding(bytes(body[:4]))
    try:
        return body if encoding == "utf-8" else body.decode(encoding).encode()
    except UnicodeError:
        raise MalformedBody(f"the body starts as {encoding}, but is not valid as that") from None


def _decode_json(body: Bytes, limits: Limits, new_reader: Callable[[], TreeReader]) -> Any:
    """Read with a quick parser. Leave what it refuses or could misread to the standard parser."""
    if len(body) > 2 * limits.max_entries:  # parsing takes several times the body's memory
        Tally(limits).add_entries(body.count(b",") - body.count(b":"), ())
    root = quick_json.parse(body)
    if root is None and b"Infinity" in body:
        root = quick_json.parse(_TEXT_OR_INFINITY.sub(_quote_infinity, body))
    if root is not None:
        reader = new_reader()
        tree = reader.read(root)
        if not quick_json.has_more(body, b"[", reader.lists_seen):
            return tree
    return new_reader().read(_parse_carefully(body, limits))


def _quote_infinity(match: re.Match[bytes]) -> bytes:
    return match[0] if match[0].startswith(b'"') else b'"' + match[0] + b'"'


def _parse_carefully(body: Bytes, limits: Limits) -> Any:
    try:
        # An integer is read as a float, since one of a thousand digits has no other use.
        return json.loads(body.decode(), object_pairs_hook=Pairs, parse_int=float)
    except UnicodeDecodeError as error:
        cause = f"byte {error.start} is not UTF-8; for other formats, set Content-Type or -Encoding"
    except json.JSONDecodeError as error:
        cause = (
            f"{error.msg.lower().removesuffix(' at')} at line {error.lineno}, column {error.colno}"
        )
    except RecursionError:
        raise limits.too_deep() from None
    raise MalformedBody(f"the body is not JSON: {cause}")


def _refuse_extension(*_: object) -> None:
    raise MalformedBody("the body uses a MessagePack extension type; send arrays packed")


def _parse_msgpack(body: Bytes, limits: Limits) -> Any:
    tally = Tally(limits)

    def counted(entries: list[Any]) -> list[Any]:
        tally.add_entries(0 if entries and isinstance(entries[0], list) else len(entries), ())
        return entries

    try:
        return msgpack.unpackb(
            body,
            object_pairs_hook=Pairs,
            ext_hook=_refuse_extension,
            strict_map_key=False,
            list_hook=counted,
            max_array_len=min(len(body), limits.max_entries),
        )
    except msgpack.StackError:
        raise limits.too_deep() from None
    except Failure:
        raise
    except msgpack.ExtraData:
        cause = "more bytes follow its first value"
    except UnicodeDecodeError:
        cause = "a string is not UTF-8; send an array's data as bytes"
    except ValueError as error:
        if f"max_array_len({limits.max_entries})" in str(error):
            raise over_limit("a list is too long", "max_entries", limits.max_entries) from None
        cause = "it is cut short or has a byte that starts no value"
    raise MalformedBody(f"the body is not MessagePack: {cause}")


def _decode_npy(body: Bytes, limits: Limits) -> AnyArray:
    """Read the header alone with numpy, so that nothing is unpickled or allocated on its word."""
    header = io.BytesIO(body[: 2**16])
    npy = np.lib.format
    try:
        version = npy.read_magic(header)
        read = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, column_major, dtype = read(header)
    except Exception:  # the header is Python source, and its parser fails in many ways
        raise MalformedBody("the body is not a .npy file") from None
    if not all(type(size) is int and 0 <= size < 2**63 for size in shape):
        raise MalformedBody("the .npy file's shape is not one that an array can have")
    if dtype.kind not in "fiuc" or not np.can_cast(dtype, np.complex128):
        raise InvalidInput("the .npy file must hold integers, or floats of at most 64 bits")
    tally = Tally(limits)
    tally.check_depth(len(shape), ())
    tally.add_entries(math.prod(size or 1 for size in shape), ())
    data = memoryview(body)[header.tell() :]
    if len(data) != math.prod(shape) * dtype.itemsize:
        raise MalformedBody(f"the .npy file's {len(data)} bytes of data do not match its header")
    return np.frombuffer(data, dtype).reshape(shape, order="F" if column_major else "C")
