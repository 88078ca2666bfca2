"""The engine's end of its link to the server, for many threads."""

import contextlib
import itertools
import socket
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from proxserve.runtime import frames
from proxserve.runtime.frames import Chunk, Head


@dataclass
class Running:
    """A task that the server has in a worker."""

    id: int
    figures: Head | None = None
    outcome: tuple[Head, Chunk] = ({}, b"")
    has_ended: threading.Event = field(default_factory=threading.Event)


class Link:
    def __init__(self, link: socket.socket) -> None:
        self._link = link
        self._sending = threading.Lock()
        self._ids = itertools.count()
        self._running: dict[int, Running] = {}

    def send(self, head: Head, body: Sequence[Chunk] = ()) -> None:
        with self._sending, contextlib.suppress(ConnectionError):  # `calls` ends, and so does all
            for chunk in frames.framed(head, body):
                self._link.sendall(chunk)

    def run(self, task: Head, body: Sequence[Chunk]) -> Running:
        running = Running(next(self._ids))
        self._running[running.id] = running
        self.send({"kind": "run", "id": running.id, "task": task}, body)
        return running

    def calls(self) -> Iterator[tuple[Head, bytearray]]:
        """The server's calls, until it has gone."""
        with contextlib.suppress(ConnectionError):
            while True:
                head, body = frames.receive(self._link)
                if head["kind"] == "progress":
                    self._running[head["id"]].figures = head["figures"]
                elif head["kind"] == "outcome":
                    running = self._running.pop(head["id"])
                    running.outcome = head, body
                    running.has_ended.set()
                else:
                    yield head, body
