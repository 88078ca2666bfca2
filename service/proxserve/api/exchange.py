"""One HTTP request and its reply, on bare ASGI: a small request has no time for more layers."""

import re
import secrets
import time
from collections.abc import Iterable
from typing import Protocol

from starlette.types import Receive, Scope, Send

from proxserve.runtime.tasks import HungUp, Outcome
from proxserve.wire.media import NDJSON

Headers = list[tuple[bytes, bytes]]

_REQUEST_ID = re.compile(r"[\w.:-]{1,64}", re.ASCII)
_SLICE_BYTES = 2**20
_VARY = (b"vary", b"Accept")


class Connection(Protocol):
    """What ASGI tells only by waiting. The server puts it in the scope."""

    def has_whole_request(self) -> bool: ...

    def has_hung_up(self) -> bool: ...


class Exchange:
    """It lives in the scope, where the routes fill in what the log and the metrics report."""

    def __init__(self, scope: Scope) -> None:
        self.started = time.monotonic()
        self._headers = dict(scope["headers"])
        given = self.header(b"x-request-id")
        self.request_id = given if _REQUEST_ID.fullmatch(given) else secrets.token_hex(8)
        self.route = "other"  # always a name of our own, never the caller's text
        self.status = 499  # until a reply starts: the caller hung up
        self.owner = ""  # of jobs: the digest of the caller's key, where keys are set
        self.outcome: Outcome | None = None
        self.connection: Connection = scope["connection"]
        scope["proxserve"] = self

    @staticmethod
    def of(scope: Scope) -> "Exchange":
        exchange: Exchange = scope["proxserve"]
        return exchange

    def has_header(self, name: bytes) -> bool:
        return name in self._headers

    def header(self, name: bytes) -> str:
        value: bytes = self._headers.get(name, b"")
        return value.decode("latin-1")


class Reply:
    """Sends an outcome, perhaps after lines of progress."""

    def __init__(self, exchange: Exchange, send: Send) -> None:
        self._exchange = exchange
        self._send = send
        self._streaming = False

    async def progress(self, line: bytes | bytearray) -> None:
        if not self._streaming:
            self._streaming = True
            # The second header keeps nginx from holding the lines back.
            await self._start(
                200, [(b"content-type", NDJSON.encode()), (b"x-accel-buffering", b"no"), _VARY]
            )
        await self._body(line, more=True)

    async def finish(self, outcome: Outcome, headers: Iterable[tuple[bytes, bytes]] = ()) -> None:
        self._exchange.outcome = outcome
        body = outcome.body
        if not self._streaming:
            await self._start(outcome.status, [*outcome_headers(outcome), *headers])
        elif outcome.code:
            body = body + b"\n"
        # Slices let a slow reader hold the rest back, and other requests take their turn.
        for start in range(0, len(body) or 1, _SLICE_BYTES):
            if start and self._exchange.connection.has_hung_up():
                raise HungUp
            end = start + _SLICE_BYTES
            await self._body(memoryview(body)[start:end], more=end < len(body))

    async def _start(self, status: int, headers: Headers) -> None:
        await self._send({"type": "http.response.start", "status": status, "headers": headers})

    async def _body(self, chunk: bytes | bytearray | memoryview, *, more: bool) -> None:
        await self._send({"type": "http.response.body", "body": bytes(chunk), "more_body": more})


def outcome_headers(outcome: Outcome) -> Headers:
    if outcome.status == 204:
        return []
    headers = [
        (b"content-type", outcome.media_type.encode()),
        (b"content-length", b"%d" % len(outcome.body)),
    ]
    if outcome.status == 200:
        headers.append(_VARY)
    elif outcome.status == 202:
        headers += [_VARY, (b"retry-after", b"1")]
    elif outcome.status == 401:
        headers.append((b"www-authenticate", b"Bearer"))
    elif outcome.status == 503:
        headers.append((b"retry-after", b"%d" % outcome.retry_after))
    if outcome.milliseconds:
        stages = [f"{stage};dur={time}" for stage, time in outcome.milliseconds.items()]
        headers.append((b"server-timing", ", ".join(stages).encode()))
    return headers


async def next_chunk(receive: Receive) -> tuple[bytes, bool]:
    """Some of the body, and whether more follows."""
    message = await receive()
    if message["type"] == "http.disconnect":
        raise HungUp
    return message.get("body", b""), message.get("more_body", False)
