"""Jobs through deaths and outages, with real processes, on SQLite and on Postgres."""

import os
import signal
import sqlite3
import sys
from collections import Counter
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa

from benchmarks.postgres import PROGRAMS, running_postgres
from benchmarks.service import PACKED, family, running_service, wait_for
from proxserve import Client
from proxserve.jobs.engine.database import connect
from proxserve.wire.encoding import encode
from proxserve.wire.media import MSGPACK
from tests.api.callers import QUICK, SLOW, assert_code, diagonal
from tests.jobs.callers import (
    ASYNC,
    PATIENCE,
    SOFT,
    THRESHOLDED,
    engines,
    job_workers,
    regression,
    result,
    shown,
    submit,
    submit_endless,
    wait_for_level,
    wait_for_progress,
    without_timings,
)

ONE_WORKER = ("--workers", "1", "--blas-threads", "1")


@pytest.fixture(scope="module")
def postgres():
    if PROGRAMS is None:
        pytest.skip("it needs Debian's postgresql")
    with running_postgres() as running:
        yield running


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def new_url(request, tmp_path_factory):
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database
    return lambda: f"sqlite:///{tmp_path_factory.mktemp('database')}/jobs.sqlite"


@pytest.fixture
def start():
    with ExitStack() as stack:
        yield lambda *flags, **options: stack.enter_context(
            running_service(*ONE_WORKER, *flags, **options)
        )


def until(condition):
    return wait_for(condition, PATIENCE)


def send(pids, number):
    for pid in pids:
        with suppress(ProcessLookupError):
            os.kill(pid, number)


def lose_machine(service):
    """No process lives to say that the replica has gone."""
    service.process.send_signal(signal.SIGSTOP)
    send(reversed(family(service.process.pid)), signal.SIGKILL)
    service.process.wait()


def tasks(service, job, event="job_task_started"):
    return [task for task in service.events(event) if task["job"] in job]


def tries(service, job):
    return [task["tries"] for task in tasks(service, job)]


def test_accepted_jobs_survive_a_kill_and_a_stop_and_only_the_kill_costs_a_try(
    new_url, start, tmp_path
):
    url = new_url()
    flags = ["--store-dir", tmp_path, "--store-bytes", "3000"]
    flags += [] if url.startswith("sqlite") else ["--database-url", url]  # SQLite is the default
    first = start(*flags)
    finished = submit(first)
    result(first, finished)
    running = submit_endless(first)
    wait_for_progress(first, running)
    stored = first.store(np.full(200, 3.0))
    waiting = submit(first, request={"v": stored})
    first.store(np.full(200, 4.0))
    assert_code(first.http.get(f"/arrays/{stored['ref']}"), 404, "unknown_ref")
    last, processes = submit(first), family(first.process.pid)
    first.process.kill()
    until(lambda: not any(Path(f"/proc/{pid}/exe").exists() for pid in processes))

    second = start(*flags)
    assert until(lambda: tries(second, running)) == [2]
    second.process.terminate()
    assert second.process.wait(PATIENCE) == 0

    third = start(*flags)
    assert until(lambda: tries(third, running)) == [2]
    third.http.delete(running)
    assert result(third, waiting).json()["x"] == [2] * 200
    assert result(third, last).json()["x"] == result(third, finished).json()["x"] == THRESHOLDED
    assert tries(third, finished) == []


def test_two_replicas_share_the_folds_and_one_takes_over_from_the_other(new_url, start):
    """Each has a store of its own, so the database is all that they share."""
    url = new_url()
    victim = start("--database-url", url)
    design, response = regression(400, 300)
    fields = {"y": response, "cv": 10, "n_alphas": 60}
    body = encode({"X": victim.store(design), **fields}, MSGPACK)
    job = submit(victim, "/solve/lasso/path", body, PACKED)
    until(lambda: len(tasks(victim, job, "job_task_finished")) >= 3)
    send(job_workers(victim), signal.SIGSTOP)

    survivor = start("--database-url", url)
    until(lambda: shown(survivor, job)["progress"]["parts_done"] == 10)
    assert shown(survivor, job)["status"] == "running"
    held = tasks(victim, job)[-1]["task"]
    lose_machine(victim)
    with Client(survivor.url, trust_env=False) as client:
        joined = client.wait(job.removeprefix("/jobs/"), timeout=PATIENCE)
        alone = client.lasso_path(design, **fields)

    started = Counter(task["task"] for one in (victim, survivor) for task in tasks(one, job))
    assert started == Counter([*range(13), held])
    assert [event["count"] for event in survivor.events("job_tasks_taken_over")] == [1]
    assert joined.keys() == alone.keys()
    assert (joined.converged, joined.cv.index_best) == (True, alone.cv.index_best)
    np.testing.assert_allclose(joined.coefs, alone.coefs, rtol=0, atol=1e-12)
    np.testing.assert_allclose(joined.cv.errors, alone.cv.errors, rtol=1e-12)


