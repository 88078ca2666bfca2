"""Errors that say what was meant, and say nothing where they would have to guess."""

import httpx
import pytest

from proxserve.core.fields import other_field_names
from proxserve.core.function import REGISTRY
from proxserve.errors import InvalidInput, UnknownOperator
from proxserve.schemas.catalogue import catalogue
from tests.support import answer

LASSO = {"X": [[1.0], [2.0]], "y": [1.0, 2.0], "alpha": 0.1}


def refusal(route, body, kind=InvalidInput):
    with pytest.raises(kind) as caught:
        answer(route, body)
    return caught.value


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("trace_norm", ["nuclear"]),
        ("ridge", ["l2_squared"]),
        ("soft_threshold", ["l1"]),
        ("Soft-Treshold", ["l1"]),
        ("L1", ["l1"]),
        ("NormL1", ["l1"]),
        ("IndPSD", ["psd_cone"]),
        ("nuclear_norm", ["nuclear"]),
        ("ball_l2", ["l2_ball"]),
        ("projection_simplex", ["simplex"]),
        ("max_norm", ["linf"]),
        ("simplx", ["simplex"]),
        ("hubre", ["huber"]),
        ("total_variation", ["tv", "tv1d", "tv2d"]),
        ("tweedie", []),
        ("wasserstein_ball", []),
        ("norm", []),
        ("l3", []),
        ("", []),
        ("l1" + "_" * 10_000, []),
    ],
    ids=lambda case: str(case)[:20],
)
def test_an_unknown_operator_is_offered_only_what_is_close(given, meant):
    nested = {"function": {"operator": given}, "x": [1]}
    for route, body in [(f"/prox/{given}", {"v": [1]}), ("/evaluate", nested)]:
        failure = refusal(route, body, UnknownOperator)
        assert failure.members["suggestions"] == meant
        assert ("did you mean" in failure.detail) == bool(meant)


def test_every_other_name_is_refused_and_leads_to_its_operator():
    for entry in catalogue():
        assert entry["other_names"], entry["name"]
        assert "other_names" in vars(REGISTRY[entry["name"]]), "it has its base class's"
        for other in entry["other_names"]:
            failure = refusal(f"/prox/{other}", {"v": [1]}, UnknownOperator)
            assert entry["name"] in failure.members["suggestions"]


def test_a_solvers_name_among_the_operators_leads_to_its_route():
    assert "/solve/lasso" in refusal("/prox/lasso", {}, UnknownOperator).detail
    assert "/solve/composite" in refusal("/prox/admm", {}, UnknownOperator).detail
    assert "/solve" not in refusal("/prox/lq", {}, UnknownOperator).detail


@pytest.mark.parametrize(
    ("route", "body", "key", "meant"),
    [
        ("/project/polyhedron", {"v": [1]}, "G", "C"),
        ("/project/polyhedron", {"v": [1]}, "h", "d"),
        ("/project/polyhedron", {"v": [1]}, "lb", "lower"),
        ("/project/polyhedron", {"v": [1]}, "c", "C"),
        ("/prox/quadratic", {"v": [1]}, "Q", "A"),
        ("/prox/quadratic", {"v": [1]}, "q", "b"),
        ("/prox/l1", {"v": [1]}, "lambda", "weight or step"),
        ("/prox/l1", {}, "x", "v"),
        ("/prox/l1", {"v": [1]}, "tau", "step"),
        ("/prox/l1", {"v": [1]}, "stepSize", "step"),
        ("/prox/l1", {"v": [1]}, "wieght", "weight"),
        ("/prox/l1", {"v": [1]}, "radius", None),
        ("/prox/l1", {"v": [1]}, "function", None),
        ("/prox/halfspace", {"v": [1]}, "lb", None),
        ("/solve/lasso", LASSO, "lambda", "alpha"),
        ("/solve/lasso", LASSO, "x", "X"),
        ("/solve/lasso", LASSO, "penalty.factor", "penalty_weight"),
    ],
)
def test_an_unknown_field_is_offered_the_field_of_its_own_route(route, body, key, meant):
    failure = refusal(route, body | {key: 1})
    assert failure.path == (key,)
    assert f"did you mean {meant}?" in failure.detail if meant else "mean" not in failure.detail


def listed(failure):
    return failure.detail.partition("The fields are ")[2].split(", ")


def test_an_unknown_field_lists_the_fields_of_the_object_that_it_is_in():
    flat = listed(refusal("/project/l2_ball", {"v": [1], "colour": 1}))
    assert {"v", "radius", "center", "step", "batch"} <= set(flat)
    assert "function" not in flat
    assert "function" in listed(refusal("/prox/conjugate", {"v": [1], "colour": 1}))
    term = {"function": {"operator": "huber", "step": 1}, "K": [[1]]}
    failure = refusal("/solve/composite", {"terms": [term]})
    faults = {fault.path[2:]: fault for fault in (failure, *failure.others)}
    assert listed(faults["function", "step"]) == ["weight", "delta"]
    assert listed(faults["K",]) == ["function", "matrix", "offset"]
    assert "did you mean matrix?" in faults["K",].detail


def test_the_catalogue_has_the_other_names_of_fields():
    (entry,) = (entry for entry in catalogue() if entry["name"] == "polyhedron")
    assert "G" in entry["other_parameter_names"]["C"]
    assert "lb" in other_field_names(REGISTRY["box"])["lower"]


@pytest.mark.parametrize(
    ("path", "hint"),
    [
        ("/lasso", "did you mean /solve/lasso or /prox/l1?"),
        ("/solve/polyhedron/", "did you mean /project/polyhedron?"),
        ("/solve/qp", "did you mean /solve/composite?"),
        ("/favicon.ico", "/docs lists the routes"),
    ],
)
def test_an_unknown_path_is_offered_a_route(server, path, hint):
    reply = httpx.post(server.url + path, json={})
    assert reply.status_code == 404
    assert reply.json()["detail"].endswith(hint)
