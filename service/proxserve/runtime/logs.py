"""Logs: one JSON object a line, on standard error, with no payloads."""

import contextlib
import logging
import os
import traceback
from datetime import UTC, datetime
from typing import Any

import orjson

_LEVELS = logging.getLevelNamesMapping()
_root = logging.getLogger()


def log(level: str, event: str, **fields: Any) -> None:
    """Write a line directly: the logging module would cost a fifth of a small request."""
    if _root.isEnabledFor(_LEVELS[level.upper()]):
        record = {"time": datetime.now(UTC), "level": level, "event": event, **fields}
        with contextlib.suppress(OSError):  # a closed or full log must not fail a request
            os.write(2, orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE))


def crash_fields(error: BaseException) -> dict[str, Any]:
    """An exception's type and stack. Its message is left out, as it may quote the payload."""
    frames = traceback.extract_tb(error.__traceback__)[-12:]
    stack = [f"{frame.filename}:{frame.lineno} in {frame.name}" for frame in frames]
    return {"exception": type(error).__name__, "stack": stack}


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        fields = crash_fields(error) if error else {}
        log(record.levelname.lower(), record.getMessage().strip(), logger=record.name, **fields)


def configure(level: str) -> None:
    """Send the records and warnings of libraries the same way."""
    logging.basicConfig(level=level.upper(), handlers=[_Handler()], force=True)
    logging.getLogger("numba").setLevel(logging.WARNING)
    logging.captureWarnings(True)