def test_a_replica_without_job_workers_takes_jobs_in_and_cancels_them_elsewhere(new_url, start):
    url = new_url()
    front = start("--database-url", url, "--job-workers", "0")
    job = submit_endless(front)
    wait_for_level(front, "jobs_queued", 1)
    back = start("--database-url", url)
    wait_for_progress(front, job)
    wait_for_level(back, "job_workers_busy", 1)
    front.http.delete(job)
    wait_for_level(back, "job_workers_busy", 0)
    assert result(front, submit(front)).json()["x"] == THRESHOLDED
    assert front.events("job_task_started") == []


@pytest.fixture(scope="module")
def strict(new_url):
    flags = ["--worker-memory-bytes", "400MB", "--max-jobs", "8", "--job-bytes", "1MB"]
    env = {"PROXSERVE_DATABASE_URL": (url := new_url()), "PROXSERVE_API_KEYS": "a,b"}
    with running_service(*ONE_WORKER, *flags, env=env | {"DBOS__APPID": "unheard"}) as service:
        service.http.headers["Authorization"] = "Bearer a"
        service.database_url = url
        yield service


@contextmanager
def forgotten(service, job):
    try:
        yield job
    finally:
        for _ in range(2):
            service.http.delete(job)


def test_a_job_that_kills_its_worker_fails_after_five_tries(strict):
    with forgotten(strict, submit(strict, "/prox/nuclear", {"v": diagonal(7000)})) as job:
        response = result(strict, job)
        assert_code(response, 500, "worker_failed")
        assert "after 5 tries" in response.json()["detail"]
        assert "PROXSERVE_WORKER_MEMORY_BYTES" in response.json()["detail"]
        assert (shown(strict, job)["status"], tries(strict, job)) == ("failed", [1, 2, 3, 4, 5])


def test_a_job_outlives_its_worker_and_its_engine_but_not_five_deaths(strict):
    with forgotten(strict, submit_endless(strict)) as job:
        for count, victims in enumerate([job_workers] * 3 + [engines] * 2, start=1):
            until(lambda count=count: len(tries(strict, job)) == count)
            wait_for_level(strict, "job_workers_busy", 1)
            send(until(lambda victims=victims: victims(strict)), signal.SIGKILL)
            assert strict.http.post("/prox/l1", json=QUICK).is_success
        until(lambda: shown(strict, job)["status"] == "failed")
        assert "in the last, its replica died" in result(strict, job).json()["detail"]


def test_the_limits_of_a_request_and_those_of_jobs_hold(strict):
    with forgotten(strict, submit(strict, "/prox/nuclear", {"v": diagonal(8000)})) as job:
        assert "PROXSERVE_MAX_ENTRIES" in result(strict, job).json()["detail"]
    large = strict.http.post("/prox/l1", json={"v": strict.store(np.ones(200_000))}, headers=ASYNC)
    assert_code(large, 413, "too_large")
    with ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(forgotten(strict, submit(strict)))
        refusal = strict.http.post("/prox/l1", json=SOFT, headers=ASYNC)
        assert_code(refusal, 503, "overloaded")
        assert "PROXSERVE_MAX_JOBS" in refusal.json()["detail"]


def test_a_job_and_its_idempotency_key_belong_to_one_key(strict):
    key, other = {"Idempotency-Key": "k"}, {"Authorization": "Bearer b"}
    job = submit(strict, headers=key)
    assert submit(strict, headers=key) == job != submit(strict, headers=key | other)
    assert_code(strict.http.get(job, headers=other), 404, "not_found")
    changed = strict.http.post("/prox/l1", json={"v": [1]}, headers=ASYNC | key)
    assert_code(changed, 422, "invalid_input")


def tcp_sockets(pid):
    """The state and the peer's port of each."""
    links = set()
    for descriptor in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            links.add(str(descriptor.readlink()))
    tables = (
        table for name in ("tcp", "tcp6") if (table := Path(f"/proc/{pid}/net/{name}")).exists()
    )
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return {(row[3], int(row[2][-4:], 16)) for row in rows if f"socket:[{row[9]}]" in links}


