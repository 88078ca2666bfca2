"""Logs, on standard error and with no payloads: a JSON object a line, or words on a terminal."""

import atexit
import contextlib
import logging
import os
import select
import stat
import threading
import time
import traceback
from collections import deque
from datetime import UTC, datetime
from typing import Any

import orjson

_LEVELS = logging.getLevelNamesMapping()
_root = logging.getLogger()
_MOST_LINES = 5000  # about a megabyte, and over a second of the fastest traffic
_GATHER_SECONDS = 0.01  # waking the thread for each line would slow small requests
_FLUSH_SECONDS = 1


class _Writer:
    """Standard error behind a bounded buffer, so that a reader who stalls holds up nothing.

    The writes block, in a thread: not blocking would be a mode of every process that shares them.
    """

    def __init__(self) -> None:
        self.has_reader = self.is_terminal = False
        self.reset()

    def reset(self) -> None:
        self.overflowed = self.failed = 0  # two counts, since two threads write them
        self._reported = 0
        self._lines: deque[bytes] = deque()
        self._pending = threading.Event()
        self._thread: threading.Thread | None = None

    def add(self, line: bytes) -> None:
        if not self.has_reader:
            self._write(line)
        elif len(self._lines) >= _MOST_LINES:
            self.overflowed += 1
        else:
            self._lines.append(line)
            if not self._pending.is_set():
                self._pending.set()
            if self._thread is None:
                self._thread = threading.Thread(target=self._drain, daemon=True)
                self._thread.start()

    def flush(self) -> None:
        deadline = time.monotonic() + _FLUSH_SECONDS
        while self._lines and time.monotonic() < deadline:
            time.sleep(_GATHER_SECONDS)

    def _drain(self) -> None:
        while self._pending.wait():
            self._pending.clear()
            while self._lines:
                self._write_some()
            if count := self.overflowed - self._reported:
                self._reported += count
                self._write(_line("warning", "log_lines_dropped", {"count": count}))
            time.sleep(_GATHER_SECONDS)

    def _write_some(self) -> None:
        """Whole lines within PIPE_BUF, which a pipe never mixes with another process's."""
        text, count = self._lines[0], 1
        while count < len(self._lines) and len(text) + len(self._lines[count]) <= select.PIPE_BUF:
            text, count = text + self._lines[count], count + 1
        self._write(text)
        for _ in range(count):
            self._lines.popleft()

    def _write(self, text: bytes) -> None:
        while text:
            try:
                text = text[os.write(2, text) :]
            except BlockingIOError:  # whoever opened it chose that mode
                select.select([], [2], [])
            except OSError:  # a closed or full log must not fail a request
                self.failed += text.count(b"\n")
                return


_writer = _Writer()
os.register_at_fork(after_in_child=_writer.reset)
atexit.register(_writer.flush)


def _line(level: str, event: str, fields: dict[str, Any]) -> bytes:
    if _writer.is_terminal:
        return _words(level, event, fields)
    record = {"time": datetime.now(UTC), "level": level, "event": event, **fields}
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)


def _words(level: str, event: str, fields: dict[str, Any]) -> bytes:
    known = " ".join(f"{name}={value}" for name, value in fields.items() if value is not None)
    text = fields.get("message") or f"{time.strftime('%X')} {level}: {event} {known}"
    # A control character in a caller's text would be a command to the terminal.
    return "".join(char if char.isprintable() else "?" for char in text.rstrip()).encode() + b"\n"


def say(event: str, message: str, **fields: Any) -> None:
    """News for whoever started the server. A terminal shows only the message."""
    log("info", event, message=message, **fields)


def log(level: str, event: str, **fields: Any) -> None:
    """It goes round the logging module, which would cost a fifth of a small request."""
    if _root.isEnabledFor(_LEVELS[level.upper()]):
        _writer.add(_line(level, event, fields))


def dropped_lines() -> int:
    return _writer.overflowed + _writer.failed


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
    with contextlib.suppress(OSError):
        _writer.has_reader = not stat.S_ISREG(os.fstat(2).st_mode)
    _writer.is_terminal = os.isatty(2)
    logging.basicConfig(level=level.upper(), handlers=[_Handler()], force=True)
    if _writer.is_terminal:  # its news of starting would bury ours
        logging.getLogger("uvicorn").setLevel(max(_root.level, logging.WARNING))
    logging.getLogger("numba").setLevel(logging.WARNING)
    logging.captureWarnings(True)
