"""Workers for jobs: forked from the same nursery when needed, and ended when idle.

A job may hold a worker for an hour, so it takes none of those that requests wait for. They run at
a lower priority, so that it takes little of a request's processor either.
"""

import asyncio
import contextlib
import time

from proxserve.errors import Overloaded
from proxserve.runtime import frames, logs
from proxserve.runtime.nursery import FOR_JOBS, RETRY_SECONDS, Nursery
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import JobTask, Outcome
from proxserve.runtime.worker_handle import Caller, Worker

_IDLE_SECONDS = 30  # until then it keeps its factorisations for the next job
_ERRAND_SECONDS = 60  # as a request has by default


async def _unheard(_: frames.Chunk) -> None:
    pass


class JobWorkers:
    def __init__(self, nursery: Nursery, settings: Settings) -> None:
        self.busy = 0
        self._nursery = nursery
        self._settings = settings.for_jobs()
        self._places = asyncio.Semaphore(settings.job_workers)
        self._errand = asyncio.Lock()
        self._idle: dict[Worker, asyncio.TimerHandle] = {}
        self._lives: set[asyncio.Task[None]] = set()

    async def run(self, task: JobTask, body: list[frames.Chunk], caller: Caller) -> Outcome:
        async with self._places:
            self.busy += 1
            try:
                return await self._run(task, body, caller)
            finally:
                self.busy -= 1

    async def run_errand(self, task: JobTask, body: list[frames.Chunk]) -> Outcome:
        """Decoding or encoding for a caller who waits. It has one more worker to itself."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_ERRAND_SECONDS), self._errand:
                return await self._run(task, body, Caller(_unheard, lambda: False))
        raise Overloaded(f"no worker could read or write the job within {_ERRAND_SECONDS} s")

    async def stop(self) -> None:
        for life in self._lives:
            life.cancel()
        await asyncio.gather(*self._lives, return_exceptions=True)

    async def _run(self, task: JobTask, body: list[frames.Chunk], caller: Caller) -> Outcome:
        worker = await self._take()
        task.received = time.monotonic()
        outcome = await worker.run(task, body, caller)
        retire = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._retire, worker)
        self._idle[worker] = retire
        return outcome

    async def _take(self) -> Worker:
        while self._idle:
            worker, retire = self._idle.popitem()  # the last one used has the factorisations
            retire.cancel()
            if worker.alive:
                return worker
        born: asyncio.Future[Worker] = asyncio.get_running_loop().create_future()
        life = asyncio.create_task(self._live(born))
        self._lives.add(life)
        life.add_done_callback(self._lives.discard)
        return await born

    async def _live(self, born: asyncio.Future[Worker]) -> None:
        while not born.done():
            with contextlib.suppress(OSError), self._nursery.spawn(FOR_JOBS) as link:
                greeting, _ = await frames.receive_async(link)
                if not born.cancelled():
                    logs.log("info", "job_worker_started", pid=greeting["pid"])
                    born.set_result(Worker(link, greeting["pid"], self._settings, quick=False))
                    await born.result().listen()
                return
            await asyncio.sleep(RETRY_SECONDS)  # the pool reports it, and replaces the nursery

    def _retire(self, worker: Worker) -> None:
        del self._idle[worker]
        worker.kill()
