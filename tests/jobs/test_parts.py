"""A cross-validation in parts has the answer of one machine."""

import msgpack
import numpy as np
import pytest
from scipy import sparse

from proxserve.runtime.job_pipeline import JobPipeline
from proxserve.runtime.pipeline import Observer
from proxserve.runtime.settings import Settings
from proxserve.runtime.tasks import JobTask
from proxserve.wire.encoding import encode
from proxserve.wire.media import MSGPACK
from tests.jobs.callers import regression, without_timings
from tests.support import answer

X, Y = regression(46, 6)
PLAIN = {"X": X, "y": Y, "n_alphas": 6, "cv": 3}


@pytest.fixture
def run(tmp_path):
    pipeline = JobPipeline(Settings(store_dir=tmp_path))
    route = {"path": "/solve/lasso/path", "body_type": MSGPACK, "reply_type": MSGPACK}

    def run(request, stage, inputs=(), **more):
        sizes = list(map(len, inputs))
        task = JobTask.of(
            **route, gzipped=False, request_id="", stage=stage, input_sizes=sizes, **more
        )
        body = bytearray(b"".join([*inputs, encode(request, MSGPACK)]))
        outcome = pipeline.run(task, lambda: body, Observer(lambda *_: None))
        assert outcome.status == (202 if stage == "start" else 200), outcome.body
        return outcome.body

    return run


def in_parts(run, request, late=()):
    """The parts in `late` find the job's time used up."""
    plan = run(request, "start")
    parts = range(msgpack.unpackb(plan)["parts"])
    replies = [run(request, "part", [plan], part=n, spent=1e9 * (n in late)) for n in parts]
    return len(parts), msgpack.unpackb(run(request, "join", [plan, *replies], spent=50))


@pytest.mark.parametrize(
    ("options", "parts"),
    [
        ({}, 4),
        ({"cv": 46, "n_alphas": 3}, 21),
        ({"cv": 4, "cv_seed": 3, "sample_weight": np.arange(46.0), "tol": 2}, 5),
        ({"cv": ["a", "b"] * 23, "X": sparse.csr_array(X), "sparse": True}, 3),
        ({"n_alphas": None, "alphas": np.array([0.1, 9, 0.5, 0.1, 1])}, 4),
        ({"max_nonzero": 2}, 4),
        ({"n_alphas": None, "alphas": np.array([0.001, 9, 2]), "max_nonzero": 2}, 4),
        ({"family": "binomial", "y": ["inf" if y > 0 else "no" for y in Y], "n_alphas": 3}, 4),
        ({"y": np.column_stack([Y, -Y]), "n_alphas": 3}, 4),
        ({"l1_ratio": 0}, 4),
        ({"max_iterations": 1, "tol": 1e-15}, 4),
    ],
)
def test_the_joined_reply_is_that_of_one_machine(run, options, parts):
    count, joined = in_parts(run, PLAIN | options)
    assert count == parts
    assert joined["timings"]["compute_ms"] >= 50_000
    whole = encode(answer("/solve/lasso/path", PLAIN | options), MSGPACK)
    assert without_timings(joined) == msgpack.unpackb(whole)


@pytest.mark.parametrize("late", [0, 2])
def test_a_part_with_no_time_leaves_a_whole_path_that_says_so(run, late):
    _, reply = in_parts(run, PLAIN | {"n_alphas": None, "alphas": np.array([0.2, 0.1])}, [late])
    assert (reply["converged"], reply["stopped"]) == (False, "time_limit")
    assert reply["coefs"]["shape"] == [2, 6]
    assert "cv" not in reply
