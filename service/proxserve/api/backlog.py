"""Reading bodies, within the limits on one body and on all those that the server holds."""

import asyncio
from typing import Self

from starlette.types import Receive

from proxserve.api.exchange import next_chunk
from proxserve.errors import Overloaded, Timeout, over_limit
from proxserve.runtime.frames import Chunk
from proxserve.runtime.pipeline import INLINE_BYTES
from proxserve.runtime.settings import Settings


class Backlog:
    """Counts the bytes of the bodies that are arriving, or waiting for a worker."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.held = 0


class Body:
    """One request's body. Its bytes count towards the backlog until the `with` block ends."""

    def __init__(self, backlog: Backlog) -> None:
        self._backlog = backlog
        self.chunks: list[Chunk] = []
        self.size = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.discount()

    def discount(self) -> None:
        self._backlog.held -= self.size
        self.size = 0

    async def read(self, receive: Receive, declared_size: int) -> None:
        self._admit(declared_size)
        seconds = self._backlog.settings.time_limit
        more = True
        try:
            async with asyncio.timeout(seconds):
                while more:
                    chunk, more = await next_chunk(receive)
                    self._admit(self.size + len(chunk))
                    self.chunks.append(chunk)
                    self.size += len(chunk)
                    self._backlog.held += len(chunk)
        except TimeoutError:
            cause = f"the body took over {seconds:g} s to arrive (PROXSERVE_TIME_LIMIT)"
            raise Timeout(cause) from None

    def _admit(self, size: int) -> None:
        settings = self._backlog.settings
        if size > settings.max_body_bytes:
            raise over_limit(
                "the body has too many bytes", "max_body_bytes", settings.max_body_bytes
            )
        # Small bodies may run inline, and a lone large one would never get in otherwise.
        others = self._backlog.held - self.size
        if size > INLINE_BYTES and others and others + size > settings.max_queue_bytes:
            raise Overloaded(f"{others:,} bytes of other requests wait (PROXSERVE_MAX_QUEUE_BYTES)")
