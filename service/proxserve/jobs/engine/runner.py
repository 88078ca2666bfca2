"""The one workflow: run a task of a job in one of the server's workers, and keep its outcome."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from dbos import DBOS

from proxserve.errors import UnknownRef, WorkerFailed
from proxserve.jobs.engine import tables
from proxserve.jobs.engine.database import UNREACHABLE
from proxserve.jobs.engine.link import Link, Running
from proxserve.jobs.engine.progression import Progression, Result, Try
from proxserve.jobs.messages import TICK_SECONDS
from proxserve.runtime import logs
from proxserve.runtime.frames import Chunk, Head

Found = TypeVar("Found")

MOST_TRIES = 5
_WATCH_SECONDS = 0.25
_MOST_RESTORATIONS = 3  # uploads may evict an array in the moment before its use
# DBOS frees a workflow's place only once it has recorded its end, a moment after this.
_SECONDS_TO_FREE_A_PLACE = (0.008, 0.016, 0.032, 0.064)


class Runner:
    def __init__(self, progression: Progression, link: Link, workers: int) -> None:
        self._progression = progression
        self._link = link
        self._trying: list[Try] = []
        self._workers = workers
        self._staying = threading.Event()
        self._staying.set()

        @DBOS.step(name=tables.STEP)
        def run(job: str, number: int) -> None:
            self._run(job, number)

        @DBOS.workflow(name=tables.WORKFLOW, max_recovery_attempts=None)  # `Try` counts them
        def task(job: str, number: int) -> None:
            run(job, number)
            threading.Thread(target=self._take_next, daemon=True).start()

    def leave(self, *, cleanly: bool) -> None:
        self._staying.clear()
        for try_ in self._trying.copy() if cleanly else ():
            self._progression.give_back(try_)

    def _take_next(self) -> None:
        """Without this, each task would wait for DBOS's next poll."""
        for seconds in _SECONDS_TO_FREE_A_PLACE:
            time.sleep(seconds)
            if len(self._trying) >= self._workers:
                return
            DBOS.wake_queue(tables.QUEUE)

    def _run(self, job: str, number: int) -> None:
        while self._staying.wait() and (try_ := _patiently(self._progression.begin, job, number)):
            self._trying.append(try_)
            try:
                result = self._try(try_)
            except Exception as error:
                logs.log("error", "crash", job=job, **logs.crash_fields(error))
                result = Result.of_failure(WorkerFailed("the job failed inside the server"))
            self._trying.remove(try_)
            if result is not None:
                _patiently(self._progression.finish, try_, result)
                return

    def _try(self, try_: Try) -> Result | None:
        """None if the task was stopped, or if it met a mishap and has tries left."""
        if try_.count > MOST_TRIES:
            return _given_up("its replica died")
        fields = {"job": try_.job, "task": try_.number, "request_id": try_.task["request_id"]}
        logs.log("info", "job_task_started", **fields, tries=try_.count)
        if (outcome := self._with_its_arrays(try_)) is None:
            return None
        head, body = outcome
        if "mishap" in head:
            logs.log("warning", "job_task_failed", **fields, detail=head["mishap"])
            if try_.count == MOST_TRIES:
                return _given_up(head["mishap"])
            time.sleep(TICK_SECONDS)
            return None
        result = Result(head["status"], head["code"], body, head["seconds"])
        ending = {"status": result.status, "duration_ms": round(result.seconds * 1e3, 3)}
        logs.log("info", "job_task_finished", **fields, **ending)
        return result

    def _with_its_arrays(self, try_: Try) -> tuple[Head, Chunk] | None:
        """The outcome. If the store lacks an array, the job's own copies go into it."""
        for restorations in itertools.count():
            running = self._start(try_)
            if not self._wait(try_, running):
                return None
            if running.outcome[0]["code"] != UnknownRef.code or restorations == _MOST_RESTORATIONS:
                break
            for ref in try_.refs:
                restore = try_.task | {"stage": "restore"}
                running = self._link.run(restore, _patiently(self._progression.array, ref))
                running.has_ended.wait()
                if running.outcome[0]["code"]:
                    return running.outcome
        return running.outcome

    def _start(self, try_: Try) -> Running:
        sizes, payload = _patiently(self._progression.payload, try_)
        return self._link.run(try_.task | {"input_sizes": sizes}, payload)

    def _wait(self, try_: Try, running: Running) -> bool:
        """Whether the task was wanted to its end."""
        while not running.has_ended.wait(_WATCH_SECONDS):
            figures, running.figures = running.figures, None
            with contextlib.suppress(*UNREACHABLE):  # the work can go on meanwhile
                if not self._progression.is_wanted(try_, figures):
                    self._link.send({"kind": "stop", "id": running.id})
                    running.has_ended.wait()
                    return False
        if running.figures:
            _patiently(self._progression.is_wanted, try_, running.figures)
        return True


def _given_up(cause: str) -> Result:
    detail = f"the job was given up after {MOST_TRIES} tries; in the last, {cause}"
    return Result.of_failure(WorkerFailed(detail))


def _patiently(action: Callable[..., Found], *arguments: Any) -> Found:
    """An outcome is worth keeping until the database is back."""
    while True:
        with contextlib.suppress(*UNREACHABLE):
            return action(*arguments)
        time.sleep(TICK_SECONDS)
