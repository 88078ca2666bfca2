import json
import time

import pytest

from proxserve.runtime.pipeline import InlinePipeline
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import Task
from proxserve.schemas.prox import ProxRequest
from proxserve.wire.media import JSON

SPARSE_ROW = {"format": "coo", "shape": [1, 10**6], "data": [], "row": [], "col": []}


def attempt(path, request):
    task = Task("POST", path, JSON, False, JSON, "id", time.monotonic())
    return InlinePipeline(Settings()).attempt(task, json.dumps(request).encode())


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
