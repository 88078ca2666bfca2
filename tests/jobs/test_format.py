"""Every release opens the jobs in format_1.sql, and finishes those that were unfinished."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from benchmarks.service import running_service
from tests.api.callers import assert_code
from tests.jobs.callers import THRESHOLDED, result, shown, submit

SAMPLE = Path(__file__).with_name("format_1.sql").read_text()
JOBS = dict(re.findall(r"^-- ([a-z ]+): (/jobs/\w+)$", SAMPLE, re.MULTILINE))


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    store = tmp_path_factory.mktemp("store")
    (store / "jobs").mkdir()
    with closing(sqlite3.connect(store / "jobs" / "0.sqlite")) as database:
        database.executescript(f"BEGIN;{SAMPLE.partition('BEGIN TRANSACTION;')[2]}")
    flags = ["--workers", "1", "--store-dir", store, "--job-retention-seconds", "1e10"]
    with running_service(*flags, env={"PROXSERVE_API_KEYS": "sample,other"}) as service:
        service.http.headers["Authorization"] = "Bearer sample"
        yield service


def test_finished_jobs_open(upgraded):
    assert result(upgraded, JOBS["done"]).json()["x"] == THRESHOLDED
    assert shown(upgraded, JOBS["done"])["created_at"].startswith("2026-12-21T")
    assert_code(result(upgraded, JOBS["failed"]), 422, "invalid_input")
    assert_code(result(upgraded, JOBS["cancelled"]), 409, "cancelled")


def test_a_waiting_job_runs_with_an_array_that_only_the_database_has(upgraded):
    assert result(upgraded, JOBS["waiting"]).json()["x"] == [3, -2]


def test_a_half_done_cross_validation_goes_on_from_its_finished_parts(upgraded):
    """Each fold is the same orthogonal design, with y = 2 + 2 x_1 + x_2."""
    reply = result(upgraded, JOBS["half done"]).json()
    np.testing.assert_allclose(reply["coefs"], [[0.5, 0], [1.5, 0.5], [1.75, 0.75]], atol=1e-9)
    np.testing.assert_allclose(reply["cv"]["errors"], [[3.25, 0.5, 0.125]] * 3, atol=1e-9)
    started = upgraded.events("job_task_started")
    assert sorted(task["task"] for task in started if task["job"] in JOBS["half done"]) == [3, 4, 5]


def test_a_job_and_its_idempotency_key_still_belong_to_the_key_that_made_it(upgraded):
    body, key = b'{"v": [3, -0.5, -2]}', {"Idempotency-Key": "frozen"}
    other = {"Authorization": "Bearer other"}
    assert submit(upgraded, request=body, headers=key) == JOBS["done"]
    assert submit(upgraded, request=body, headers=key | other) != JOBS["done"]
    for method, path in (("GET", ""), ("GET", "/result"), ("DELETE", "")):
        response = upgraded.http.request(method, JOBS["done"] + path, headers=other)
        assert_code(response, 404, "not_found")
    assert_code(upgraded.http.get(JOBS["done"], headers={"Authorization": ""}), 401, "unauthorized")
