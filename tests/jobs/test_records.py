"""The database's side of jobs, on SQLite, with the outcomes of tasks given by hand."""

import json
from dataclasses import replace

import msgpack
import pytest
import sqlalchemy as sa
from dbos import DBOS

from proxserve.errors import NoMinimizer, NotFound, Overflow, Overloaded, TooLarge
from proxserve.jobs.engine import database, tables
from proxserve.jobs.engine.progression import Progression, Result
from proxserve.jobs.engine.records import Records
from proxserve.jobs.messages import SPLIT, Config
from proxserve.jobs.private_database import PrivateDatabase

REQUEST = {"path": "/prox/l1", "body_type": "application/json", "gzipped": False}
ANSWER = Result(200, "", b"answer", 1.0)
REF = "a" * 64


@pytest.fixture(scope="module")
def empty(tmp_path_factory):
    file = tmp_path_factory.mktemp("jobs") / "empty.sqlite"
    DBOS.migrate(f"sqlite:///{file}")
    return file.read_bytes()


@pytest.fixture
def records(tmp_path, empty):
    (tmp_path / "jobs.sqlite").write_bytes(empty)
    (tmp_path / REF).write_bytes(bytes(400))
    url = f"sqlite:///{tmp_path}/jobs.sqlite"
    engine = database.connect(url)
    database.create_tables(engine)
    yield Records(engine, Config(url, True, str(tmp_path), 1, 3, 1000, 60, "info"))
    engine.dispose()


def submit(records, body=b"{}", refs=(), owner="", key=None):
    return records.submit(body, owner, key, REQUEST, list(refs))["id"]


def finish(records, job, number=0, result=ANSWER):
    progression = Progression(records)
    progression.finish(progression.begin(job, number), result)


def problem(records, job):
    return json.loads(b"".join(records.result(job, "")[1]))


def rows(records):
    names = set(sa.inspect(records.database).get_table_names())
    with records.database.connect() as connection:
        counts = {n: connection.scalar(sa.text(f"SELECT count(*) FROM {n}")) for n in names}
    return {name: count for name, count in counts.items() if count}


def test_the_number_of_jobs_has_a_limit_which_a_repeat_passes(records):
    first, *_ = (submit(records, key=key) for key in "abc")
    with pytest.raises(Overloaded, match="PROXSERVE_MAX_JOBS"):
        submit(records)
    assert submit(records, key="a") == first
    finish(records, first)
    records.delete(first, "")
    assert submit(records, key="a") != first


def test_bytes_have_a_limit_and_an_array_counts_once_until_its_last_job_ends(records):
    with pytest.raises(TooLarge, match="PROXSERVE_JOB_BYTES"):
        submit(records, bytes(601), [REF])
    first, second = (submit(records, bytes(250), [REF]) for _ in range(2))
    with pytest.raises(Overloaded, match="PROXSERVE_JOB_BYTES"):
        submit(records, bytes(101))
    for job, left in ((first, 650), (second, 0)):
        records.delete(job, "")
        records.sweep()
        assert records.levels()["job_bytes"] == left


def test_replies_may_fill_twice_the_limit(records):
    first, second = submit(records), submit(records)
    finish(records, first, result=replace(ANSWER, body=bytes(1900)))
    finish(records, second, result=replace(ANSWER, body=bytes(200)))
    assert records.status(first, "")["status"] == "done"
    assert "PROXSERVE_JOB_BYTES" in problem(records, second)["detail"]


def test_an_expired_job_leaves_no_row_and_an_unfinished_one_never_expires(records):
    before = rows(records)
    job = submit(records, refs=[REF])
    finish(records, job, 0, Result(SPLIT, "", msgpack.packb({"parts": 2})))
    records.config = replace(records.config, retention_seconds=-1)
    records.sweep()
    for number in (1, 2, 3):
        assert records.status(job, "")["status"] == "running"
        finish(records, job, number)
    records.sweep()
    assert rows(records) == before


def test_a_job_and_its_key_belong_to_their_owner(records):
    job = submit(records, owner="a", key="key")
    assert submit(records, b"other", owner="b", key="key") != job
    for call in (records.status, records.result, records.delete):
        with pytest.raises(NotFound):
            call(job, "b")
    assert records.status(job, "a")["status"] == "queued"


def test_of_two_runs_of_a_task_the_first_outcome_counts_and_stops_the_other(records):
    progression, job = Progression(records), submit(records)
    finish(records, job, 0, Result(SPLIT, "", msgpack.packb({"parts": 2}), 2.0))
    earlier, later = progression.begin(job, 1), progression.begin(job, 1)
    assert all(progression.is_wanted(run, None) for run in (earlier, later))
    progression.finish(earlier, ANSWER)
    assert not progression.is_wanted(later, None)
    progression.finish(later, replace(ANSWER, body=b"late"))
    assert progression.begin(job, 1) is None
    assert records.status(job, "")["progress"] == {"parts": 2, "parts_done": 1}
    last = progression.begin(job, 2)
    assert (last.task["spent"], last.task["parts_left"]) == (3, 1)
    progression.finish(last, ANSWER)
    assert progression.payload(progression.begin(job, 3))[1][1:] == [b"answer", b"answer", b"{}"]


def test_a_job_fails_with_its_first_failed_part_whichever_ends_first(records):
    job = submit(records)
    finish(records, job, 0, Result(SPLIT, "", msgpack.packb({"parts": 4})))
    finish(records, job, 3, Result.of_failure(Overflow("third")))
    finish(records, job, 2, Result.of_failure(NoMinimizer("second")))
    assert records.status(job, "")["status"] == "running"
    finish(records, job, 1)
    assert (records.status(job, "")["status"], problem(records, job)["detail"]) == (
        "failed",
        "second",
    )
    assert Progression(records).begin(job, 4) is None


def test_an_outcome_does_not_undo_a_cancellation(records):
    progression, job = Progression(records), submit(records)
    run = progression.begin(job, 0)
    records.delete(job, "")
    assert not progression.is_wanted(run, {"iteration": 1})
    progression.finish(run, ANSWER)
    assert records.status(job, "")["status"] == "cancelled"
    assert records.levels()["job_bytes"] == 0


def test_a_later_format_is_refused(records):
    with records.database.begin() as connection:
        connection.execute(tables.FORMATS.update().values(version=2))
    with pytest.raises(Overloaded, match="later release"):
        database.create_tables(records.database)


def test_servers_with_one_store_have_a_file_each_and_find_their_own_again(tmp_path):
    store = tmp_path / "a store?%41"

    def claim(port, private=None):
        private = private or PrivateDatabase(store, port)
        engine = database.connect(url := private.claim(may_create=True))
        engine.connect().close()
        engine.dispose()
        return private._lock, url

    bystander = PrivateDatabase(store, 8002)
    assert bystander.claim(may_create=False) is None
    assert not store.exists()
    (first_lock, first), (second_lock, second) = claim(8000), claim(8001)
    assert first != second
    assert len(list((store / "jobs").glob("*.sqlite"))) == 2
    first_lock.close()
    second_lock.close()
    bystander_lock, bystanders = claim(8002, bystander)
    bystander_lock.close()
    assert bystanders not in (first, second)
    for port, url in ((8001, second), (9000, first)):
        lock, found = claim(port)
        lock.close()
        assert found == url
