import itertools
import json
import os
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.polyhedron_problems import random_dense
from benchmarks.service import wait_for
from proxserve.core import run
from proxserve.core.solvers.lasso.dense import DenseColumns
from proxserve.runtime import copies, inline, store
from proxserve.runtime.inline import Admission, Inline
from proxserve.runtime.pipeline import Observer, Pipeline
from proxserve.runtime.settings import Settings
from proxserve.runtime.store import Store
from proxserve.runtime.tasks import Task
from proxserve.schemas.prox import ProxRequest
from proxserve.wire.media import JSON, NDJSON
from tests.core.solvers.polyhedron.known import with_columns_scaled

SPARSE_ROW = {"format": "coo", "shape": [1, 10**6], "data": [], "row": [], "col": []}
# Its columns are orthogonal, so each coefficient is 2 and 1, less the penalty's 2 alpha.
LASSO = {"X": [[1, 0], [-1, 0], [0, 1], [0, -1]], "y": [2, -2, 1, -1], "alpha": 0.1}
FIT = "/solve/lasso"


def task_for(path, reply_type=JSON, now=None):
    return Task("POST", path, JSON, False, reply_type, "id", now or time.monotonic())


def new_loop(**settings):
    """It remembers no solve, and so tries each."""
    admission = Admission()
    admission.record = lambda *_, answered: None
    return Inline(Settings(**settings), admission)


def attempt(path, request, loop=None, reply_type=JSON):
    return (loop or new_loop()).attempt(task_for(path, reply_type), json.dumps(request).encode())


def reply_of(outcome):
    return json.loads(outcome.body) | {"timings": None}


def wide_lasso(height, width, **more):
    rng = np.random.default_rng(0)
    return {"X": rng.normal(size=(height, width)), "y": rng.normal(size=height).tolist(), **more}


