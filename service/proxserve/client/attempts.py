"""The HTTP requests that one call takes, with no input or output: both clients follow this plan."""

import random
import time
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from itertools import count
from typing import Any, Generic, Self

import httpx

from proxserve.client import replies
from proxserve.client.calls import ARRAYS, Call, Result
from proxserve.client.errors import (
    ConnectionFailedError,
    OverloadedError,
    ProxserveError,
    UnknownRefError,
    error_of,
)
from proxserve.client.jobs import Wait
from proxserve.client.progress import Listener, listening
from proxserve.client.results import StoredArray
from proxserve.wire.media import JSON, MSGPACK, NDJSON

_SERVER_SECONDS = 60  # the server's default deadline
_SPARE_SECONDS = 15  # for work that overruns it a little, and for encoding the answer
_CONNECT_SECONDS = 10
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_BACK_OFF_SECONDS = 8
_LONGEST_RETRY_AFTER_SECONDS = 120
_POLL_SECONDS = (0.02, 1.0)  # the shortest pause between looks at a job, and the longest
_POLL_SHARE = 0.02  # of the wait so far, which is the most that a pause then adds to it
_OUTAGE_SECONDS = (
    300  # a wait for a job bears this much, for a restart of the server or its database
)
_LONGEST_TIMEOUT_SECONDS = 1e6  # sockets refuse a huge one


@dataclass(frozen=True, slots=True)
class Patience:
    timeout: float | None
    retries: int

    def timeouts(self, time_limit: float) -> httpx.Timeout:
        seconds = self.timeout or max(_SERVER_SECONDS, time_limit) + _SPARE_SECONDS
        seconds = min(seconds, _LONGEST_TIMEOUT_SECONDS)
        # Calls that wait for a free connection are held up by others, which have timeouts.
        return httpx.Timeout(seconds, connect=min(seconds, _CONNECT_SECONDS), pool=None)


class Attempt:
    """One request. Wait `pause` seconds, then inside `with`, send it and pass on what comes back.

    Leaving the block settles `reply` or `error`.
    """

    def __init__(
        self, request: dict[str, Any], pause: float, listener: Listener | None, via: str
    ) -> None:
        self.request = request
        self.pause = pause
        self.response: httpx.Response | None = None
        self.reply: dict[str, Any] = {}
        self.error: ProxserveError | None = None
        self._listener = listener
        self._via = via
        self._unread = bytearray()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, raised: BaseException | None, __: object) -> bool:
        if isinstance(raised, httpx.RequestError):
            self.error = _transport_error(raised, self._via)
        elif raised is None:
            self._settle()
        return self.error is not None

    def receive(self, chunk: bytes) -> None:
        self._unread += chunk
        if self._listener is None or not self._is_stream or b"\n" not in chunk:
            return
        # The server writes this key first, which spares parsing a large reply twice.
        while self._unread.startswith(b'{"progress"') and (end := self._unread.find(b"\n") + 1):
            assert self.response is not None
            line = replies.parsed(self.response, self._unread[:end], self._via)
            figures = replies.with_arrays(line)
            del self._unread[:end], figures["progress"]
            self._listener(figures)

    @property
    def _is_stream(self) -> bool:
        return self.response is not None and replies.media_type(self.response) == NDJSON

    def _settle(self) -> None:
        assert self.response is not None
        if self._is_stream and not self._unread.endswith(b"\n"):
            cause = f"the stream{self._via} ended before its reply"
            self.error = error_of({"code": "connection_failed", "detail": cause})
            return
        try:
            self.reply = replies.parsed(self.response, self._unread, self._via)
        except ProxserveError as error:
            self.error = error

    def retry_after(self) -> float:
        """The seconds that the response asks for, as a number or as a date."""
        asked = self.response.headers.get("retry-after", "") if self.response else ""
        try:
            if asked.isdecimal():
                return float(asked)
            return parsedate_to_datetime(asked).timestamp() - time.time()
        except ValueError:
            return 0


def _transport_error(cause: httpx.RequestError, via: str) -> ProxserveError:
    # Work that is still running after the timeout would only be done again.
    if isinstance(cause, httpx.ReadTimeout | httpx.WriteTimeout):
        code, detail = "timeout", "the server was silent for the client's whole timeout"
    else:
        code, detail = "connection_failed", str(cause) or type(cause).__name__
    where = cause.request.url.netloc.decode() + via
    error = error_of({"code": code, "detail": f"{where}: {detail}"})
    error.__cause__ = cause
    return error


