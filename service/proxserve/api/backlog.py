"""The bytes that the server holds for its callers, and the limits on them."""

import asyncio
from typing import Self

from starlette.types import Receive

from proxserve.api.exchange import Connection, next_chunk
from proxserve.errors import Overloaded, Timeout, over_limit
from proxserve.runtime.frames import Chunk
from proxserve.runtime.inline import INLINE_BYTES
from proxserve.runtime.settings import Settings


class Backlog:
    """Counts the bodies that are arriving or waiting for a worker, and the replies being sent."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.held = 0


class Share:
    """One request's part of the backlog, until the `with` block ends."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.resize(0)

    def resize(self, size: int) -> None:
        self._backlog.held += size - self.size
        self.size = size

    def require_room(self, size: int) -> None:
        # A lone request is let in whatever its size, or it would never be.
        others = self._backlog.held - self.size
        if others and others + size > self._backlog.settings.max_queue_bytes:
            raise Overloaded(f"{others:,} bytes of other requests wait (PROXSERVE_MAX_QUEUE_BYTES)")

    async def read_body(
        self, receive: Receive, declared_size: int, connection: Connection
    ) -> list[Chunk]:
        self._admit(declared_size)
        if connection.has_whole_request():  # a timer would cost a small request a few percent
            return await self._read_chunks(receive)
        seconds = self._backlog.settings.time_limit
        try:
            async with asyncio.timeout(seconds):
                return await self._read_chunks(receive)
        except TimeoutError:
            cause = f"the body took over {seconds:g} s to arrive (PROXSERVE_TIME_LIMIT)"
            raise Timeout(cause) from None

    async def _read_chunks(self, receive: Receive) -> list[Chunk]:
        chunks: list[Chunk] = []
        more = True
        while more:
            chunk, more = await next_chunk(receive)
            self._admit(self.size + len(chunk))
            self.resize(self.size + len(chunk))
            chunks.append(chunk)
        return chunks

    def _admit(self, size: int) -> None:
        limit = self._backlog.settings.max_body_bytes
        if size > limit:
            raise over_limit("the body has too many bytes", "max_body_bytes", limit)
        if size > INLINE_BYTES:  # a smaller one may run inline, and so never wait
            self.require_room(size)
