"""How a job moves on as its tasks begin and end. Each move is one transaction.

A task may run twice at once, if its replica was taken for dead. The first outcome counts, and until
there is one both go on, since neither can tell which of them DBOS would requeue.
"""

import time
from dataclasses import dataclass
from typing import Any

import msgpack
import orjson
import sqlalchemy as sa

from proxserve.errors import Failure, over_limit
from proxserve.jobs.engine import blobs
from proxserve.jobs.engine.records import UNFINISHED, Records, end
from proxserve.jobs.engine.tables import ARRAY_OWNER, HOLDS, JOBS, START, TASKS
from proxserve.jobs.messages import SPLIT
from proxserve.runtime.frames import Chunk, Head
from proxserve.wire.problems import STATUS, problem


@dataclass(frozen=True)
class Result:
    """What a task answered: MessagePack, or else a problem in JSON."""

    status: int
    code: str
    body: Chunk
    seconds: float = 0.0

    @classmethod
    def of_failure(cls, failure: Failure) -> "Result":
        return cls(STATUS[failure.code], failure.code, orjson.dumps(problem(failure)))

    def head(self) -> Head:
        return {"status": self.status, "code": self.code}


@dataclass(frozen=True)
class Try:
    job: str
    number: int
    count: int
    task: Head  # the fields of a JobTask
    inputs: list[str]  # the blobs that go before the body
    refs: list[str]


class Progression:
    def __init__(self, records: Records) -> None:
        self._records = records
        self._database = records.database

    def begin(self, job: str, number: int) -> Try | None:
        """Count a try, unless the task or its job has ended."""
        with self._database.begin() as connection:
            started = sa.func.coalesce(JOBS.c.started, time.time())
            found = _locked(connection, job, status="running", started=started)
            counted = _unfinished(job, number).values(tries=TASKS.c.tries + 1)
            if not (found and (count := connection.scalar(counted.returning(TASKS.c.tries)))):
                return None
            times = connection.scalars(sa.select(TASKS.c.seconds).filter_by(job=job)).all()
            refs = list(connection.scalars(sa.select(HOLDS.c.ref).filter_by(job=job)))
        if number == START:
            stage, inputs = "start", range(0)
        else:
            stage, inputs = ("part", range(1)) if number <= found.parts else ("join", range(number))
        task = found.request | {"stage": stage, "part": number - 1}
        task |= {"spent": sum(filter(None, times)), "parts_left": times.count(None)}
        return Try(job, number, count, task, list(map(str, inputs)), refs)

    def payload(self, try_: Try) -> tuple[list[int], list[bytes]]:
        """The sizes of the earlier tasks' replies; and those replies, then the body."""
        with self._database.connect() as connection:
            read = [blobs.read(connection, try_.job, name) for name in (*try_.inputs, "body")]
        sizes = [sum(map(len, blob)) for blob in read[:-1]]
        return sizes, [chunk for blob in read for chunk in blob]

    def array(self, ref: str) -> list[bytes]:
        with self._database.connect() as connection:
            return blobs.read(connection, ARRAY_OWNER, ref)

    def is_wanted(self, try_: Try, figures: Head | None) -> bool:
        """Whether the task still lacks an outcome. It also records any new figures of progress."""
        task = TASKS.select().filter_by(job=try_.job, number=try_.number, seconds=None)
        with self._database.begin() as connection:
            if figures and (found := _locked(connection, try_.job)):
                _locked(connection, try_.job, progress=(found.progress or {}) | figures)
            return connection.execute(task).first() is not None

    def give_back(self, try_: Try) -> None:
        """A try that a clean stop cuts short does not count."""
        with self._database.begin() as connection:
            connection.execute(_unfinished(try_.job, try_.number).values(tries=TASKS.c.tries - 1))

    def finish(self, try_: Try, result: Result) -> None:
        job, number = try_.job, try_.number
        with self._database.begin() as connection:
            if not (found := _locked(connection, job)):
                return
            result = self._within_room(connection, result)
            finished = _unfinished(job, number).values(seconds=result.seconds, result=result.head())
            if not connection.execute(finished).rowcount:
                return
            if result.status != SPLIT and try_.task["stage"] != "part":
                _answer(connection, job, result)
                return
            blobs.write(connection, job, str(number), blobs.chunks_of(result.body))
            if result.status == SPLIT:
                parts = msgpack.unpackb(result.body)["parts"]
                _locked(connection, job, parts=parts, progress={"parts": parts, "parts_done": 0})
                self._records.enqueue(connection, job, range(1, parts + 1))
            else:
                self._after_part(connection, found)

    def _after_part(self, connection: sa.Connection, job: Any) -> None:
        """A job fails as on one machine: with the first of its parts' failures."""
        done = job.progress["parts_done"] + 1
        _locked(connection, job.id, progress=job.progress | {"parts_done": done})
        parts = TASKS.select().where(TASKS.c.job == job.id, TASKS.c.number > START)
        for part in connection.execute(parts.order_by(TASKS.c.number)).all():
            if part.seconds is None:
                return
            if part.result["code"]:
                body = b"".join(blobs.read(connection, job.id, str(part.number)))
                _answer(connection, job.id, Result(**part.result, body=body))
                return
        self._records.enqueue(connection, job.id, [job.parts + 1])

    def _within_room(self, connection: sa.Connection, result: Result) -> Result:
        """Replies may take as much again as is admitted, so that a full queue can still drain."""
        limit, size = self._records.config.job_bytes, len(result.body)
        if result.code or blobs.total_bytes(connection) + size <= 2 * limit:
            return result
        cause = f"the reply's {size:,} bytes would bring the jobs to over twice their limit"
        return Result.of_failure(over_limit(cause, "job_bytes", limit))


def _locked(connection: sa.Connection, job: str, **values: object) -> Any:
    """An unfinished job, changed to those values and locked until the transaction ends."""
    unfinished = JOBS.update().where(JOBS.c.id == job, JOBS.c.status.in_(UNFINISHED))
    changed = unfinished.values(values or {"parts": JOBS.c.parts})
    return connection.execute(changed.returning(JOBS)).first()


def _unfinished(job: str, number: int) -> sa.Update:
    return TASKS.update().filter_by(job=job, number=number, seconds=None)


def _answer(connection: sa.Connection, job: str, result: Result) -> None:
    end(connection, job, "failed" if result.code else "done", result.head())
    blobs.write(connection, job, "result", blobs.chunks_of(result.body))
