"""Running the application in uvicorn."""

import gc
import signal

import uvicorn

from proxserve.api.app import create_app
from proxserve.api.protocol import Protocol
from proxserve.core.numerics.cache import CACHE
from proxserve.runtime.nursery import Nursery
from proxserve.runtime.pool import Pool
from proxserve.runtime.settings import Settings

_INLINE_CACHE_BYTES = 16 * 2**20
_SECONDS_TO_SEND_REPLIES = 10


def serve(settings: Settings, nursery: Nursery) -> None:
    """Serve until SIGTERM or SIGINT, then finish what was accepted."""
    CACHE.capacity_bytes = min(settings.cache_bytes, _INLINE_CACHE_BYTES)
    app = create_app(settings, Pool(nursery, settings), is_stopping=lambda: server.should_exit)
    config = uvicorn.Config(
        app,
        host=settings.host,
        port=settings.port,
        http=Protocol,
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
    server: uvicorn.Server = uvicorn.Server(config)
    # uvicorn raises the signal again once it has drained, and a clean stop should exit with 0.
    for stop in (signal.SIGTERM, signal.SIGINT):
        signal.signal(stop, server.handle_exit)
    gc.freeze()  # or every full collection would walk the libraries' objects
    server.run()
