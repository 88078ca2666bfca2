"""Each method, against a real server and in this process."""

import asyncio
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxserve
from benchmarks.service import running_service, wait_for
from examples import proximal_gradient
from proxserve import AsyncClient, Client, ConvergenceWarning

# Orthogonal columns of mean square 1: the lasso soft-thresholds X'y / n = (2, 1).
X = np.array([[1.0, 1], [1, -1], [-1, 1], [-1, -1]])
Y = np.array([5.0, 3, 1, -1])

both_encodings = pytest.mark.parametrize("progress", [False, lambda _: None], ids=["pack", "lines"])


def assert_array(found, expected, dtype=np.float64):
    assert type(found) is np.ndarray
    assert (found.dtype, found.shape, found.flags.writeable) == (dtype, np.shape(expected), True)
    assert_allclose(found, expected, atol=1e-6)


def endless_problem():
    """A path that takes minutes."""
    rng = np.random.default_rng(0)
    design = rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=(300, 300))
    return {"X": design, "y": rng.normal(size=300), "n_alphas": 5000, "cv": 300}


def test_masks_travel_in_every_form(client):
    v = np.array([1, -np.inf, 0.5])
    for form in (v, v.astype(np.float32), v.tolist(), [1, "-inf", 0.5], client.store(v)):
        result = client.project("simplex", form)
        assert_array(result.x, [0.75, 0, 0.25])
        assert result.distance == pytest.approx(0.125**0.5)
        with pytest.raises(proxserve.InvalidInputError, match="must be finite"):
            client.project("l1_ball", form)


@both_encodings
def test_prox(every, progress):
    result = every.prox("l1", [[3, -0.2]], step=0.5, direction=[[7, 7]], progress=progress)
    assert isinstance(result, proxserve.ProxResult)
    assert_array(result.x, [[2.5, 0]])
    assert_array(result.derivative, [[7, 0]])
    assert (result.value, result.unique, result.converged) == (2.5, True, True)
    assert result.envelope == pytest.approx(2.5 + 0.25 + 0.04)
    assert result.timings.total_ms == result["timings"]["total_ms"] > 0


@both_encodings
@pytest.mark.parametrize(
    ("v", "x"), [(3.0, 2.0), (3 + 4j, 2.4 + 3.2j), ([[3 + 4j], [0.5]], [[2.4 + 3.2j], [0]])]
)
def test_x_has_the_shape_and_kind_of_v(client, progress, v, x):
    assert_array(client.prox("l1", v, progress=progress).x, x, np.asarray(x).dtype)


@both_encodings
def test_figures_of_a_batch_are_arrays(client, progress):
    result = client.prox("l0", [[3, 0], [1, 0]], step=0.5, batch=True, progress=progress)
    assert_array(result.value, [1, 0])
    assert_array(result.unique, [True, False], bool)


@both_encodings
def test_infinity_comes_back_as_a_number(client, progress):
    assert client.prox("exp", 1e300, step=1e-300, progress=progress).envelope == np.inf


def test_evaluate(every):
    assert every.evaluate({"operator": "l1", "weight": 0.5}, [3, -4]).value == 3.5
    values = every.evaluate({"operator": "nonnegative"}, [[1], [-1]], batch=True).value
    assert_array(values, [0, np.inf])


@both_encodings
def test_polyhedron_and_its_warm_start(every, progress):
    polyhedron = {"C": [[1, 1]], "d": [2], "progress": progress}
    result = every.project("polyhedron", [2, 2], **polyhedron)
    assert_array(result.x, [1, 1])
    assert_array(result.multipliers.inequality, [1])
    assert_array(result.multipliers.equality, [])
    assert result.distance == pytest.approx(np.sqrt(2))
    assert result.residuals["entrywise"] <= 1e-15
    again = every.project("polyhedron", [3, 3], warm_start=result.multipliers, **polyhedron)
    assert_array(again.multipliers.inequality, [2])


@both_encodings
def test_a_batch_that_iterates(client, progress):
    v = [[2, 2], [0, 0]]
    result = client.project("polyhedron", v, C=[[1, 1]], d=[2], batch=True, progress=progress)
    assert_array(result.converged, [True, True], bool)
    assert_array(result.multipliers.inequality, [[1], [0]])
    assert result.stopped == ["converged", "converged"]
    assert result.iterations.dtype == np.int64


@both_encodings
def test_lasso_and_its_path(every, progress):
    fit = every.lasso(X, Y, alpha=0.5, progress=progress)
    assert_array(fit.coef, [1.5, 0.5])
    assert (fit.intercept, fit.alpha_max) == pytest.approx((2, 2))
    labels = np.array(["a", "b", "b", "a"])
    path = every.lasso_path(X, Y, alphas=[1.5, 0.5], cv=labels, progress=progress)
    assert_array(path.coefs, [[0.5, 0], [1.5, 0.5]])
    assert path.cv.mean_error.shape == (2,)
    assert every.lasso_path(X, Y, n_alphas=2, progress=progress).cv is None


