"""The application: its routes, and the parts that they share."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache, partial

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from starlette.exceptions import HTTPException
from starlette.routing import Route

from proxserve.api import openapi
from proxserve.api.backlog import Backlog
from proxserve.api.connections import Connections
from proxserve.api.dispatch import Dispatcher, Endpoint
from proxserve.api.gateway import PROBES, Gateway
from proxserve.api.jobs import JobRoutes
from proxserve.api.metrics import Metrics
from proxserve.api.openapi.plain import plain_document
from proxserve.api.pages import add_pages
from proxserve.errors import Overloaded
from proxserve.jobs.service import Jobs
from proxserve.runtime.inline import INLINE_ROUTES
from proxserve.runtime.pool import Pool
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import ARRAYS
from proxserve.schemas.base import ROUTES
from proxserve.schemas.catalogue import catalogue
from proxserve.schemas.validation import OPERATOR_ROUTES
from proxserve.wire import media
from proxserve.wire.encoding import encode


def create_app(
    settings: Settings,
    pool: Pool,
    jobs: Jobs,
    connections: Connections,
    is_stopping: Callable[[], bool],
) -> FastAPI:
    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        pool.start()
        jobs.start(lambda: pool.ready)
        watch = asyncio.create_task(connections.watch())
        yield
        watch.cancel()
        await jobs.stop()
        await pool.stop()

    app = FastAPI(
        lifespan=lifespan,
        openapi_url=None,
        redirect_slashes=False,
        exception_handlers={HTTPException: _leave_to_gateway},
        telemetry={
            "tracing": settings.tracing,
            "auto_configure": settings.tracing,
            "metrics": False,
            "logs": False,  # they would quote exceptions, which may quote payloads
            "exclude": lambda scope: scope["path"].removeprefix(settings.root_path) in PROBES,
        },
    )
    backlog = Backlog(settings)
    metrics = Metrics(pool, jobs, backlog, connections)
    job_routes = JobRoutes(jobs, backlog)
    app.router.routes += _computing_routes(Dispatcher(settings, pool, backlog, job_routes))
    app.router.routes += job_routes.routes()
    _add_service_routes(app, metrics, lambda: pool.ready and not is_stopping())
    add_pages(app)
    app.add_middleware(Gateway, settings=settings, metrics=metrics)
    if settings.cors_origins:
        app.add_middleware(
            CORSMiddleware,
            allow_origins=settings.cors_origins,
            allow_methods=["GET", "HEAD", "POST", "DELETE"],
            allow_headers=[
                "Authorization",
                "Content-Type",
                "Content-Encoding",
                "X-Request-ID",
                "Prefer",
                "Idempotency-Key",
            ],
            expose_headers=[
                "Server-Timing",
                "Retry-After",
                "X-Request-ID",
                "Location",
                "Preference-Applied",
            ],
        )
    return app


async def _leave_to_gateway(_: Request, error: Exception) -> Response:
    raise error


def _computing_routes(dispatcher: Dispatcher) -> list[Route]:
    """One route serves all operators, since a router tries its routes one by one."""

    def route(template: str, *methods: str, may_be_light: bool = False) -> Route:
        endpoint = Endpoint(template, dispatcher, may_be_light=may_be_light)
        return Route(template, endpoint, methods=methods)

    return [
        *(route(f"/{verb}/{{operator}}", "POST", may_be_light=True) for verb in OPERATOR_ROUTES),
        *(route(path, "POST", may_be_light=path in INLINE_ROUTES) for path in ROUTES),
        route(ARRAYS, "POST"),
        route(f"{ARRAYS}/{{ref}}", "GET", "DELETE"),
    ]


@cache
def _as_json(document: Callable[[], object]) -> bytes:
    return orjson.dumps(document())


def _add_service_routes(app: FastAPI, metrics: Metrics, is_ready: Callable[[], bool]) -> None:
    get = partial(app.api_route, methods=["GET", "HEAD"])

    @get("/healthz")
    async def healthz() -> dict[str, str]:
        return {"status": "ok"}

    @get("/readyz")
    async def readyz() -> dict[str, str]:
        if not is_ready():
            raise Overloaded("the server is starting or stopping, or can get no worker")
        return {"status": "ready"}

    @get("/metrics")
    async def prometheus() -> Response:
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    # These take a moment on their first call, so they run in a thread.
    @get("/operators")
    def operators(request: Request) -> Response:
        wanted = media.reply_type(request.headers.get("accept", ""), (media.JSON, media.MSGPACK))
        listing = encode({"operators": catalogue()}, wanted)
        return Response(listing, media_type=wanted, headers={"Vary": "Accept"})

    @get("/openapi.json")
    def openapi_json() -> Response:
        return Response(_as_json(openapi.document), media_type=media.JSON)

    @get("/openapi-plain.json")
    def plain_openapi_json() -> Response:
        return Response(_as_json(plain_document), media_type=media.JSON)
