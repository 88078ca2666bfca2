"""The engine's process as the server sees it: kept in being, called, and served with workers.

It is a process, so that neither DBOS's imports and polling nor a stalled database cost the event
loop anything. The server calls for each heartbeat, so a frozen server falls silent too.
"""

import asyncio
import itertools
import os
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import orjson

from proxserve.errors import Failure, Overloaded, WorkerFailed
from proxserve.jobs.messages import DATABASE_DOWN, SECONDS_TO_LEAVE, TICK_SECONDS, Config
from proxserve.runtime import frames, logs
from proxserve.runtime.frames import Chunk, Head
from proxserve.runtime.job_workers import JobWorkers
from proxserve.runtime.tasks import HungUp, JobTask, Outcome
from proxserve.runtime.worker_handle import Caller

_SECONDS_FOR_A_TICK = 10  # past this the database counts as down, and nobody waits for it
_FAILURES = {kind.code: kind for kind in Failure.__subclasses__()}

Answer = tuple[Head, bytearray]


class EngineHandle:
    """One life of the process."""

    def __init__(self, config: Config, workers: JobWorkers) -> None:
        self.levels: dict[str, int] = {}
        self.is_up = False
        self.has_reported = asyncio.Event()
        self._workers = workers
        self._ids = itertools.count()
        self._calls: dict[int, asyncio.Future[Answer]] = {}
        self._wanted: set[int] = set()
        self._outbox: asyncio.Queue[tuple[Head, Sequence[Chunk]]] = asyncio.Queue()
        self._link, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "proxserve.jobs.engine", str(theirs.fileno())],
                # DBOS's own variables could send it to its hosted service.
                env={name: text for name, text in os.environ.items() if name[:4] != "DBOS"},
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
            )
        self._link.setblocking(False)
        self._send(asdict(config))

    async def live(self) -> None:
        """Until the process has ended."""
        try:
            async with asyncio.TaskGroup() as duties:
                duties.create_task(self._write())
                await frames.receive_async(self._link)  # it has finished its imports
                duties.create_task(self._tick())
                await self._read(duties)
        except* ConnectionError:
            pass
        finally:
            self._link.close()
            self._process.kill()
            self._process.wait()
            self._report(is_up=False)

    async def leave(self, life: asyncio.Task[None]) -> None:
        """Hand the tasks back to the queue, for other replicas or for the next start."""
        if self.is_up:
            self._send({"kind": "leave"})
            await asyncio.wait([life], timeout=SECONDS_TO_LEAVE)

    async def call(self, kind: str, body: Sequence[Chunk] = (), **arguments: Any) -> Answer:
        await self.has_reported.wait()
        if not self.is_up:
            raise Overloaded(DATABASE_DOWN)
        head, reply = await self._ask(kind, arguments, body)
        if head["kind"] == "refusal":
            raise _FAILURES[head["code"]](head["detail"])
        return head["reply"], reply

    def _ask(self, kind: str, arguments: Head, body: Sequence[Chunk]) -> asyncio.Future[Answer]:
        number = next(self._ids)
        self._calls[number] = asyncio.get_running_loop().create_future()
        self._send({"kind": kind, "id": number, "arguments": arguments}, body)
        return self._calls[number]

    def _send(self, head: Head, body: Sequence[Chunk] = ()) -> None:
        """Through one writer, so that no frame is cut short by a caller who gives up."""
        self._outbox.put_nowait((head, body))

    async def _write(self) -> None:
        while True:
            await frames.send_async(self._link, *await self._outbox.get())

    async def _read(self, duties: asyncio.TaskGroup) -> None:
        while True:
            head, body = await frames.receive_async(self._link)
            if head["kind"] == "run":
                self._wanted.add(head["id"])
                duties.create_task(self._run(head["id"], JobTask.of(**head["task"]), [body]))
            elif head["kind"] == "stop":
                self._wanted.discard(head["id"])
            elif not (call := self._calls.pop(head["id"])).done():
                call.set_result((head, body))
            del body

    async def _tick(self) -> None:
        while True:
            tick = self._ask("tick", {}, ())
            if not (await asyncio.wait([tick], timeout=_SECONDS_FOR_A_TICK))[0]:
                self._note_outage(f"it has not answered for {_SECONDS_FOR_A_TICK} s")
                self._report(is_up=False, spared=tick)
            head, _ = await tick
            if head["kind"] == "refusal":
                self._note_outage(head["cause"])
            else:
                self.levels = head["reply"]
                if not self.is_up:
                    logs.log("info", "job_database_up")
            self._report(is_up=head["kind"] == "reply")
            await asyncio.sleep(TICK_SECONDS)

    def _note_outage(self, cause: str) -> None:
        if self.is_up or not self.has_reported.is_set():
            logs.log("error", "job_database_down", detail=cause)

    def _report(self, *, is_up: bool, spared: object = None) -> None:
        self.is_up = is_up
        self.has_reported.set()
        refusal = {"kind": "refusal", "code": Overloaded.code, "detail": DATABASE_DOWN}
        for call in () if is_up else self._calls.values():
            if call is not spared and not call.done():
                call.set_result((refusal, bytearray()))

    async def _run(self, number: int, task: JobTask, body: list[Chunk]) -> None:
        async def on_progress(line: Chunk) -> None:
            figures = orjson.loads(line)
            del figures["progress"]
            self._send({"kind": "progress", "id": number, "figures": figures})

        caller = Caller(on_progress, lambda: number not in self._wanted)
        head: Head = {"kind": "outcome", "id": number}
        try:
            outcome = await self._workers.run(task, body, caller)
        except (WorkerFailed, HungUp) as death:
            outcome, head["mishap"] = Outcome(), str(death)
        except Failure as failure:
            outcome = Outcome.of_failure(failure)
        if outcome.code == Overloaded.code:  # the store has failed, which may pass
            head["mishap"] = orjson.loads(outcome.body)["detail"]
        self._wanted.discard(number)
        head |= {"status": outcome.status, "code": outcome.code}
        self._send(head | {"seconds": time.monotonic() - task.received}, [outcome.body])