@both_encodings
@pytest.mark.parametrize("rows", [X, 2 * np.eye(2)], ids=["two shapes", "one shape"])
def test_solve_with_stored_arrays_in_its_terms(client, progress, rows):
    """Both matrices have K'K = 4 I, so the answer soft-thresholds (2, 1) by 2 / 4."""
    fit = {"function": {"operator": "l2_squared"}, "offset": -rows @ [2, 1]}
    penalty = {"function": {"operator": "l1", "weight": client.store([2, 2])}}
    terms = (fit | {"matrix": client.store(rows)}, penalty)
    result = client.solve(terms, progress=progress)
    assert_array(result.x, [1.5, 0.5])
    assert type(result.multipliers) is type(result.history) is list
    assert_array(result.multipliers[1], [2, 2])
    assert_array(client.solve(terms, x0=result.x, multipliers=result.multipliers).x, [1.5, 0.5])


def test_operators(every):
    entry = next(entry for entry in every.operators() if entry.name == "simplex")
    assert (entry.kind, entry.convex) == ("set", True)
    assert every.project(entry.name, **entry.example).x.min() >= 0


def test_errors_are_typed_and_survive_pickling(every):
    with pytest.raises(proxserve.InvalidInputError, match="/step: must be above 0") as raised:
        every.prox("l1", [1], step=0)
    error = pickle.loads(pickle.dumps(raised.value))
    assert (error.code, error.status, error.errors[0]["pointer"]) == ("invalid_input", 422, "/step")
    assert bool(error.request_id) != isinstance(every, proxserve.LocalClient)
    with pytest.raises(proxserve.UnknownOperatorError, match="did you mean simplex"):
        every.project("simplx", [1])


@both_encodings
def test_an_empty_set_has_a_certificate(client, progress):
    with pytest.raises(proxserve.EmptySetError) as raised:
        client.project("polyhedron", [0], C=[[1], [-1]], d=[0, -1], progress=progress)
    eta = raised.value.certificate["inequality"]
    assert eta[0] == pytest.approx(eta[1])
    assert eta @ [0, -1] < 0


@pytest.mark.parametrize("name", ["", ".", "..", "../arrays", "l1?x=1", "l1#", "l1/", "l1\n", "ℓ1"])  # noqa: RUF001
def test_a_name_never_changes_the_route(client, name):
    with pytest.raises(proxserve.UnknownOperatorError):
        client.prox(name, [1])


def test_a_warning_points_at_the_caller(client, server):
    hard = endless_problem()
    arguments = {"X": hard["X"], "y": hard["y"], "alpha": 1e-4, "max_iterations": 1}

    async def awaited():
        async with AsyncClient(server.url, trust_env=False) as other:
            await other.lasso(**arguments)

    for call in (lambda: client.lasso(**arguments), lambda: asyncio.run(awaited())):
        with pytest.warns(ConvergenceWarning, match="max_iterations") as warned:
            call()
        assert [warning.filename for warning in warned] == [__file__]


def test_progress_shows_a_bar(client, capsys):
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        client.lasso_path(**endless_problem() | {"n_alphas": 50}, time_limit=0.3, progress=True)
    bar = capsys.readouterr().err
    assert "solve/lasso/path" in bar
    assert "gap=" in bar


def test_a_listener_that_raises_stops_the_work(either, server):
    def listener(figures):
        raise LookupError(sorted(figures))

    hang_ups = 'proxserve_requests_total{route="/solve/lasso/path",status="499"}'
    before = server.metric(hang_ups)
    with pytest.raises(LookupError, match=r"'gap'.*'iteration'"):
        either.lasso_path(**endless_problem(), progress=listener)
    assert wait_for(lambda: server.metric(hang_ups) > before, 10)


def test_evicted_arrays_are_stored_again_as_they_were(every):
    center, radius = np.array([1.0, 1.0]), np.array(0.5)
    stored = {"lower": every.store(center - radius), "upper": every.store(center)}
    point = every.store([0, 5])
    assert (point.shape, point.dtype) == ((2,), "float64")
    center[:] = 9
    for array in (*stored.values(), point):
        every.delete(array)
    nested = {"operator": "box", **stored}
    assert_array_equal(every.prox("add_linear", point, function=nested, a=0).x, [0.5, 1])


def test_a_bare_ref_cannot_be_stored_again(client):
    with pytest.raises(proxserve.UnknownRefError):
        client.prox("l1", {"ref": "0" * 64})


def test_a_strict_server_under_a_prefix():
    flags = ["--workers", "1", "--root-path", "/a/b", "--store-bytes", "12000"]
    flags += ["--max-body-bytes", "100000"]
    with running_service(*flags, env={"PROXSERVE_API_KEYS": "right"}) as service:
        url = f"{service.url}/a/b"
        with Client(url, api_key="wrong", trust_env=False) as client:  # noqa: SIM117
            with pytest.raises(proxserve.UnauthorizedError):
                client.operators()
        with Client(url, api_key="right\n", trust_env=False) as client:
            assert client.prox("l1", 3).x == 2
            with pytest.raises(proxserve.TooLargeError, match="PROXSERVE_MAX_BODY_BYTES"):
                client.prox("l1", np.ones(2_000_000))
            # The store holds only one of these at a time.
            first, second = client.store(np.ones(1000)), client.store(np.zeros(1000))
            with pytest.raises(proxserve.UnknownRefError):
                client.prox("l1", first, weight=second)


def test_help_shows_the_parameters(client):
    signature = inspect.signature(client.prox)
    assert list(signature.parameters)[:3] == ["operator", "v", "step"]
    assert signature.return_annotation is proxserve.ProxResult


def test_the_example_recovers_its_signal(server, capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    proximal_gradient.main(server.url)
    assert float(capsys.readouterr().out.split()[-1]) < 0.05
