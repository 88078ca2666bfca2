"""Media types: which one a body has, and which one a caller wants back."""

from functools import lru_cache

from proxserve.errors import UnsupportedMediaType, quoted

JSON = "application/json"
MSGPACK = "application/msgpack"
NDJSON = "application/x-ndjson"
NPY = "application/x-npy"
PROBLEM = "application/problem+json"

_ALIASES = {"application/x-msgpack": MSGPACK, "application/vnd.msgpack": MSGPACK}
# What curl, browsers and bare sockets put on a JSON body when nobody tells them otherwise.
_MEANT_AS_JSON = {"", JSON, "application/x-www-form-urlencoded", "text/plain", "text/json"}


def _essence(media_type: str) -> str:
    essence = media_type.partition(";")[0].strip().lower()
    return _ALIASES.get(essence, essence)


def body_type(content_type: str, *, npy_allowed: bool = False) -> str:
    essence = _essence(content_type)
    if essence in _MEANT_AS_JSON or essence.endswith("+json"):
        return JSON
    allowed = (JSON, MSGPACK, NPY) if npy_allowed else (JSON, MSGPACK)
    if essence not in allowed:
        choices = " or ".join(allowed)
        raise UnsupportedMediaType(f"Content-Type {quoted(essence)} is not read; send {choices}")
    return essence


def is_gzipped(content_encoding: str) -> bool:
    encoding = content_encoding.strip().lower()
    if encoding not in ("", "identity", "gzip", "x-gzip"):
        raise UnsupportedMediaType(f"Content-Encoding {quoted(encoding)} is not read; send gzip")
    return encoding.endswith("gzip")


@lru_cache(maxsize=32)
def reply_type(accept: str, offered: tuple[str, ...]) -> str:
    """The offered type that `accept` likes best, or else the first."""
    best, best_rank = offered[0], (0.0, True)
    for choice in accept.split(","):
        essence = _essence(choice)
        rank = (_quality(choice), essence in offered)
        if rank > best_rank and (essence in offered or essence.endswith("/*")):
            best, best_rank = essence if essence in offered else offered[0], rank
    return best


def _quality(choice: str) -> float:
    for option in choice.split(";")[1:]:
        name, _, number = option.strip().partition("=")
        if name == "q":
            try:
                return float(number)
            except ValueError:
                return 0.0
    return 1.0