def test_the_engine_talks_only_to_its_database_stores_no_pickle_and_is_alone_with_dbos(strict):
    assert without_timings(result(strict, submit(strict)).json())["x"] == THRESHOLDED
    (engine,) = engines(strict)
    assert b"DBOS__APPID" not in Path(f"/proc/{engine}/environ").read_bytes()
    port, established = sa.make_url(strict.database_url).port, "01"
    assert tcp_sockets(engine) == ({(established, port)} if port else set())
    assert ("0A", 0) in tcp_sockets(strict.process.pid)  # so a listener would have shown
    mapped = {pid: Path(f"/proc/{pid}/maps").read_text() for pid in family(strict.process.pid)}
    assert [pid for pid in mapped if "sqlalchemy" in mapped[pid]] == [engine]
    database, schema = connect(strict.database_url), "dbos." if port else ""
    with database.connect() as connection:
        for table in ("workflow_status", "operation_outputs"):
            forms = connection.scalars(sa.text(f"SELECT serialization FROM {schema}{table}"))
            assert set(forms) == {"portable_json"}
    database.dispose()
    assert strict.events("crash") == []  # and every line of the log is JSON


def test_a_job_has_a_time_limit_of_its_own_and_then_expires(new_url, start):
    flags = ["--time-limit", "0.5", "--job-time-limit", "1.5", "--job-retention-seconds", "10"]
    service = start("--database-url", new_url(), *flags)
    job = submit(service, "/prox/nuclear", SLOW)
    assert_code(response := result(service, job), 504, "timeout")
    assert "within 1.5 s" in response.json()["detail"]
    until(lambda: service.http.get(job).status_code == 404)
    wait_for_level(service, "job_bytes", 0)


def assert_only_jobs_are_refused(service, job):
    wait_for_level(service, "job_database_down", 1)
    for response in (
        service.http.post("/prox/l1", json=SOFT, headers=ASYNC),
        service.http.get(job),
        service.http.get(f"{job}/result"),
        service.http.delete(job),
    ):
        assert_code(response, 503, "overloaded")
        assert "retry-after" in response.headers
    assert service.http.get("/readyz").is_success
    assert service.http.post("/prox/l1", json={"v": service.store(np.ones(3))}).is_success


def test_with_postgres_down_jobs_get_503_all_else_works_and_nothing_is_lost(postgres, start):
    url = postgres.new_database()
    postgres.stop()
    try:
        service = start("--database-url", url)
        assert_only_jobs_are_refused(service, f"/jobs/{'0' * 32}")
    finally:
        postgres.start()
    wait_for_level(service, "job_database_down", 0)
    running, waiting = submit_endless(service), submit(service)
    wait_for_progress(service, running)

    postgres.stop()
    try:
        assert_only_jobs_are_refused(service, running)
    finally:
        postgres.start()
    wait_for_level(service, "job_database_down", 0)
    with postgres.frozen():
        assert_only_jobs_are_refused(service, running)
    wait_for_level(service, "job_database_down", 0)

    assert (shown(service, running)["status"], tries(service, running)) == ("running", [1])
    service.http.delete(running)
    assert result(service, waiting).json()["x"] == THRESHOLDED
    assert len(service.events("job_database_down")) >= 3
    with postgres.frozen():
        service.process.terminate()
        assert service.process.wait(PATIENCE) == 0


def test_an_outcome_waits_for_a_locked_sqlite_file(start):
    service = start()
    job = submit_endless(service, time_limit=8)
    wait_for_level(service, "job_workers_busy", 1)
    with closing(
        sqlite3.connect(service.store_dir / "jobs" / "0.sqlite", timeout=PATIENCE)
    ) as other:
        other.execute("BEGIN IMMEDIATE")
        assert_only_jobs_are_refused(service, job)
        wait_for_level(service, "job_workers_busy", 0)
    wait_for_level(service, "job_database_down", 0)
    reply = result(service, job).json()  # a loaded machine may not let it hand in its best point
    assert reply.get("stopped") == "time_limit" or reply["code"] == "timeout"
    assert tries(service, job) == [1]


def test_servers_with_one_store_and_no_database_keep_to_their_own_jobs(start, tmp_path):
    first = start("--store-dir", tmp_path, "--job-workers", "0")
    assert (engines(first), list(tmp_path.iterdir())) == ([], [])
    job = submit(first)
    second = start("--store-dir", tmp_path)
    assert result(second, submit(second)).is_success
    assert_code(second.http.get(job), 404, "not_found")
    assert shown(first, job)["status"] == "queued"


def test_without_the_extra_the_header_is_ignored_with_a_warning(start):
    hidden = "import sys; sys.modules['dbos'] = None; from proxserve.cli import main; main()"
    command = [sys.executable, "-c", hidden]
    service = start(command=command)
    for request in (SOFT, QUICK):  # on the event loop, and in a worker
        response = service.http.post("/prox/l1", json=request, headers=ASYNC)
        assert (response.status_code, response.json()["x"][0]) == (200, 2)
        assert [warning["code"] for warning in response.json()["warnings"]] == ["jobs_unavailable"]
    assert "extra `jobs`" in service.http.get(f"/jobs/{'0' * 32}").json()["detail"]
    with pytest.raises(RuntimeError, match="PROXSERVE_DATABASE_URL"):
        start("--database-url", "sqlite:///jobs.sqlite", command=command)
