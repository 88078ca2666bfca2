"""uvicorn's HTTP/1.1 connection, with limits, and mended where ordinary callers trip on it."""

import asyncio
import contextlib
import select
import socket
import struct
from http import HTTPStatus
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle

from proxserve.api.connections import Connections
from proxserve.api.exchange import outcome_headers
from proxserve.errors import Failure, HeadTimeout, HeadTooLarge, MalformedBody
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import Outcome

_SPARE_SECONDS = 1
_SPARE_PATHS = (b"/healthz", b"/readyz", b"/metrics")
_LINGER_SECONDS = 2
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_PEER_CLOSED = getattr(select, "POLLRDHUP", select.POLLHUP)


class _Gathering:
    """A transport that sends a reply's head with its body. That spares a costly system call."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""
        self.is_closing = transport.is_closing  # each request asks, and __getattr__ is slow

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.1 200") and data.endswith(b"\r\n\r\n"):
            self._head = data
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def close(self) -> None:
        self.flush()
        self._transport.close()

    def flush(self) -> None:
        if self._head and not self._transport.is_closing():
            self.write(b"")


class Protocol(HttpToolsProtocol):
    """It bounds a request's head and the reading of a reply, and ignores offers to upgrade.

    Java's client offers HTTP/2 by default, and the parser drops the body of such a request.
    """

    def __init__(self, settings: Settings, census: Connections, **uvicorns: Any) -> None:
        super().__init__(**uvicorns)
        self._settings = settings
        self._census = census
        self._answering: RequestResponseCycle | None = None  # `cycle` is the last one parsed
        self._unparsed_bytes = 0  # since the end of a head, or of some of a body
        self._refusal: Failure | None = None
        self._head_timer: asyncio.TimerHandle | None = None
        self._reading_timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._gathering = _Gathering(transport)
        self.transport = cast(asyncio.Transport, self._gathering)
        transport.set_write_buffer_limits(0)  # so that any unsent byte starts the reading timer
        self._socket = transport.get_extra_info("socket")
        self._room = self._census.room_for(self._socket.fileno())
        self._census.open += 1
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )
        if self._room == "none":
            self._refuse(self._census.refusal())
            self.transport.close()
        elif self._room == "spare":
            self.deadline = 0  # which ends the connection with its first reply
            self._head_timer = self.loop.call_later(_SPARE_SECONDS, self._on_slow_head)

    def connection_lost(self, exc: Exception | None) -> None:
        self._census.open -= 1
        self._abandon_reply()
        self._stop_head_timer()
        self._stop_reading_timer()
        self._unset_keepalive_if_required()
        super().connection_lost(exc)

    def has_whole_request(self) -> bool:
        return self._answering is not None and not self._answering.more_body

    def has_hung_up(self) -> bool:
        if self.flow.read_paused and not self.transport.is_closing():
            # The end of the stream lies behind bytes that are not being read, as when pipelining.
            poll = select.poll()
            poll.register(self._socket.fileno(), _PEER_CLOSED)
            if poll.poll(0):
                self._abort()
        if self.transport.is_closing():
            self._abandon_reply()
        return self.transport.is_closing()

    def data_received(self, data: bytes) -> None:
        self._unparsed_bytes += len(data)
        while data and self._refusal is None:
            data = self._feed(data)
        if self._unparsed_bytes > self._settings.max_head_bytes:
            self._refuse(self._head_too_large())
        self._time_unfinished_head()

    def on_headers_complete(self) -> None:
        self._unparsed_bytes = 0
        self._unset_keepalive_if_required()
        self._stop_head_timer()
        size = len(self.url) + sum([len(name) + len(value) + 4 for name, value in self.headers])
        if size > self._settings.max_head_bytes:
            raise self._head_too_large()
        if self._room == "spare" and not self.url.endswith(_SPARE_PATHS):
            raise self._census.refusal()
        cast(dict[str, Any], self.scope)["connection"] = self
        super().on_headers_complete()

    def on_body(self, body: bytes) -> None:
        self._unparsed_bytes = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        self._gathering.flush()  # a reply to HEAD has no body
        self._answering = None
        if not self.flow.write_paused:
            self._stop_reading_timer()
        super().on_response_complete()
        if self._refusal is not None and self._answering is None:
            self._send_refusal(self._refusal)
        self._time_unfinished_head()

    def pause_writing(self) -> None:
        super().pause_writing()
        if self._reading_timer is None:
            self._reading_timer = self.loop.call_later(self._settings.time_limit, self._abort)

    def resume_writing(self) -> None:
        super().resume_writing()
        if self._answering is None or not self._answering.response_started:
            self._stop_reading_timer()

    def _start_asgi_task(self, cycle: RequestResponseCycle, app: Any) -> None:
        self._answering = cycle
        is_old = cycle.scope["http_version"] == "1.0"
        super()._start_asgi_task(cycle, _unchunked(app, cycle) if is_old else app)

    def _should_upgrade(self) -> bool:
        return True  # which keeps uvicorn from starting the request that has lost its body

    def _feed(self, data: bytes) -> bytes:
        """Parse the bytes, and return any that have to be parsed again."""
        malformed = "the request is not valid HTTP/1.1"
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            method = self.parser.get_method()
            if method == b"CONNECT":
                self._refuse(MalformedBody(malformed))
                return b""
            start = b"%s %s HTTP/%s" % (method, self.url, self.parser.get_http_version().encode())
            headers = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            self.parser.set_dangerous_leniencies(lenient_data_after_close=True)  # as uvicorn's
            end_of_head: int = offer.args[0]
            return b"\r\n".join([start, *headers, b"", data[end_of_head:]])
        except httptools.HttpParserError as error:
            cause = error.__context__  # what a callback raised
            self._refuse(cause if isinstance(cause, Failure) else MalformedBody(malformed))
        return b""

    def _head_too_large(self) -> Failure:
        limit = f"{self._settings.max_head_bytes:,} (PROXSERVE_MAX_HEAD_BYTES)"
        return HeadTooLarge(f"the address and headers have too many bytes; the limit is {limit}")

    def _time_unfinished_head(self) -> None:
        """The time counts only once the requests before it are answered."""
        is_unfinished = self.scope is not None and "method" not in self.scope
        if is_unfinished and self._answering is None and self._head_timer is None:
            self._head_timer = self.loop.call_later(self._settings.head_seconds, self._on_slow_head)

    def _on_slow_head(self) -> None:
        limit = f"{self._settings.head_seconds:g} s to arrive (PROXSERVE_HEAD_SECONDS)"
        slow = HeadTimeout(f"the address and headers took over {limit}")
        self._refuse(self._census.refusal() if self._room == "spare" else slow)

    def _refuse(self, failure: Failure) -> None:
        """Parse no more, and answer with the failure after the whole requests before it."""
        if self._refusal is not None:
            return
        self._refusal = failure
        if self.pipeline and self.cycle.more_body:
            self.pipeline.popleft()
        if self._answering is not None and self._answering.more_body:
            self._abandon_reply()
        if self._answering is None:
            self._send_refusal(failure)

    def _send_refusal(self, failure: Failure) -> None:
        if self.transport.is_closing():
            return
        problem = Outcome.of_failure(failure)
        start = f"HTTP/1.1 {problem.status} {HTTPStatus(problem.status).phrase}".encode()
        headers = [b"%s: %s" % header for header in outcome_headers(problem)]
        self.transport.write(
            b"\r\n".join([start, *headers, b"connection: close\r\n", problem.body])
        )
        # A close would reset a caller who is still sending, before they read this (RFC 9112, 9.6).
        self.transport.write_eof()
        self.flow.resume_reading()
        self._stop_head_timer()
        self._head_timer = self.loop.call_later(_LINGER_SECONDS, self.transport.close)

    def _abandon_reply(self) -> None:
        if self._answering is not None:
            self._answering.disconnected = True
            self._answering.message_event.set()
            self._answering = None

    def _abort(self) -> None:
        """Drop what is unsent, here and in the kernel. A close would keep it for the caller."""
        with contextlib.suppress(OSError):
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._abandon_reply()
        self.transport.abort()

    def _stop_head_timer(self) -> None:
        if self._head_timer is not None:
            self._head_timer.cancel()
            self._head_timer = None

    def _stop_reading_timer(self) -> None:
        if self._reading_timer is not None:
            self._reading_timer.cancel()
            self._reading_timer = None


def _unchunked(app: Any, cycle: RequestResponseCycle) -> Any:
    """HTTP/1.0 has no chunks: a reply of unknown length ends with its connection."""

    async def unchunked_app(scope: Any, receive: Any, send: Any) -> None:
        async def send_plainly(message: Any) -> None:
            cycle.chunked_encoding = False
            cycle.expected_content_length = len(message.get("body", b""))
            await send(message)

        await app(scope, receive, send_plainly)

    return unchunked_app
