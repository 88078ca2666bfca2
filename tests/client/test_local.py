"""What only `LocalClient` has to take care of. The other files test it beside `Client`."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import proxserve
from proxserve import LocalClient
from proxserve.core.run import Run
from proxserve.schemas.prox import ProxRequest
from tests.client.test_calls import endless_problem

CASES = [
    json.loads(line)
    for file in (Path(__file__).parents[1] / "cases").glob("*.jsonl")
    for line in file.read_text().splitlines()
]


def outcome(client, route, request):
    _, verb, *name = route.split("/")
    solvers = {"lasso": "lasso", "lasso/path": "lasso_path", "composite": "solve"}
    method, name = (solvers["/".join(name)], []) if verb == "solve" else (verb, name)
    try:
        return dict(getattr(client, method)(*name, **request), timings=None)
    except proxserve.ProxserveError as error:
        return type(error), error.problem


def assert_same(found, expected):
    assert type(found) is type(expected)
    if isinstance(expected, np.ndarray):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    if hasattr(expected, "keys"):
        assert found.keys() == expected.keys()
        assert_same([found[key] for key in expected], [expected[key] for key in expected])
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif np.asarray(expected).dtype.kind in "fc":
        assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
    else:
        assert_array_equal(found, expected)


def test_the_catalogue_and_each_example_are_a_servers(remote):
    local = LocalClient()
    assert local.operators() == remote.operators()
    for entry in local.operators():
        call = f"/prox/{entry.name}", entry.example
        assert_same(outcome(local, *call), outcome(remote, *call))


def test_each_refusal_is_a_servers(remote):
    calls = [(case["route"], case["request"]) for case in CASES if "code" in case]
    calls = [(route, request) for route, request in calls if "v" in request]
    assert calls
    calls += [
        ("/prox/l1", {"v": [1.0, np.ones(2)]}),
        ("/prox/l1", {"v": [1], "weight": {1: 2}}),
        ("/prox/l1", {"v": {"ref": "no"}}),
        ("/prox/l1", {"v": sparse.csr_array((10**5, 10**5))}),
        ("/prox/l1", {"v": b"bytes", "lam": 1}),
        ("/prox/lasso", {"v": [1]}),
        ("/prox/l2_squared", {"v": [1], "max_iterations": 10**9}),
        ("/solve/lasso", {"X": [[1], [2]], "y": ["a", 1], "alpha": 1, "family": "binomial"}),
    ]
    for call in calls:
        refusal = outcome(remote, *call)
        assert isinstance(refusal, tuple)
        assert_same(outcome(LocalClient(), *call), refusal)


def test_numpys_text_is_text(client):
    y = list(np.array(["b", "a", "b", "a"]))
    fit = client.lasso(np.eye(4), y, alpha=1, family=np.str_("binomial"))
    assert fit.classes.tolist() == ["a", "b"]


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_later_change_to_an_argument_reaches_nothing_that_was_kept(form):
    rng, client = np.random.default_rng(1), LocalClient()
    A, b, v = rng.normal(size=(3, 5)), rng.normal(size=3), rng.normal(size=5)
    mine = form(A)
    client.project("affine_set", v, A=mine, b=b)
    client.prox("least_squares", v, A=mine, b=b)
    mine *= 7
    projection = v - np.linalg.lstsq(A, A @ v - b)[0]
    assert_allclose(client.project("affine_set", v, A=form(A), b=b).x, projection)
    ridge = np.linalg.solve(np.eye(5) + A.T @ A, v + A.T @ b)
    assert_allclose(client.prox("least_squares", v, A=form(A), b=b).x, ridge)


def test_arguments_and_results_stay_the_callers_own():
    client, v = LocalClient(), np.array([1.0, 2.0])
    stored = client.store(v)
    for given in (v, stored):
        client.prox("l1", given, weight=0).x[:] = 9
    assert v.flags.writeable
    assert v.tolist() == client.prox("l1", stored, weight=0).x.tolist() == [1, 2]
    unsorted = sparse.csr_array(([1.0, 2, 4], [1, 0, 1], [0, 3]), shape=(1, 2))
    client.prox("l1", unsorted)
    assert unsorted.indices.tolist() == [1, 0, 1]
    client.operators()[0].example.clear()
    assert client.operators()[0].example


def test_a_stored_array_passes_between_clients(remote):
    for array in (np.arange(6).reshape(2, 3), sparse.coo_array([[0, 1j]])):
        here, there = LocalClient().store(array), remote.store(array)
        assert here == there
        remote.delete(there)
        assert_array_equal(remote.prox("l1", here).x, LocalClient().prox("l1", there).x)


def test_the_store_evicts_what_was_used_longest_ago():
    client = LocalClient(store_bytes=20_000)
    first, second = (client.store(np.full(1000, n)) for n in (1, 2))
    client.prox("l1", {"ref": first.ref})
    client.store(np.full(1000, 3))
    client.delete(first)
    with pytest.raises(proxserve.UnknownRefError):
        client.delete(second)
    with pytest.raises(proxserve.TooLargeError, match="STORE_BYTES"):
        client.store(np.ones(3000))


def test_limits_come_from_keywords_and_then_variables(monkeypatch):
    monkeypatch.setenv("PROXSERVE_MAX_ENTRIES", "5")
    monkeypatch.setenv("PROXSERVE_PORT", "tcp://as-kubernetes-sets-it")
    with pytest.raises(proxserve.TooLargeError, match="PROXSERVE_MAX_ENTRIES"):
        LocalClient().prox("l1", np.ones(6))
    assert LocalClient(max_entries=9).prox("l1", np.ones(6)).value == 0
    for wrong in ({"max_entries": 0}, {"workers": 2}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            LocalClient(**wrong)


def test_work_that_cannot_stop_early_still_times_out(client):
    with pytest.raises(proxserve.TimeLimitError):
        client.prox("nuclear", np.eye(60), time_limit=1e-7)


def test_a_listener_runs_as_the_caller_and_may_call_and_raise():
    client = LocalClient()

    def listener(figures):
        assert np.geterr()["divide"] == "raise"
        assert client.prox("l1", [3]).x == 2
        raise np.linalg.LinAlgError(sorted(figures))

    with np.errstate(divide="raise"), pytest.raises(np.linalg.LinAlgError, match="'gap'"):
        client.lasso_path(**endless_problem(), progress=listener)


def test_a_crash_is_a_failed_worker_with_its_cause(monkeypatch):
    monkeypatch.setattr(ProxRequest, "compute", lambda _: 1 / 0)
    with pytest.raises(proxserve.ProxserveError, match="worker_failed") as raised:
        LocalClient().prox("l1", [3])
    assert isinstance(raised.value.__cause__, ZeroDivisionError)


def test_threads_never_compute_at_once(monkeypatch):
    inside, most, enter, leave = [], [], Run.__enter__, Run.__exit__

    def entered(run):
        inside.append(run)
        most.append(len(inside))
        np.linalg.svd(np.ones((60, 60)))  # which lets other threads run
        return enter(run)

    monkeypatch.setattr(Run, "__enter__", entered)
    monkeypatch.setattr(Run, "__exit__", lambda run, *_: (inside.pop(), leave(run))[1])
    shared = LocalClient()

    def shrunk(n):
        client = shared if n % 2 else LocalClient()
        return client.prox("l1", client.store([n + 1])).x[0]

    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(shrunk, range(40))) == list(range(40))
    assert max(most) == 1


FORK_DURING_A_CALL = """
import os, signal, threading
import numpy as np
from proxserve import LocalClient

client, inside = LocalClient(), threading.Event()
X = np.random.default_rng(0).normal(size=(50, 50))
wait = lambda _: (inside.set(), threading.Event().wait())
work = lambda: client.lasso_path(X, X[0], progress=wait)
threading.Thread(target=work, daemon=True).start()
assert inside.wait(60)
if os.fork() == 0:
    signal.alarm(60)
    os._exit(int(client.prox("l1", [8]).x[0]))
os._exit(os.waitstatus_to_exitcode(os.wait()[1]))
"""


def test_a_fork_does_not_wait_for_its_parents_thread():
    assert (
        subprocess.run([sys.executable, "-W", "ignore", "-c", FORK_DURING_A_CALL]).returncode == 7
    )
