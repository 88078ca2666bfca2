"""A worker process as the server sees it: given one task at a time, watched, stopped or killed."""

import asyncio
import contextlib
import math
import os
import signal
import socket
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from proxserve.errors import WorkerFailed
from proxserve.runtime import frames
from proxserve.runtime.machine import private_memory
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import GRACE_SECONDS, STOP_SIGNAL, HungUp, Outcome, Task, past_deadline

_WATCH_SECONDS = 0.02
# Work that cannot be asked to stop may be about to end, which would save the worker's cache.
_SECONDS_TO_END_UNASKED = 0.25


@dataclass(frozen=True, slots=True)
class Caller:
    """Whoever waits for a task."""

    on_progress: Callable[[frames.Chunk], Awaitable[None]]
    has_hung_up: Callable[[], bool]


@dataclass(slots=True)
class _TaskState:
    caller: Caller
    can_be_asked: bool = False
    iterates: bool = True  # until the worker says otherwise
    hung_up_at: float = math.inf


class Worker:
    def __init__(self, link: socket.socket, pid: int, settings: Settings, *, quick: bool) -> None:
        self.pid = pid
        self.quick = quick
        self.alive = True
        self._link = link
        self._time_limit = settings.time_limit
        self._memory_cap = settings.memory_cap(quick=quick)
        self._memory_at_birth = private_memory(pid)
        self._inbox: asyncio.Queue[tuple[frames.Head, bytearray] | Exception] = asyncio.Queue()
        self._next_watch: asyncio.TimerHandle | None = None
        self._in_use = asyncio.Lock()

    async def listen(self) -> None:
        """Collect the worker's messages until it has died and its last task has noticed."""
        with contextlib.suppress(ConnectionError):
            while True:
                self._inbox.put_nowait(await frames.receive_async(self._link))
        self.alive = False
        self._inbox.put_nowait(WorkerFailed("the worker died while it had this request"))
        async with self._in_use:  # the link must stay open while a task may still write to it
            pass

    async def run(self, task: Task, body: list[frames.Chunk], caller: Caller) -> Outcome:
        """Run a task, emptying `body` once it is sent. Any interruption kills the worker."""
        deadline = task.received + self._time_limit
        seconds_left = deadline + GRACE_SECONDS - time.monotonic()
        state = _TaskState(caller)
        self._watch_soon(state)
        try:
            async with self._in_use, asyncio.timeout(seconds_left) as timer:
                with contextlib.suppress(ConnectionError):  # the inbox tells of a death
                    await frames.send_async(self._link, vars(task), body)
                body.clear()
                state.can_be_asked = True
                while not isinstance(message := await self._inbox.get(), Exception):
                    head, payload = message
                    if head["kind"] == "outcome":
                        return Outcome(payload, **head["outcome"])
                    if head["kind"] == "progress":
                        await caller.on_progress(payload)
                    else:
                        deadline, state.iterates = head["deadline"], head["iterates"]
                        seconds_left = head["kill_at"] - time.monotonic()
                        timer.reschedule(asyncio.get_running_loop().time() + seconds_left)
                raise message
        except BaseException as error:
            self.kill()
            if isinstance(error, TimeoutError):
                raise past_deadline(deadline - task.received) from None
            raise
        finally:
            if self._next_watch is not None:
                self._next_watch.cancel()

    def _signal(self, number: int) -> None:
        if self.alive:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> None:
        self._signal(signal.SIGKILL)
        self.alive = False

    def _watch_soon(self, state: _TaskState) -> None:
        self._next_watch = asyncio.get_running_loop().call_later(_WATCH_SECONDS, self._watch, state)

    def _watch(self, state: _TaskState) -> None:
        now = time.monotonic()
        if state.caller.has_hung_up():
            state.hung_up_at = min(state.hung_up_at, now)
            self._ask_to_stop(state)
        # An address-space limit would also count what parsers reserve and never touch.
        if private_memory(self.pid) - self._memory_at_birth > self._memory_cap:
            cap = f"{self._memory_cap:,} bytes (PROXSERVE_WORKER_MEMORY_BYTES)"
            self._inbox.put_nowait(WorkerFailed(f"the work passed a worker's {cap}"))
        elif now - state.hung_up_at > (
            GRACE_SECONDS if state.iterates else _SECONDS_TO_END_UNASKED
        ):
            self._inbox.put_nowait(HungUp())
        else:
            self._watch_soon(state)
            return
        self.kill()

    def _ask_to_stop(self, state: _TaskState) -> None:
        """The signal only makes the worker look at its link, so it cannot stop a later task."""
        if state.can_be_asked:
            with contextlib.suppress(OSError):  # a link that is full is tried at the next watch
                frames.send(self._link, {})
                state.can_be_asked = False
                self._signal(STOP_SIGNAL)
