"""Running the application in uvicorn."""

import asyncio
import gc
import signal
import socket
import sys
from collections.abc import Callable
from functools import partial
from typing import cast

import uvicorn

from proxserve.api.app import create_app
from proxserve.api.connections import Connections
from proxserve.api.protocol import Protocol
from proxserve.core.numerics.cache import CACHE
from proxserve.jobs.service import Jobs
from proxserve.runtime import logs
from proxserve.runtime.nursery import Nursery
from proxserve.runtime.pool import Pool
from proxserve.runtime.settings import Settings

_INLINE_CACHE_BYTES = 16 * 2**20
_SECONDS_TO_SEND_REPLIES = 10


class _Server(uvicorn.Server):
    """It can listen on a second port, where the gateway lets only scrapes through."""

    _has_announced = False

    def __init__(self, config: uvicorn.Config, metrics_port: int | None, pool: Pool) -> None:
        super().__init__(config)
        self._metrics_port = metrics_port
        self._pool = pool

    async def on_tick(self, counter: int) -> bool:
        if not self._has_announced and self._pool.ready:
            self._has_announced = True
            host, port, *_ = self.servers[0].sockets[0].getsockname()
            host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
            url = f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
            where = f"Try every route at {url}/docs and the explorer at {url}/"
            logs.say("ready", f"Ready. {where} (Ctrl-C stops it).", url=url)
        return await super().on_tick(counter)

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self._metrics_port is None:
            return
        protocol = partial(
            cast(Callable[..., Protocol], self.config.http_protocol_class),
            config=self.config,
            server_state=self.server_state,
            app_state=self.lifespan.state,
        )
        try:
            listen = asyncio.get_running_loop().create_server
            self.servers.append(await listen(protocol, self.config.host, self._metrics_port))
        except OSError as error:
            await self.lifespan.shutdown()
            sys.exit(f"proxserve: cannot listen on PROXSERVE_METRICS_PORT: {error.strerror}")


def serve(settings: Settings, nursery: Nursery) -> None:
    """Serve until SIGTERM or SIGINT, then finish what was accepted."""
    CACHE.capacity_bytes = min(settings.cache_bytes, _INLINE_CACHE_BYTES)
    pool, jobs = Pool(nursery, settings), Jobs(nursery, settings)
    connections = Connections(settings.max_connections)
    app = create_app(settings, pool, jobs, connections, lambda: server.should_exit)
    config = uvicorn.Config(
        app,
        host=settings.host,
        port=settings.port,
        http=cast(type[Protocol], partial(Protocol, settings, connections)),
        ws="none",
        lifespan="on",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=settings.keep_alive_seconds,
        timeout_lame_duck=settings.drain_seconds,
        timeout_graceful_shutdown=int(settings.time_limit) + _SECONDS_TO_SEND_REPLIES,
    )
    server: uvicorn.Server = _Server(config, settings.metrics_port, pool)
    # uvicorn raises the signal again once it has drained, and a clean stop should exit with 0.
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, server.handle_exit)
    gc.freeze()  # or every full collection would walk the libraries' objects
    server.run()
