"""Jobs as their callers see them: admitted, looked up, cancelled and forgotten."""

import contextlib
import hashlib
import secrets
import time
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import orjson
import sqlalchemy as sa
from dbos import DBOSClient, DBOSPortableJSONSerializer

from proxserve.errors import InvalidInput, NotFound, Overloaded, UnknownRef, over_limit
from proxserve.jobs.engine import blobs, tables
from proxserve.jobs.engine.database import lock_totals
from proxserve.jobs.engine.tables import ARRAY_OWNER, BLOBS, HOLDS, JOBS, START, TASKS
from proxserve.jobs.messages import NO_SUCH_JOB, Config
from proxserve.runtime.frames import Chunk, Head
from proxserve.wire.times import rfc_3339

UNFINISHED = ("queued", "running")
_MOST_FORGOTTEN = 100  # at a time, so that a heartbeat is not held up
_WAYS_TO_MAKE_ROOM = "DELETE finished jobs, or wait for them to expire"


class Records:
    def __init__(self, database: sa.Engine, config: Config) -> None:
        self.database = database
        self.config = config
        self.dbos = DBOSClient(
            system_database_engine=database,
            application_name=tables.APPLICATION,
            serializer=DBOSPortableJSONSerializer(),
            retry_connection_errors=False,
            lazy=True,
        )

    def submit(
        self, body: Chunk, owner: str, key: str | None, request: Head, refs: list[str] | None
    ) -> Head:
        """Keep a job, or find the one that has this key. Without `refs`, one of them is unknown."""
        idempotency = fingerprint = None
        if key is not None:
            idempotency = _digest(orjson.dumps([owner, key]))
            meant = [request[name] for name in ("path", "body_type", "gzipped")]
            fingerprint = _digest(orjson.dumps(meant), body)
        with self.database.begin() as connection:
            lock_totals(connection)
            earlier = key is not None and _job_where(connection, idempotency=idempotency)
            if earlier:
                if earlier.fingerprint != fingerprint:
                    raise InvalidInput("this Idempotency-Key came before with another request")
                return self._shown(earlier)
            if refs is None:
                raise UnknownRef("an array has left the store; POST it to /arrays again")
            job = secrets.token_hex(16)
            self._keep_input(connection, job, body, refs)
            row = {"owner": owner, "idempotency": idempotency, "fingerprint": fingerprint}
            row |= {"id": job, "status": "queued"}
            connection.execute(JOBS.insert().values(**row, request=request, created=time.time()))
            self.enqueue(connection, job, [START])
            return self._shown(_job_where(connection, id=job))

    def status(self, job: str, owner: str) -> Head:
        with self.database.connect() as connection:
            return self._shown(_owned(connection, job, owner))

    def result(self, job: str, owner: str) -> tuple[Head, list[bytes]]:
        with self.database.connect() as connection:
            found = _owned(connection, job, owner)
            body = blobs.read(connection, job, "result") if found.result else []
        if found.result and not body:
            raise _unknown()
        return {"job": self._shown(found), "request": found.request, "result": found.result}, body

    def delete(self, job: str, owner: str) -> None:
        with self.database.begin() as connection:
            _owned(connection, job, owner)
            was_unfinished = end(connection, job, "cancelled")
        if not was_unfinished:
            self._forget([job])

    def enqueue(self, connection: sa.Connection, job: str, numbers: Sequence[int]) -> None:
        """In the caller's transaction, so that no crash parts a job from its next tasks."""
        connection.execute(TASKS.insert(), [{"job": job, "number": n, "tries": 0} for n in numbers])
        for number in numbers:
            self.dbos.enqueue_in_transaction(
                connection,
                {
                    "workflow_name": tables.WORKFLOW,
                    "queue_name": tables.QUEUE,
                    "app_version": tables.VERSION,
                    "workflow_id": _workflow_id(job, number),
                    "priority": 2 if number == START else 1,  # begun jobs end before others begin
                },
                job,
                number,
            )

    def sweep(self) -> None:
        """Forget the jobs that have expired, and the arrays that no job needs."""
        expired = JOBS.c.finished < time.time() - self.config.retention_seconds
        with self.database.connect() as connection:
            jobs = connection.scalars(sa.select(JOBS.c.id).where(expired).limit(_MOST_FORGOTTEN))
            ids = list(jobs)
            has_unheld = connection.scalar(sa.select(sa.exists().where(blobs.UNHELD_ARRAY)))
        if ids:
            self._forget(ids)
        if has_unheld:
            with self.database.begin() as connection:
                # Waiting for a large job to be admitted would hold up the heartbeat.
                if connection.scalar(tables.FORMATS.select().with_for_update(skip_locked=True)):
                    connection.execute(BLOBS.delete().where(blobs.UNHELD_ARRAY))

    def levels(self) -> dict[str, int]:
        unfinished = sa.select(JOBS.c.status, sa.func.count()).where(JOBS.c.status.in_(UNFINISHED))
        tasks = sa.select(sa.func.count()).where(TASKS.c.seconds.is_(None))
        with self.database.connect() as connection:
            counts = dict(connection.execute(unfinished.group_by(JOBS.c.status)).all())
            return {
                **{f"jobs_{status}": counts.get(status, 0) for status in UNFINISHED},
                "job_tasks": connection.scalar(tasks) or 0,
                "job_bytes": blobs.total_bytes(connection),
            }

    def _keep_input(
        self, connection: sa.Connection, job: str, body: Chunk, refs: list[str]
    ) -> None:
        """Arrays are copied, since a store evicts, and another replica may have another store."""
        new = [ref for ref in refs if not blobs.has_array(connection, ref)]
        with _reading_the_store():
            files = [Path(self.config.store_dir, ref) for ref in new]
            self._require_room(connection, len(body) + sum(file.stat().st_size for file in files))
            for file in files:
                with file.open("rb") as array:
                    chunks = iter(partial(array.read, blobs.CHUNK_BYTES), b"")
                    blobs.write(connection, ARRAY_OWNER, file.name, chunks)
        for ref in refs:
            connection.execute(HOLDS.insert().values(job=job, ref=ref))
        blobs.write(connection, job, "body", blobs.chunks_of(body))

    def _require_room(self, connection: sa.Connection, size: int) -> None:
        limit = self.config.job_bytes
        if size > limit:
            raise over_limit(f"the job and its arrays take {size:,} bytes", "job_bytes", limit)
        count = connection.scalar(sa.select(sa.func.count()).select_from(JOBS)) or 0
        if count >= self.config.max_jobs:
            raise Overloaded(f"{count:,} jobs are kept (PROXSERVE_MAX_JOBS); {_WAYS_TO_MAKE_ROOM}")
        if (held := blobs.total_bytes(connection)) + size > limit:
            cause = f"other jobs take {held:,} of {limit:,} bytes (PROXSERVE_JOB_BYTES)"
            raise Overloaded(f"{cause}; {_WAYS_TO_MAKE_ROOM}")

    def _forget(self, ids: list[str]) -> None:
        with self.database.connect() as connection:
            jobs = connection.execute(sa.select(JOBS.c.id, JOBS.c.parts).where(JOBS.c.id.in_(ids)))
            workflows = [
                _workflow_id(job, n) for job, parts in jobs for n in range(2 + (parts or 0))
            ]
        self.dbos.delete_workflows(workflows)  # first, since only the jobs tell of them
        with self.database.begin() as connection:
            connection.execute(JOBS.delete().where(JOBS.c.id.in_(ids)))
            connection.execute(BLOBS.delete().where(BLOBS.c.owner.in_(ids)))

    def _shown(self, job: Any) -> Head:
        expires = job.finished and job.finished + self.config.retention_seconds
        times = {"created": job.created, "started": job.started, "finished": job.finished}
        shown = {"id": job.id, "status": job.status, "route": job.request["path"]}
        for name, seconds in (times | {"expires": expires}).items():
            if seconds is not None:
                shown[f"{name}_at"] = rfc_3339(seconds)
        return shown | ({"progress": job.progress} if job.progress else {})


