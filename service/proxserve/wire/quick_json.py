"""The quick parsers of JSON. Each gives None for a body that it refuses or could misread.

simdjson makes an array with no Python float for each entry. Where it is not installed, as on a
Python for which it has no wheel, orjson takes its place.
"""

from typing import Any

import orjson

try:
    import simdjson
except ImportError:
    simdjson = None

Bytes = bytes | bytearray

LAZY_LISTS: tuple[type[Any], ...] = (simdjson.Array,) if simdjson else ()
OBJECTS: tuple[type[Any], ...] = (simdjson.Object, dict) if simdjson else (dict,)


def with_simdjson(body: Bytes) -> Any:
    if b"\\" in body and b"\\u0000" in body:  # pysimdjson ends a key there
        return None
    try:
        return simdjson.Parser().parse(body)
    except (ValueError, RuntimeError):
        return None


def with_orjson(body: Bytes) -> Any:
    """orjson drops a repeated key in silence, which leaves more colons than keys."""
    try:
        root = orjson.loads(body)
        return None if has_more(body, b":", _keys_in(root)) else root
    except (ValueError, RecursionError):
        return None


parse = with_simdjson if simdjson else with_orjson


def _keys_in(node: Any) -> int:
    """At most the number of keys: it looks into no list that starts with a number."""
    if type(node) is dict:
        return len(node) + sum(map(_keys_in, node.values()))
    if type(node) is list and node and type(node[0]) in (dict, list):
        return sum(map(_keys_in, node))
    return 0


def has_more(body: Bytes, byte: bytes, count: int) -> bool:
    """It searches for each, which in long rows is twenty times as fast as `bytes.count`."""
    place = -1
    for _ in range(count):
        place = body.find(byte, place + 1)
    return body.find(byte, place + 1) >= 0
