"""The endpoint of every route that computes: it runs a task inline if it can, or in a worker."""

import time

from starlette.types import Receive, Scope, Send

from proxserve.api.backlog import Backlog, Share
from proxserve.api.exchange import Exchange, Reply
from proxserve.api.jobs import JobRoutes, wants_job
from proxserve.errors import Failure, Overloaded
from proxserve.runtime.frames import Chunk
from proxserve.runtime.inline import INLINE_BYTES, Admission, Inline
from proxserve.runtime.pool import Pool
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import ARRAYS, HungUp, Outcome, Task
from proxserve.runtime.worker_handle import Caller
from proxserve.schemas.hints import operator_named
from proxserve.wire import media
from proxserve.wire.decoding import peek_time_limit

_REPLY_TYPES = (media.JSON, media.MSGPACK, media.NDJSON)
_ARRAY_TYPES = (media.JSON, media.MSGPACK, media.NPY)


class Dispatcher:
    def __init__(self, settings: Settings, pool: Pool, backlog: Backlog, jobs: JobRoutes) -> None:
        self.job_routes = jobs
        self.settings = settings
        self.pool = pool
        self.backlog = backlog
        self.admission = Admission()
        self.inline = Inline(settings, self.admission)


class Endpoint:
    """The ASGI application of one route."""

    def __init__(self, template: str, dispatcher: Dispatcher, *, may_be_light: bool) -> None:
        self._template = template
        self._dispatcher = dispatcher
        self._may_be_light = may_be_light

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange = Exchange.of(scope)
        task = self._task(scope, exchange)
        reply = Reply(exchange, send)
        declared = exchange.header(b"content-length").strip()
        declared_size = int(declared) if declared.isdecimal() else 0
        if exchange.has_header(b"prefer") and wants_job(scope, task):
            if self._dispatcher.job_routes.jobs.is_installed:
                await self._dispatcher.job_routes.submit(
                    exchange, task, receive, declared_size, reply
                )
                return
            task.job_was_declined = True
        with Share(self._dispatcher.backlog) as share:
            try:
                if declared_size > INLINE_BYTES:
                    self._dispatcher.pool.require_room()
                body = await share.read_body(receive, declared_size, exchange.connection)
                task.received = time.monotonic()
                is_idle = self._dispatcher.pool.has_idle_worker
                self._dispatcher.admission.hear(scope["client"], has_idle_worker=is_idle)
                if self._may_be_light and share.size <= INLINE_BYTES and not task.gzipped:
                    outcome = self._dispatcher.inline.attempt(task, b"".join(body))
                    if outcome is not None:
                        await reply.finish(outcome)
                        return
                caller = Caller(reply.progress, exchange.connection.has_hung_up)
                outcome = await self._in_worker(task, body, share, caller)
            except Failure as failure:
                outcome = Outcome.of_failure(failure)
                if isinstance(failure, Overloaded):
                    outcome.retry_after = self._dispatcher.pool.retry_after()
            share.resize(len(outcome.body))
            await reply.finish(outcome)

    def _task(self, scope: Scope, exchange: Exchange) -> Task:
        named = scope["path_params"]
        exchange.route = self._template
        path = self._template.format_map(named)
        if "operator" in named:
            operator_named(named["operator"])
            exchange.route = path
        method = scope["method"]
        content_type = exchange.header(b"content-type") if method == "POST" else ""
        offered = _REPLY_TYPES if method == "POST" else _ARRAY_TYPES
        return Task(
            method=method,
            path=path,
            body_type=media.body_type(content_type, npy_allowed=path == ARRAYS),
            gzipped=media.is_gzipped(exchange.header(b"content-encoding")),
            reply_type=media.reply_type(exchange.header(b"accept"), offered),
            request_id=exchange.request_id,
            received=exchange.started,
            query=scope["query_string"].decode("latin-1"),
        )

    async def _in_worker(
        self, task: Task, body: list[Chunk], share: Share, caller: Caller
    ) -> Outcome:
        pool = self._dispatcher.pool
        patience = self._dispatcher.settings.time_limit
        if not pool.has_idle_worker:
            # Workers decode bodies, but a caller's own limit should also end its wait for one.
            asked = peek_time_limit(b"".join(body[:2] + body[2:][-2:]), task.body_type)
            patience = asked if 0 < asked < patience else patience

        def on_start() -> None:
            share.resize(0)
            share.require_room(0)  # unread replies may have filled it

        outcome = await pool.run(task, body, patience, caller, on_start)
        if caller.has_hung_up():
            raise HungUp
        return outcome
