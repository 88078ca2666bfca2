"""Jobs as the routes see them. The engine starts only once there are jobs, or a shared database."""

import asyncio
import contextlib
import importlib.util
import re
from collections.abc import Callable, Sequence
from typing import Any

import msgpack

from proxserve.errors import Cancelled, NotFound, Overloaded, UnknownRef, WorkerFailed
from proxserve.jobs.engine_handle import Answer, EngineHandle
from proxserve.jobs.messages import DATABASE_DOWN, NO_SUCH_JOB, TICK_SECONDS, Config
from proxserve.jobs.private_database import PrivateDatabase
from proxserve.runtime import logs
from proxserve.runtime.frames import Chunk, Head
from proxserve.runtime.job_workers import JobWorkers
from proxserve.runtime.nursery import Nursery
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import JobTask, Outcome, Task
from proxserve.wire.media import MSGPACK, PROBLEM

_ID = re.compile(r"[0-9a-f]{32}")
_KEPT_OF_A_TASK = ("path", "query", "body_type", "gzipped", "reply_type", "request_id")
_SECONDS_BETWEEN_LOOKS = 0.05
_SECONDS_FOR_A_CALL = 60  # an outage ends a call sooner, but not one to an engine that cannot start


class Jobs:
    def __init__(self, nursery: Nursery, settings: Settings) -> None:
        self.is_installed = importlib.util.find_spec("dbos") is not None
        self._workers = JobWorkers(nursery, settings)
        self._settings = settings
        self._private = PrivateDatabase(settings.store_dir, settings.port)
        self._opening = asyncio.Lock()
        self._config: Config | None = None
        self._engine: EngineHandle | None = None
        self._life: asyncio.Task[None] | None = None
        self._keeper: asyncio.Task[None] | None = None

    def levels(self) -> dict[str, int]:
        """As of the last heartbeat."""
        if self._engine is None:
            return {}
        is_down = self._engine.has_reported.is_set() and not self._engine.is_up
        return self._engine.levels | {
            "job_database_down": is_down,
            "job_workers_busy": self._workers.busy,
        }

    def start(self, is_ready: Callable[[], bool]) -> None:
        if self.is_installed:
            self._keeper = asyncio.create_task(self._keep(is_ready))

    async def stop(self) -> None:
        if self._keeper is not None:
            self._keeper.cancel()
        if self._engine is not None and self._life is not None:
            await self._engine.leave(self._life)
            self._life.cancel()
            await asyncio.wait([self._life])
        await self._workers.stop()

    async def submit(
        self, task: Task, body: Sequence[Chunk], owner: str, key: str | None
    ) -> Head | Outcome:
        """The job, once it is on disk; or the refusal of a ref that the store does not have."""
        await self._open(may_create=True)
        request = {name: getattr(task, name) for name in _KEPT_OF_A_TASK}
        found = await self._find_refs(request, body)
        refs = None if found.code else msgpack.unpackb(found.body)
        try:
            job, _ = await self._call(
                "submit", body, owner=owner, key=key, request=request, refs=refs
            )
        except (UnknownRef, Overloaded):
            if not found.code:
                raise
            return found
        return job

    async def status(self, job: str, owner: str) -> Head:
        return (await self._about("status", job, owner))[0]

    async def result(
        self, job: str, owner: str, reply_type: Callable[[str], str]
    ) -> Head | Outcome:
        """The job, until it has an outcome. `reply_type` is told the type that it asked for."""
        found, body = await self._about("result", job, owner)
        if found["job"]["status"] == "cancelled":
            raise Cancelled("the job was cancelled, so it has no result")
        if found["result"] is None:
            return dict(found["job"])
        if found["result"]["code"]:
            return Outcome(body, PROBLEM, **found["result"])
        wanted = reply_type(found["request"]["reply_type"])
        if wanted == MSGPACK:
            return Outcome(body, MSGPACK)
        task = JobTask.of(stage="convert", **found["request"] | {"reply_type": wanted})
        return await self._workers.run_errand(task, [body])

    async def delete(self, job: str, owner: str) -> None:
        await self._about("delete", job, owner)

    async def _find_refs(self, request: Head, body: Sequence[Chunk]) -> Outcome:
        """A body that twice kills the worker that reads it is left to fail as a job."""
        for _ in range(2):
            with contextlib.suppress(WorkerFailed):
                task = JobTask.of(stage="refs", **request)
                return await self._workers.run_errand(task, list(body))
        return Outcome(msgpack.packb([]))

    async def _about(self, kind: str, job: str, owner: str) -> Answer:
        if not self.is_installed:
            raise NotFound("this server has no jobs: it lacks proxserve's extra `jobs`")
        if not (_ID.fullmatch(job) and await self._open(may_create=False)):
            raise NotFound(NO_SUCH_JOB)
        return await self._call(kind, job=job, owner=owner)

    async def _call(self, kind: str, body: Sequence[Chunk] = (), **arguments: Any) -> Answer:
        if self._engine is not None:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_SECONDS_FOR_A_CALL):
                    return await self._engine.call(kind, body, **arguments)
        raise Overloaded(DATABASE_DOWN)

    async def _open(self, *, may_create: bool) -> bool:
        """Whether there is a database."""
        async with self._opening:
            if self._config is None:
                url = self._settings.database_url or await self._claim(may_create=may_create)
                if url is not None:
                    self._config = _config(self._settings, url)
                    self._revive(self._config)
        return self._config is not None

    async def _claim(self, *, may_create: bool) -> str | None:
        try:
            return await asyncio.to_thread(self._private.claim, may_create=may_create)
        except OSError as error:
            cause = f"the store (PROXSERVE_STORE_DIR) cannot hold jobs: {error.strerror}"
            raise Overloaded(cause) from None

    def _revive(self, config: Config) -> None:
        try:
            self._engine = EngineHandle(config, self._workers)
        except OSError as error:
            logs.log("error", "job_engine_not_started", detail=error.strerror)
        else:
            self._life = asyncio.create_task(self._engine.live())

    async def _keep(self, is_ready: Callable[[], bool]) -> None:
        while not is_ready():  # its imports would slow the start
            await asyncio.sleep(_SECONDS_BETWEEN_LOOKS)
        with contextlib.suppress(Overloaded):
            await self._open(may_create=False)
        while True:
            await asyncio.sleep(TICK_SECONDS)
            if self._config is not None and (self._life is None or self._life.done()):
                logs.log("error", "job_engine_died")
                self._revive(self._config)


def _config(settings: Settings, url: str) -> Config:
    return Config(
        url=url,
        is_private=settings.database_url is None,
        store_dir=str(settings.store_dir),
        workers=settings.job_workers,
        max_jobs=settings.max_jobs,
        job_bytes=settings.job_bytes,
        retention_seconds=settings.job_retention_seconds,
        log_level=settings.log_level,
    )
