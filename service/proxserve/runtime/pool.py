"""Worker processes as the server sees them: lent one job at a time, killed to stop it, replaced.

It is our own because the maintained pools either cannot kill one task or are not permissively
licensed.
"""

import asyncio
import contextlib
import os
import signal
import socket
import time
from collections import deque
from collections.abc import Awaitable, Callable

from proxserve.errors import Failure, Overloaded, WorkerFailed
from proxserve.runtime import frames, heap, logs
from proxserve.runtime.jobs import GRACE_SECONDS, Job, Outcome, past_deadline
from proxserve.runtime.machine import private_memory
from proxserve.runtime.nursery import Nursery
from proxserve.runtime.settings import Settings

OnProgress = Callable[[frames.Chunk], Awaitable[None]]

_MEMORY_CHECK_SECONDS = 0.02
_RETRY_SPAWN_SECONDS = 0.2


class Worker:
    def __init__(self, link: socket.socket, pid: int, settings: Settings) -> None:
        self.pid = pid
        self.alive = True
        self._link = link
        self._settings = settings
        self._memory_at_birth = private_memory(pid)
        self._inbox: asyncio.Queue[tuple[frames.Head, bytearray] | Failure] = asyncio.Queue()
        self._memory_check: asyncio.TimerHandle | None = None
        self._in_use = asyncio.Lock()

    async def listen(self) -> None:
        """Collect the worker's messages until it has died and its last job has noticed."""
        with contextlib.suppress(ConnectionError):
            while True:
                self._inbox.put_nowait(await frames.receive_async(self._link))
        self.alive = False
        self._inbox.put_nowait(WorkerFailed("the worker died while it had this request"))
        async with self._in_use:  # the link must stay open while a job may still write to it
            pass

    async def run(self, job: Job, body: list[frames.Chunk], on_progress: OnProgress) -> Outcome:
        """Run a job, emptying `body` once it is sent. Whatever interrupts this kills the worker."""
        deadline = job.received + self._settings.time_limit
        seconds_left = deadline + GRACE_SECONDS - time.monotonic()
        self._check_memory_soon()
        try:
            async with self._in_use, asyncio.timeout(seconds_left) as timer:
                with contextlib.suppress(ConnectionError):  # the inbox tells of a death
                    await frames.send_async(self._link, vars(job), body)
                body.clear()
                while not isinstance(message := await self._inbox.get(), Failure):
                    head, payload = message
                    if head["kind"] == "outcome":
                        return Outcome(payload, **head["outcome"])
                    if head["kind"] == "progress":
                        await on_progress(payload)
                    else:
                        deadline = head["deadline"]
                        seconds_left = head["kill_at"] - time.monotonic()
                        timer.reschedule(asyncio.get_running_loop().time() + seconds_left)
                raise message
        except BaseException as error:
            self._kill()
            if isinstance(error, TimeoutError):
                raise past_deadline(deadline - job.received) from None
            raise
        finally:
            if self._memory_check is not None:
                self._memory_check.cancel()

    def _kill(self) -> None:
        if self.alive:
            self.alive = False
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, signal.SIGKILL)

    def _check_memory_soon(self) -> None:
        loop = asyncio.get_running_loop()
        self._memory_check = loop.call_later(_MEMORY_CHECK_SECONDS, self._check_memory)

    def _check_memory(self) -> None:
        # An address-space limit would also count what parsers reserve and never touch.
        cap = self._settings.worker_memory_bytes
        if private_memory(self.pid) - self._memory_at_birth <= cap:
            self._check_memory_soon()
            return
        cause = f"the work passed a worker's {cap:,} bytes (PROXSERVE_WORKER_MEMORY_BYTES)"
        self._inbox.put_nowait(WorkerFailed(cause))
        self._kill()


class Pool:
    def __init__(self, nursery: Nursery, settings: Settings) -> None:
        self._nursery = nursery
        self._settings = settings
        self._idle: list[Worker] = []
        self._waiting: deque[asyncio.Future[Worker]] = deque()
        self._keepers: list[asyncio.Task[None]] = []
        self._started = False
        self._spawns_failing = False
        self._used = False
        self.living = 0
        self.restarts = 0

    @property
    def ready(self) -> bool:
        """Whether the workers have started. Replacing one takes too little time to count."""
        return self._started and (self.living > 0 or not self._spawns_failing)

    @property
    def busy(self) -> int:
        return self.living - len(self._idle)

    @property
    def queued(self) -> int:
        return len(self._waiting)

    @property
    def has_idle_worker(self) -> bool:
        return bool(self._idle)

    def start(self) -> None:
        self._keepers = [asyncio.create_task(self._keep()) for _ in range(self._settings.workers)]
        self._keepers.append(asyncio.create_task(self._keep_heap()))

    async def stop(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)

    def require_room(self) -> None:
        if not self._idle and self.queued >= self._settings.max_queue:
            cause = f"every worker is busy and {self.queued} requests wait (PROXSERVE_MAX_QUEUE)"
            raise Overloaded(cause)

    async def acquire(self, job: Job, seconds: float) -> Worker:
        """A worker, in order of arrival, within `seconds` of the job's. `release` it afterwards."""
        self.require_room()
        self._used = True
        if self._idle:
            return self._idle.pop()  # the last one used has the caller's factorisations
        turn: asyncio.Future[Worker] = asyncio.get_running_loop().create_future()
        self._waiting.append(turn)
        try:
            async with asyncio.timeout(job.received + seconds - time.monotonic()):
                return await turn
        except BaseException as error:
            if turn.done() and not turn.cancelled():
                self.release(turn.result())
            elif turn in self._waiting:
                self._waiting.remove(turn)
            if isinstance(error, TimeoutError):
                raise past_deadline(seconds) from None
            raise

    def release(self, worker: Worker) -> None:
        if not worker.alive:
            return
        while self._waiting:
            if not (turn := self._waiting.popleft()).done():
                turn.set_result(worker)
                return
        self._idle.append(worker)

    async def _keep_heap(self) -> None:
        """Bodies and replies pass through this process too."""
        heap.keep_freed_memory()
        while True:
            self._used = False
            await asyncio.sleep(heap.LULL_SECONDS)
            if not self._used:
                heap.release_freed_memory()

    async def _keep(self) -> None:
        """Keep one worker in being."""
        while True:
            try:
                with self._nursery.spawn() as link:
                    greeting, _ = await frames.receive_async(link)
                    await self._employ(Worker(link, greeting["pid"], self._settings))
            except OSError as error:
                self._spawns_failing = True
                logs.log("error", "worker_not_started", **logs.crash_fields(error))
                await asyncio.sleep(_RETRY_SPAWN_SECONDS)

    async def _employ(self, worker: Worker) -> None:
        logs.log("info", "worker_started", pid=worker.pid)
        self.living += 1
        self._spawns_failing = False
        self._started |= self.living == self._settings.workers
        self.release(worker)
        await worker.listen()
        self.living -= 1
        self.restarts += 1
        if worker in self._idle:
            self._idle.remove(worker)