class Plan(Generic[Result]):
    """Carry out each of `attempts()`. Then `result` is set, unless the iteration has raised."""

    result: Result

    def __init__(self, call: Call[Result], patience: Patience, via: str) -> None:
        """`via` names the proxy, if there is one, in errors that are not the server's own."""
        self._call = call
        self._patience = patience
        self._via = via

    def attempts(self) -> Generator[Attempt, None, None]:
        call = self._call
        if isinstance(call, Wait):
            self.result = call.read(call.answered or (yield from self._awaited(call)))
            return
        content = call.body.content if call.body else None
        stored_again: set[StoredArray] = set()
        with listening(call.progress, call.path) as listener:
            while True:
                try:
                    reply = yield from self._retried(
                        call.method, call.path, content, listener, call.headers
                    )
                    break
                except UnknownRefError as error:
                    evicted = self._named_by(error)
                    # A second loss means that the store cannot hold the call's arrays together.
                    if evicted is None or evicted in stored_again:
                        raise
                stored_again.add(evicted)
                yield from self._retried("POST", ARRAYS, evicted._body, None)
        self.result = call.read(reply)

    def _awaited(self, call: Wait) -> Generator[Attempt, None, dict[str, Any]]:
        start = time.monotonic()
        deadline = start + call.timeout
        shortest, longest = _POLL_SECONDS
        heard = None
        job = yield from self._retried("GET", call.path, None, None)
        with listening(call.progress, job["route"].lstrip("/")) as listener:
            while True:
                if listener and job.get("progress") != heard:
                    listener(replies.with_arrays(heard := job["progress"]))
                if job["status"] not in ("queued", "running"):
                    break
                if (seconds_left := deadline - time.monotonic()) <= 0:
                    raise TimeoutError(f"the job is still {job['status']}, and goes on")
                pause = max(shortest, _POLL_SHARE * (time.monotonic() - start))
                pause = min(pause, longest, seconds_left)
                job = yield from self._through_outage(call.path, pause, deadline)
        reply = yield from self._through_outage(f"{call.path}/result", 0, deadline)
        return job | {"reply": reply}

    def _through_outage(
        self, path: str, pause: float, deadline: float
    ) -> Generator[Attempt, None, dict[str, Any]]:
        deadline = min(deadline, time.monotonic() + _OUTAGE_SECONDS)
        while True:
            try:
                return (
                    yield from self._retried("GET", path, None, None, {"Accept": MSGPACK}, pause)
                )
            except (OverloadedError, ConnectionFailedError):
                if time.monotonic() >= deadline:
                    raise
            pause = _POLL_SECONDS[1]

    def _named_by(self, error: UnknownRefError) -> StoredArray | None:
        body = self._call.body
        return body.stored.get(error.errors[0]["pointer"]) if body and error.errors else None

    def _retried(
        self,
        method: str,
        path: str,
        content: bytes | None,
        listener: Listener | None,
        headers: Mapping[str, str] | None = None,
        pause: float = 0.0,
    ) -> Generator[Attempt, None, dict[str, Any]]:
        """Every route is a pure function of its request, or has a key, so is safe to repeat."""
        accept = NDJSON if listener else MSGPACK
        usual = {"Content-Type": MSGPACK, "Accept": accept} if content else {"Accept": JSON}
        request = {
            "method": method,
            "url": path,
            "content": content,
            "headers": {**usual, **(headers or {})},
            "timeout": self._patience.timeouts(self._call.time_limit),
        }
        back_off = _FIRST_PAUSE_SECONDS
        for retries_left in count(self._patience.retries, -1):
            attempt = Attempt(request, pause, listener, self._via)
            yield attempt
            if attempt.error is None:
                break
            asked = max(attempt.retry_after(), 0)
            is_passing = isinstance(attempt.error, OverloadedError | ConnectionFailedError)
            if not is_passing or retries_left <= 0 or asked > _LONGEST_RETRY_AFTER_SECONDS:
                raise attempt.error
            # The jitter keeps callers who were refused together from returning together.
            pause = asked + back_off * random.uniform(0.5, 1)
            back_off = min(2 * back_off, _LONGEST_BACK_OFF_SECONDS)
        return attempt.reply