def end(connection: sa.Connection, job: str, status: str, result: Head | None = None) -> bool:
    """Whether the job was unfinished. Its tasks in DBOS's queue then find nothing to do."""
    unfinished = JOBS.update().where(JOBS.c.id == job, JOBS.c.status.in_(UNFINISHED))
    ended = unfinished.values(status=status, finished=time.time(), result=result)
    if not connection.execute(ended).rowcount:
        return False
    connection.execute(TASKS.delete().filter_by(job=job))
    connection.execute(HOLDS.delete().filter_by(job=job))
    connection.execute(BLOBS.delete().filter_by(owner=job))
    return True


@contextlib.contextmanager
def _reading_the_store() -> Iterator[None]:
    try:
        yield
    except FileNotFoundError:
        raise UnknownRef("an array has just left the store; POST it to /arrays again") from None
    except OSError as error:
        cause = f"the store (PROXSERVE_STORE_DIR) cannot be read: {error.strerror}"
        raise Overloaded(cause) from None


def _workflow_id(job: str, number: int) -> str:
    return f"{job}/{number}"


def _digest(head: bytes, body: Chunk = b"") -> str:
    digest = hashlib.sha256(head)
    digest.update(body)
    return digest.hexdigest()


def _job_where(connection: sa.Connection, **columns: object) -> Any:
    return connection.execute(JOBS.select().filter_by(**columns)).first()


def _owned(connection: sa.Connection, job: str, owner: str) -> Any:
    if (found := _job_where(connection, id=job, owner=owner)) is None:
        raise _unknown()
    return found


def _unknown() -> NotFound:
    return NotFound(NO_SUCH_JOB)
