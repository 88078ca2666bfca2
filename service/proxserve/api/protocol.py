"""uvicorn's HTTP/1.1 connection, mended where ordinary callers trip on it."""

import asyncio
from typing import Any, cast

import httptools
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol

from proxserve.errors import MalformedBody
from proxserve.runtime.jobs import Outcome


class _Gathering:
    """A transport that sends a reply's head with its body. That spares a costly system call."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def write(self, data: bytes) -> None:
        if not self._head and data.startswith(b"HTTP/1.1 200") and data.endswith(b"\r\n\r\n"):
            self._head = data
            asyncio.get_running_loop().call_soon(self._flush)  # in case no body follows
        else:
            self._transport.write(self._head + data)
            self._head = b""

    def close(self) -> None:
        self._flush()
        self._transport.close()

    def _flush(self) -> None:
        if self._head and not self._transport.is_closing():
            self.write(b"")


class Protocol(HttpToolsProtocol):
    """It ignores offers to upgrade, and closes a connection on which no request arrives.

    Java's client offers HTTP/2 by default, and the parser drops the body of such a request.
    """

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self.transport = cast(asyncio.Transport, _Gathering(transport))
        self.timeout_keep_alive_task = self.loop.call_later(
            self.timeout_keep_alive, self.timeout_keep_alive_handler
        )

    def data_received(self, data: bytes) -> None:
        while data:
            data = self._feed(data)

    def on_headers_complete(self) -> None:
        self._unset_keepalive_if_required()
        super().on_headers_complete()

    def _should_upgrade(self) -> bool:
        return True  # which keeps uvicorn from starting the request that has lost its body

    def _feed(self, data: bytes) -> bytes:
        """Parse the bytes, and return any that have to be parsed again."""
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as offer:
            method = self.parser.get_method()
            if method == b"CONNECT":
                self._refuse()
                return b""
            start = b"%s %s HTTP/%s" % (method, self.url, self.parser.get_http_version().encode())
            headers = [b"%s: %s" % header for header in self.headers if header[0] != b"upgrade"]
            self.parser = httptools.HttpRequestParser(self)
            end_of_head: int = offer.args[0]
            return b"\r\n".join([start, *headers, b"", data[end_of_head:]])
        except httptools.HttpParserError:
            self._refuse()
        return b""

    def _refuse(self) -> None:
        problem = Outcome.of_failure(MalformedBody("the request is not valid HTTP/1.1"))
        head = (
            f"HTTP/1.1 400 Bad Request\r\ncontent-type: {problem.media_type}\r\n"
            f"content-length: {len(problem.body)}\r\nconnection: close\r\n\r\n"
        )
        self.transport.write(head.encode() + problem.body)
        self.transport.close()
