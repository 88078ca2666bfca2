"""The worker processes: kept in being, and lent to requests in the order that the queue gives.

It is our own because the maintained pools either cannot kill one task or are not permissively
licensed.
"""

import asyncio
import math
import time
from collections.abc import Callable

from proxserve.errors import Overloaded, Timeout, WorkerFailed
from proxserve.runtime import frames, heap, logs
from proxserve.runtime.costs import Costs, kind_of
from proxserve.runtime.nursery import ORDINARY, QUICK, RETRY_SECONDS, Nursery
from proxserve.runtime.queueing import Ending, Queue, Ticket
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import HungUp, Outcome, Task, past_deadline
from proxserve.runtime.worker_handle import Caller, Worker

_REVIEW_SECONDS = 0.01
_SECONDS_TO_REPLACE = 1.0  # a fork takes milliseconds, so after this it is failing
_MOST_TRIED_BYTES = 16 * 2**20  # a larger body takes much of a trial just to decode


class Pool:
    def __init__(self, nursery: Nursery, settings: Settings) -> None:
        self._nursery = nursery
        self._settings = settings
        self._costs = Costs()
        self._queue = Queue(settings.workers)
        self._turns: dict[Ticket, tuple[asyncio.Future[Worker], Caller]] = {}
        self._idle: list[Worker] = []
        self._idle_quick: list[Worker] = []
        self._keepers: list[asyncio.Task[None]] = []
        self._next_review: asyncio.TimerHandle | None = None
        self._started = False
        self._last_death = -math.inf
        self._spawns_failing = False
        self._used = False
        self.living = 0
        self.restarts = 0
        self.quick_answers = self.quick_failures = 0

    @property
    def ready(self) -> bool:
        """Whether there is a worker, or will be one in a moment."""
        is_replacing = time.monotonic() - self._last_death < _SECONDS_TO_REPLACE
        return self._started and (self.living > 0 or (self._nursery.warm and is_replacing))

    @property
    def busy(self) -> int:
        return self.living - len(self._idle)

    @property
    def queued(self) -> int:
        return len(self._queue.waiting)

    @property
    def has_idle_worker(self) -> bool:
        return bool(self._idle)

    def retry_after(self) -> int:
        return max(1, math.ceil(self._queue.seconds_to_clear(time.monotonic())))

    def start(self) -> None:
        # The quick ones go first, so that they are there once the server is ready.
        sorts = [True] * self._settings.quick_workers + [False] * self._settings.workers
        duties = [self._nursery.keep(), self._keep_heap(), *map(self._keep, sorts)]
        self._keepers = [asyncio.create_task(duty) for duty in duties]

    async def stop(self) -> None:
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)

    def require_room(self) -> None:
        if not self._idle and self.queued >= self._settings.max_queue:
            raise self._full()

    async def run(
        self,
        task: Task,
        body: list[frames.Chunk],
        seconds: float,
        caller: Caller,
        on_start: Callable[[], None],
    ) -> Outcome:
        """Run a task that has `seconds` in all. `on_start` is called when its wait is over."""
        self._used = True
        size = sum(map(len, body))
        may_be_tried = self._settings.quick_workers > 0 and size <= _MOST_TRIED_BYTES
        cost = self._costs.of(kind_of(task, body, size))
        ticket = Ticket(cost, size, task.received, seconds, may_be_tried)
        self._queue.waiting.append(ticket)
        try:
            while True:
                worker = await self._turn(ticket, caller)
                if not worker.quick:
                    return await self._run(worker, ticket, task, body, caller, on_start)
                if outcome := await self._try(worker, ticket, task, body, caller):
                    on_start()
                    return outcome
        finally:
            self._forget(ticket)

    async def _run(
        self,
        worker: Worker,
        ticket: Ticket,
        task: Task,
        body: list[frames.Chunk],
        caller: Caller,
        on_start: Callable[[], None],
    ) -> Outcome:
        result: Outcome | Exception | None = None
        try:
            on_start()
            result = await worker.run(task, body, caller)
            return result
        except Exception as error:
            result = error
            raise
        finally:
            now = time.monotonic()
            self._queue.finish(ticket, _ending(result, caller), now)
            if now - ticket.started > _REVIEW_SECONDS:  # after less, the last review still holds
                self._shed(now)
            self._release(worker)

    async def _try(
        self, worker: Worker, ticket: Ticket, task: Task, body: list[frames.Chunk], caller: Caller
    ) -> Outcome | None:
        """The outcome, or None if the task is too much for a quick worker."""
        lines: list[frames.Chunk] = []

        async def hold_back(line: frames.Chunk) -> None:
            lines.append(line)

        outcome = None
        try:
            outcome = await worker.run(task, body.copy(), Caller(hold_back, caller.has_hung_up))
        except WorkerFailed:
            self.quick_failures += 1
            return None
        finally:
            self._queue.finish_trial(ticket, _ending(outcome, caller), time.monotonic())
            if outcome is not None:
                self._forget(ticket)
            self._release(worker)
        self.quick_answers += 1
        for line in lines:
            await caller.on_progress(line)
        return outcome

    async def _turn(self, ticket: Ticket, caller: Caller) -> Worker:
        turn: asyncio.Future[Worker] = asyncio.get_running_loop().create_future()
        self._turns[ticket] = (turn, caller)
        self._lend()
        if not turn.done() and ticket in self._queue.waiting[self._settings.max_queue :]:
            # A queue that is full of long work still lets short work by.
            if not (self._idle_quick and self._queue.take_for_trial(time.monotonic(), ticket)):
                raise self._full()
            self._give(ticket, self._idle_quick.pop())
        self._review_soon()
        return await turn

    def _full(self) -> Overloaded:
        count = self._settings.max_queue
        return Overloaded(f"every worker is busy and {count} requests wait (PROXSERVE_MAX_QUEUE)")

    def _lend(self) -> None:
        now = time.monotonic()
        while self._idle and (ticket := self._queue.take(now)):
            self._give(ticket, self._idle.pop())  # the last one used has the factorisations
        while self._turns and self._idle_quick and (ticket := self._queue.take_for_trial(now)):
            self._give(ticket, self._idle_quick.pop())

    def _give(self, ticket: Ticket, worker: Worker) -> None:
        turn, _ = self._turns.pop(ticket)
        if not turn.cancelled():  # only a stop that has run out of time cancels a request
            turn.set_result(worker)

    def _refuse(self, ticket: Ticket, error: Exception) -> None:
        turn, _ = self._turns[ticket]
        self._forget(ticket)
        if not turn.cancelled():
            turn.set_exception(error)

    def _forget(self, ticket: Ticket) -> None:
        self._turns.pop(ticket, None)
        if ticket in self._queue.waiting:
            self._queue.waiting.remove(ticket)

    def _release(self, worker: Worker) -> None:
        if worker.alive:
            (self._idle_quick if worker.quick else self._idle).append(worker)
            self._lend()

    def _review_soon(self) -> None:
        if self._turns and self._next_review is None:
            self._next_review = asyncio.get_running_loop().call_later(_REVIEW_SECONDS, self._review)

    def _review(self) -> None:
        self._next_review = None
        self._shed(time.monotonic())
        self._lend()
        self._review_soon()

    def _shed(self, now: float) -> None:
        for ticket, (_, caller) in list(self._turns.items()):
            if caller.has_hung_up():
                self._refuse(ticket, HungUp())
            elif now >= ticket.deadline:
                self._refuse(ticket, past_deadline(ticket.limit))
        for ticket in self._queue.shed(now):
            cause = f"every worker is busy, and the wait would take too much of {ticket.limit:g} s"
            self._refuse(ticket, Overloaded(f"{cause} (`time_limit` or PROXSERVE_TIME_LIMIT)"))

    async def _keep_heap(self) -> None:
        """Bodies and replies pass through this process too."""
        heap.keep_freed_memory()
        while True:
            self._used = False
            await asyncio.sleep(heap.LULL_SECONDS)
            if not self._used:
                heap.release_freed_memory()

    async def _keep(self, quick: bool) -> None:
        """Keep one worker in being."""
        while True:
            try:
                with self._nursery.spawn(QUICK if quick else ORDINARY) as link:
                    greeting, _ = await frames.receive_async(link)
                    self._spawns_failing = False
                    worker = Worker(link, greeting["pid"], self._settings, quick=quick)
                    await (self._employ_quick(worker) if quick else self._employ(worker))
            except OSError as error:
                if not self._spawns_failing:
                    fields = logs.crash_fields(error)
                    logs.log("error", "worker_not_started", detail=error.strerror, **fields)
                self._spawns_failing = True
                await asyncio.sleep(RETRY_SECONDS)

    async def _employ(self, worker: Worker) -> None:
        logs.log("info", "worker_started", pid=worker.pid)
        self.living += 1
        self._started |= self.living == self._settings.workers
        self._release(worker)
        await worker.listen()
        self.living -= 1
        self.restarts += 1
        self._last_death = time.monotonic()
        if worker in self._idle:
            self._idle.remove(worker)

    async def _employ_quick(self, worker: Worker) -> None:
        logs.log("debug", "quick_worker_started", pid=worker.pid)
        self._release(worker)
        await worker.listen()
        if worker in self._idle_quick:
            self._idle_quick.remove(worker)


def _ending(result: Outcome | Exception | None, caller: Caller) -> Ending:
    if caller.has_hung_up():
        return "hung_up"
    if isinstance(result, Outcome) and not result.out_of_time:
        return "done"
    return "out_of_time" if isinstance(result, Outcome | Timeout) else "failed"
