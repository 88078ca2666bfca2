"""What happens to every request: an id, the key check, problem documents, the log and metrics."""

import hashlib
import hmac
import time

from starlette.exceptions import HTTPException
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from proxserve.api.exchange import Exchange, Reply
from proxserve.api.metrics import Metrics
from proxserve.errors import Failure, MethodNotAllowed, NotFound, Unauthorized
from proxserve.runtime import logs
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import HungUp, Outcome
from proxserve.schemas.hints import route_hint

PROBES = {"/healthz", "/readyz"}
# The pages hold no data, and have to load before anyone can type a key into them.
_OPEN_PATHS = PROBES | {"/", "/docs", "/openapi.json", "/openapi-plain.json"}
_OPEN_PREFIX = "/static/"
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}


def _digest(key: str) -> bytes:
    """Keys are compared by digest, so that the time taken does not tell their length either."""
    return hashlib.sha256(key.encode("latin-1")).digest()


class Gateway:
    def __init__(self, app: ASGIApp, settings: Settings, metrics: Metrics) -> None:
        self._app = app
        self._root_path = settings.root_path
        self._keys = [_digest(key) for key in settings.api_keys]
        self._metrics = metrics
        self._metrics_port = settings.metrics_port

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        exchange = Exchange(scope)
        # Probes and scrapers come without the prefix, so a path is served both ways.
        if self._root_path and scope["path"].startswith(f"{self._root_path}/"):
            scope["path"] = scope["path"].removeprefix(self._root_path)

        async def send_with_id(message: Message) -> None:
            if message["type"] == "http.response.start":
                exchange.status = message["status"]
                message["headers"] = [
                    *message["headers"],
                    (b"x-request-id", exchange.request_id.encode()),
                    (b"x-content-type-options", b"nosniff"),
                ]
            await send(message)

        try:
            if scope["path"] == self._root_path:  # the pages' relative addresses need the slash
                await RedirectResponse(f"{self._root_path}/")(scope, receive, send_with_id)
                return
            if self._metrics_port and scope["server"][1] == self._metrics_port:
                if scope["path"] != "/metrics":
                    raise NotFound("this port serves only /metrics (PROXSERVE_METRICS_PORT)")
            elif self._keys:
                self._authorize(scope["path"], exchange)
            await self._app(scope, receive, send_with_id)
        except HungUp:
            exchange.status = 499
        except Failure as failure:
            await Reply(exchange, send_with_id).finish(Outcome.of_failure(failure))
        except HTTPException as error:
            await _refuse_route(error, scope["path"], Reply(exchange, send_with_id))
        finally:
            self._record(scope, exchange)

    def _authorize(self, path: str, exchange: Exchange) -> None:
        if path in _OPEN_PATHS or path.startswith(_OPEN_PREFIX):
            return
        scheme, _, key = exchange.header(b"authorization").partition(" ")
        if scheme.lower() != "bearer":
            raise Unauthorized("this server needs the header `Authorization: Bearer <key>`")
        given = _digest(key.strip())
        if not sum(hmac.compare_digest(given, known) for known in self._keys):
            raise Unauthorized("the bearer key is not one of this server's")
        exchange.owner = given.hex()

    def _record(self, scope: Scope, exchange: Exchange) -> None:
        seconds = time.monotonic() - exchange.started
        if exchange.route == "other" and "route" in scope:
            exchange.route = scope["route"].path
        outcome = exchange.outcome
        # A stream's error comes after its 200.
        status = outcome.status if outcome and exchange.status != 499 else exchange.status
        self._metrics.observe(exchange.route, status, seconds, outcome)
        logs.log(
            "debug" if exchange.route in PROBES else "warning" if status >= 500 else "info",
            "request",
            request_id=exchange.request_id,
            method=scope["method"] if scope["method"] in _METHODS else "other",
            route=exchange.route,
            status=status,
            code=(outcome and outcome.code) or None,
            duration_ms=round(seconds * 1e3, 3),
        )


async def _refuse_route(error: HTTPException, path: str, reply: Reply) -> None:
    if error.status_code != 405:
        missing = NotFound(f"nothing is served at this path; {route_hint(path)}")
        await reply.finish(Outcome.of_failure(missing))
        return
    allowed = (error.headers or {}).get("Allow", "GET")
    refusal = Outcome.of_failure(MethodNotAllowed(f"this path takes only {allowed}"))
    await reply.finish(refusal, [(b"allow", allowed.encode())])