@pytest.fixture(autouse=True)
def still_clock(monkeypatch):
    """To a run, work takes no time, so that no test depends on the machine's speed."""
    monkeypatch.setattr(run, "time", SimpleNamespace(monotonic=lambda: 0.0))


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A loop, and its store as another process sees it."""
    monkeypatch.setattr(copies, "_PATIENCE_SECONDS", 30)
    return new_loop(store_dir=tmp_path), Store(tmp_path, 2**30)


def test_small_closed_form_work_and_its_errors_are_answered_inline():
    assert json.loads(attempt("/prox/l1", {"v": [3]}).body)["x"] == [2]
    assert attempt("/prox/l1", {"v": [3], "step": 0}).status == 422


@pytest.mark.parametrize(
    ("path", "request_"),
    [
        ("/prox/l1", {"v": [0] * 5000}),
        ("/prox/l1", {"v": SPARSE_ROW}),
        ("/prox/l1", {"v": {"ref": "0" * 64}}),
        ("/prox/minimum", {"v": [1], "functions": [{"operator": "l1"}] * 50}),
        ("/prox/sum", {"v": [1], "terms": [{"function": {"operator": "l1"}}]}),
        (FIT, LASSO | {"y": [0, 1, 1, 0], "family": "binomial"}),
        (FIT, LASSO | {"groups": [0, 0]}),
        (FIT, {"X": "bad", "y": list(range(100)), "family": "multinomial", "alpha": 1}),
        (FIT, LASSO | {"y": LASSO["X"]}),
        (FIT, LASSO | {"X": [[0] * 3000] * 4}),
        (FIT, LASSO | {"X": {"ref": "0" * 64}}),
        (FIT, LASSO | {"X": {"ref": "../" * 9}}),
    ],
)
def test_all_else_is_left_to_a_worker(path, request_):
    assert attempt(path, request_) is None


def test_a_crash_is_a_problem_and_its_message_stays_out_of_the_reply_and_log(monkeypatch, capfd):
    def crash(self):
        raise RuntimeError(str(self.v))

    monkeypatch.setattr(ProxRequest, "compute", crash)
    outcome = attempt("/prox/l1", {"v": [314159]})
    logged = capfd.readouterr().err
    assert (outcome.status, outcome.code) == (500, "worker_failed")
    assert json.loads(logged)["exception"] == "RuntimeError"
    assert "314159" not in logged + outcome.body.decode()


def test_a_small_lasso_is_answered_inline_unless_it_asks_for_progress():
    np.testing.assert_allclose(reply_of(attempt(FIT, LASSO))["coef"], [1.8, 0.8])
    assert attempt(FIT, LASSO, reply_type=NDJSON) is None


def test_a_small_polyhedron_is_answered_inline_unless_it_needs_a_slow_method():
    route, rows = "/project/polyhedron", {"C": [[1, 1], [1, -1]], "d": [1, 0]}
    reply = reply_of(attempt(route, {"v": [3, 0], "direction": [1, 0]} | rows))
    np.testing.assert_allclose([reply["x"], reply["derivative"]], [[0.5, 0.5], [0, 0]], atol=1e-15)
    assert attempt(route, {"v": [3, 0], "lower": 1} | rows).code == "empty_set"
    request = with_columns_scaled(np.random.default_rng(0), random_dense(38, 8, 38, seed=1))
    assert attempt(route, {name: array.tolist() for name, array in request.items()}) is None


def test_wherever_the_budget_ends_the_answer_is_a_workers_or_none(monkeypatch):
    request = wide_lasso(20, 150, alpha=1e-3, penalty_weight=[0] + [1] * 149)
    body = json.dumps(request, default=np.ndarray.tolist).encode()
    expected = Pipeline(Settings()).run(task_for(FIT), lambda: body, Observer(lambda *_: None))
    loop = new_loop()
    for questions in itertools.count(1):
        clock = itertools.chain([0.0] * questions, itertools.repeat(1.0))
        monkeypatch.setattr(run.time, "monotonic", clock.__next__)
        if outcome := loop.attempt(task_for(FIT), body):
            break
    assert questions > 10
    assert reply_of(outcome) == reply_of(expected)
    assert reply_of(outcome)["converged"]


def test_a_try_uses_none_of_the_time_limit(monkeypatch):
    monkeypatch.setattr(inline, "_BUDGET_SECONDS", 0)
    loop, task = new_loop(), task_for(FIT)
    before = time.monotonic()
    assert loop.attempt(task, json.dumps(LASSO).encode()) is None
    assert task.received >= before


def test_a_long_step_is_not_begun(stored, monkeypatch):
    loop, folder = stored
    request = wide_lasso(500, 1000, alpha=1e-4, warm_start=[1e-9] * 1000)
    request["X"] = {"ref": folder.put(request["X"])}
    sizes, gram = [0], DenseColumns.gram

    def noted(self, start):
        sizes.append(len(rows := gram(self, start)))
        return rows

    monkeypatch.setattr(DenseColumns, "gram", noted)
    assert attempt(FIT, request, loop) is None
    assert max(sizes) < 500


def test_each_use_of_a_stored_array_checks_the_file_and_is_recorded(stored, tmp_path):
    loop, folder = stored
    ref = folder.put(np.array(LASSO["X"], float))
    request, file = LASSO | {"X": {"ref": ref}}, tmp_path / ref
    np.testing.assert_allclose(reply_of(attempt(FIT, request, loop))["coef"], [1.8, 0.8])
    os.utime(file, ns=(0, file.stat().st_mtime_ns))
    assert attempt(FIT, request, loop)
    assert file.stat().st_atime > 0
    folder.delete(ref)
    assert attempt(FIT, request, loop) is None
    folder.put(np.array(LASSO["X"], float))
    assert attempt(FIT, request, loop)
    file.write_bytes(file.read_bytes() + b"damage")
    assert attempt(FIT, request, loop) is None


def test_stored_arrays_count_towards_the_limit_on_entries(stored, tmp_path):
    request = wide_lasso(10, 1000, alpha=0.5)
    request["X"] = {"ref": stored[1].put(request["X"])}
    assert attempt(FIT, request, stored[0])
    strict = new_loop(store_dir=tmp_path, max_entries=10_005)
    assert attempt(FIT, request, strict) is None


def test_a_store_that_hangs_holds_up_no_request_and_serves_again(stored, monkeypatch):
    loop, folder = stored
    first, second = (
        LASSO | {"X": {"ref": folder.put(scale * np.array(LASSO["X"]))}} for scale in (2.0, 1.0)
    )
    mended = threading.Event()
    monkeypatch.setattr(copies, "_PATIENCE_SECONDS", 0.01)
    monkeypatch.setattr(store, "_record_use", lambda *_: mended.wait(30))
    assert [attempt(FIT, first, loop) for _ in range(3)] == [None] * 3
    assert attempt(FIT, LASSO, loop)
    mended.set()
    reply = reply_of(wait_for(lambda: attempt(FIT, second, loop)))
    np.testing.assert_allclose(reply["coef"], [1.8, 0.8])  # and not the late answer's


def test_the_copies_are_bounded(stored, monkeypatch):
    monkeypatch.setattr(copies, "_LARGEST_BYTES", 10_000)
    monkeypatch.setattr(copies, "_MOST_BYTES", 20_000)
    folder = stored[1]
    held = copies.Copies(folder)
    refs = [folder.put(np.full(1000, float(number))) for number in range(3)]
    arrays = [held.get(ref) for ref in refs]
    assert held.get(refs[2]) is arrays[2]
    assert held.get(refs[0]) is not arrays[0]
    with pytest.raises(run.OverBudget):
        held.get(folder.put(np.zeros(2000)))


@pytest.mark.parametrize(
    ("callers", "seconds", "least", "most"),
    [
        (1, 0.005, 1, 1),
        (2, 0.005, 0.08, 0.12),
        (1000, 0.005, 0.08, 0.12),
        (1000, 0.0004, 0.08, 0.12),
    ],
)
def test_solves_get_a_share_of_the_loop_unless_their_caller_is_alone(callers, seconds, least, most):
    admission, now, solving = Admission(), 1.0, 0.0
    for count in range(1000):
        admission.hear(count % callers, has_idle_worker=True)
        if admission.admits(task := task_for(FIT, now=now), b"{}"):
            admission.record(task, b"{}", seconds, answered=True)
            now, solving = now + seconds, solving + seconds
        else:
            now += 0.0005
    assert least - 1e-9 <= solving / (now - 1) <= most + 1e-9


def test_while_every_worker_is_busy_only_a_lone_caller_is_tried():
    admission, admitted = Admission(), []
    for caller in "abbab":
        admission.hear(caller, has_idle_worker=False)
        admitted.append(admission.admits(task_for(FIT), b"{}"))
    assert admitted == [False, False, True, False, False]


def test_a_kind_that_overruns_is_tried_ever_more_rarely_until_it_fits():
    admission, task, tried = Admission(), task_for(FIT), []
    for count in range(200):
        if admission.admits(task, b"one size of body"):
            tried.append(count)
            admission.record(task, b"one size of body", 0, answered=count == 192)
    assert tried == [0, 1, 2, 4, 8, 16, 32, 64, 128, 192, 193, 194, 195, 197]
    assert admission.admits(task, b"another")
