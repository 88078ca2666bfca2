"""The engine's process: it answers the server's calls, and gives the server tasks to run."""

import contextlib
import logging
import os
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor

from dbos import DBOS, DBOSPortableJSONSerializer

from proxserve.errors import Failure, Overloaded, WorkerFailed
from proxserve.jobs.engine import database, tables
from proxserve.jobs.engine.link import Link
from proxserve.jobs.engine.progression import Progression
from proxserve.jobs.engine.records import Records
from proxserve.jobs.engine.replicas import Replica
from proxserve.jobs.engine.runner import Runner
from proxserve.jobs.messages import DATABASE_DOWN, SECONDS_TO_LEAVE, Config
from proxserve.runtime import frames, logs
from proxserve.runtime.frames import Head

_POLL_SECONDS = 0.2  # how soon an idle replica takes what another has queued
_THREADS_FOR_CALLS = 4
_DBOS_LOG = logging.getLogger("dbos")


class Engine:
    def __init__(self, config: Config, link: Link) -> None:
        self._config = config
        self._link = link
        self._database = database.connect(config.url)
        self._records = Records(self._database, config)
        self._replica = Replica(self._database, self._records.dbos)
        self._runner = Runner(Progression(self._records), link, config.workers)
        self._is_launched = False

    def serve(self) -> None:
        # Submissions queue for one lock, and must hold up neither the heartbeat nor the readers.
        own_threads = {"tick": ThreadPoolExecutor(1), "submit": ThreadPoolExecutor(1)}
        threads = ThreadPoolExecutor(_THREADS_FOR_CALLS)
        self._link.send({"kind": "hello"})
        cleanly = False
        for head, body in self._link.calls():
            if cleanly := head["kind"] == "leave":
                break
            own_threads.get(head["kind"], threads).submit(self._answer, head, body)
        signal.alarm(SECONDS_TO_LEAVE)  # which ends the process, whatever the database does
        if self._is_launched:
            with contextlib.suppress(*database.UNREACHABLE):
                self._runner.leave(cleanly=cleanly)
                self._replica.leave()

    def _answer(self, call: Head, body: bytearray) -> None:
        try:
            reply, chunks = self._reply(call["kind"], call["arguments"], body)
        except Failure as failure:
            self._refuse(call, failure)
        except database.UNREACHABLE as error:
            self._refuse(call, Overloaded(DATABASE_DOWN), _first_line(error))
        except Exception as error:
            logs.log("error", "crash", **logs.crash_fields(error))
            self._refuse(call, WorkerFailed("the call failed inside the server; see its log"))
        else:
            self._link.send({"kind": "reply", "id": call["id"], "reply": reply}, chunks)

    def _refuse(self, call: Head, failure: Failure, cause: str = "") -> None:
        refusal = {"code": failure.code, "detail": failure.detail, "cause": cause or failure.detail}
        self._link.send({"kind": "refusal", "id": call["id"], **refusal})

    def _reply(self, kind: str, arguments: Head, body: bytearray) -> tuple[Head, list[bytes]]:
        if kind == "tick":
            return self._tick(), []
        if kind == "result":
            return self._records.result(**arguments)
        if kind == "status":
            return self._records.status(**arguments), []
        if kind == "delete":
            self._records.delete(**arguments)
            return {}, []
        job = self._records.submit(body, **arguments)
        if self._config.workers:
            DBOS.wake_queue(tables.QUEUE)
        return job, []

    def _tick(self) -> Head:
        if not self._is_launched:
            self._launch()
        self._replica.beat()
        self._replica.take_over()
        self._records.sweep()
        return self._records.levels()

    def _launch(self) -> None:
        database.create_tables(self._database)
        DBOS.migrate(self._database.url.render_as_string(hide_password=False))
        if self._config.workers:  # before the launch, after which DBOS takes a second to see it
            self._records.dbos.register_queue(
                tables.QUEUE,
                worker_concurrency=self._config.workers,
                polling_interval_sec=_POLL_SECONDS,
            )
        self._replica.beat()
        if self._config.is_private:
            self._replica.outlive_all()
        DBOS(
            config={
                "name": tables.APPLICATION,
                "application_version": tables.VERSION,
                "executor_id": self._replica.id,
                "system_database_url": self._database.url.render_as_string(),
                "system_database_engine": self._database,
                "serializer": DBOSPortableJSONSerializer(),
                "run_migrations": False,
                "use_listen_notify": False,
                "enable_otlp": False,
                "log_level": logging.getLevelName(_DBOS_LOG.level),
            }
        )
        DBOS.listen_queues([tables.QUEUE] if self._config.workers else [])
        try:
            DBOS.launch()
        except Exception:
            DBOS.destroy()
            raise
        self._is_launched = True


def _first_line(error: Exception) -> str:
    """The driver's own words. Later lines may quote a row."""
    return str(getattr(error, "orig", error)).partition("\n")[0]


def main() -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # the server says when to leave
    link = socket.socket(fileno=int(sys.argv[1]))
    with contextlib.suppress(ConnectionError):
        config = Config(**frames.receive(link)[0])
        logs.configure(config.log_level)
        _DBOS_LOG.addHandler(logging.NullHandler())  # or it adds one that writes plain text
        # It warns at each poll while the database is down, which the server logs once.
        _DBOS_LOG.setLevel(logging.INFO if config.log_level == "debug" else logging.ERROR)
        Engine(config, Link(link)).serve()
    os._exit(0)  # DBOS's threads may wait for a task or a database for good


if __name__ == "__main__":
    main()
