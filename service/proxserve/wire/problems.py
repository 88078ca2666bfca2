"""Failures as RFC 9457 problem documents."""

import json
from typing import Any

from proxserve.errors import Failure, Path

STATUS = {
    "malformed_body": 400,
    "unauthorized": 401,
    "unknown_operator": 404,
    "unknown_ref": 404,
    "not_found": 404,
    "method_not_allowed": 405,
    "head_timeout": 408,
    "cancelled": 409,
    "too_large": 413,
    "unsupported_media_type": 415,
    "invalid_input": 422,
    "empty_set": 422,
    "no_minimizer": 422,
    "overflow": 422,
    "head_too_large": 431,
    "worker_failed": 500,
    "overloaded": 503,
    "timeout": 504,
}

MOST_LISTED = 20
_MOST_BYTES = 7 * 1024  # of 8 KiB, which leaves room for small members such as suggestions
_LONGEST_KEY = 40
_LONGEST_TEXT = 500


def problem(failure: Failure) -> dict[str, Any]:
    faults = [failure, *failure.others][:MOST_LISTED]
    errors = [{"pointer": pointer(fault.path), "detail": _text(fault.detail)} for fault in faults]
    where, cause = errors[0].values()
    document = {
        # With no type, the title would have to be the status's own phrase (RFC 9457, 4.2.1).
        "type": f"urn:proxserve:problem:{failure.code}",
        "title": failure.code.replace("_", " ").capitalize(),
        "status": STATUS[failure.code],
        "code": failure.code,
        "detail": f"{where}: {cause}" if where else cause,
        "errors": errors,
    }
    while len(errors) > 1 and _size(document) > _MOST_BYTES:
        errors.pop()
    return document | failure.members


def _size(document: dict[str, Any]) -> int:
    return len(json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode())


def pointer(path: Path) -> str:
    """An RFC 6901 pointer. A key is the caller's own text, so it is cut short."""
    keys = (str(key)[:_LONGEST_KEY].replace("~", "~0").replace("/", "~1") for key in path)
    return _text("".join(f"/{key}" for key in keys))


def _text(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text[:_LONGEST_TEXT])
