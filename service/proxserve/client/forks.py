"""Each process has connections of its own. On shared ones, it would read another's answers."""

import os
from collections.abc import Callable
from typing import Any, Generic, TypeVar
from weakref import WeakSet

import httpx

Http = TypeVar("Http", httpx.Client, httpx.AsyncClient)

_streams: WeakSet[Any] = WeakSet()
# Never collected: closing an inherited event loop would deafen the parent's, whose epoll it shares.
_inherited: list[Any] = []


class PerProcess(Generic[Http]):
    """An httpx client for each process, since an inherited one may have locks that stay held."""

    def __init__(self, make: Callable[[], Http]) -> None:
        self._make: Callable[[], Http] = make
        self._clients: dict[int, Http] = {}

    @property
    def is_made(self) -> bool:
        return os.getpid() in self._clients

    def __call__(self) -> Http:
        pid = os.getpid()
        return self._clients.get(pid) or self._clients.setdefault(pid, self._make())


def keep_from_children(response: httpx.Response) -> None:
    """Have every later fork give up its copy of this response's connection."""
    if (stream := response.extensions.get("network_stream")) is not None:
        _streams.add(stream)


def _give_up_connections() -> None:
    """Put the null device in each socket's place, which sends nothing and frees no number.

    A copy left open would hide the parent's hang-up from the server. And a `transport` of the
    caller's, whose pool the child still uses, finds the connection dead and makes another.
    """
    streams = list(_streams)
    _streams.clear()
    _inherited.extend(streams)
    for stream in streams:
        socket = stream.get_extra_info("socket")
        if socket is not None and socket.fileno() >= 0:
            null = os.open(os.devnull, os.O_RDONLY)
            os.dup2(null, socket.fileno(), inheritable=False)
            os.close(null)


if hasattr(os, "register_at_fork"):  # the client also runs on Windows
    os.register_at_fork(after_in_child=_give_up_connections)
