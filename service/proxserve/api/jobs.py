"""`Prefer: respond-async`, and the routes under `/jobs`."""

import re

from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from proxserve.api.backlog import Backlog, Share
from proxserve.api.exchange import Exchange, Reply
from proxserve.errors import InvalidInput
from proxserve.jobs.service import Jobs
from proxserve.runtime.frames import Head
from proxserve.runtime.tasks import ARRAYS, Outcome, Task
from proxserve.wire import media
from proxserve.wire.encoding import encode

_JOB, _RESULT = "/jobs/{id}", "/jobs/{id}/result"
_QUOTED = re.compile(rb'"(?:[^"\\]|\\.)*+"?')
_RESPOND_ASYNC = re.compile(rb"(?:^|,)[ \t]*respond-async[ \t]*(?:$|[,;=])", re.IGNORECASE)
_KEY = re.compile(r"[ -~]{1,255}")


def wants_job(scope: Scope, task: Task) -> bool:
    """RFC 7240 lets preferences come in several headers, and several to a header."""
    lists = (text for name, text in scope["headers"] if name == b"prefer")
    is_preferred = any(_RESPOND_ASYNC.search(_QUOTED.sub(b"", text)) for text in lists)
    return is_preferred and not task.path.startswith(ARRAYS)


class JobRoutes:
    def __init__(self, jobs: Jobs, backlog: Backlog) -> None:
        self.jobs = jobs
        self._backlog = backlog

    def routes(self) -> list[Route]:
        return [Route(_JOB, self, methods=["GET", "DELETE"]), Route(_RESULT, self, methods=["GET"])]

    async def submit(
        self, exchange: Exchange, task: Task, receive: Receive, declared_size: int, reply: Reply
    ) -> None:
        key = exchange.header(b"idempotency-key").strip() or None
        if key is not None and not _KEY.fullmatch(key):
            raise InvalidInput("Idempotency-Key must be at most 255 printable ASCII characters")
        with Share(self._backlog) as share:
            body = await share.read_body(receive, declared_size, exchange.connection)
            job = await self.jobs.submit(task, body, exchange.owner, key)
        if isinstance(job, Outcome):
            await reply.finish(job)
            return
        location = f"{self._backlog.settings.root_path}/jobs/{job['id']}".encode()
        headers = [(b"location", location), (b"preference-applied", b"respond-async")]
        await reply.finish(_shown(job, exchange, 202), headers)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        exchange, job = Exchange.of(scope), scope["path_params"]["id"]
        exchange.route = _RESULT if scope["path"].count("/") > 2 else _JOB
        with Share(self._backlog) as share:
            if scope["method"] == "DELETE":
                await self.jobs.delete(job, exchange.owner)
                outcome = Outcome(status=204)
            elif exchange.route == _JOB:
                outcome = _shown(await self.jobs.status(job, exchange.owner), exchange, 200)
            else:
                share.require_room(0)  # unread replies may have filled it
                outcome = await self._result(job, exchange)
            share.resize(len(outcome.body))
            await Reply(exchange, send).finish(outcome, [(b"cache-control", b"no-store")])

    async def _result(self, job: str, exchange: Exchange) -> Outcome:
        def reply_type(submitted: str) -> str:
            offered = (submitted, media.JSON, media.MSGPACK, media.NDJSON)
            return media.reply_type(exchange.header(b"accept"), offered)

        found = await self.jobs.result(job, exchange.owner, reply_type)
        return found if isinstance(found, Outcome) else _shown(found, exchange, 202)


def _shown(job: Head, exchange: Exchange, status: int) -> Outcome:
    wanted = media.reply_type(exchange.header(b"accept"), (media.JSON, media.MSGPACK))
    return Outcome(encode(job, wanted), wanted, status)
