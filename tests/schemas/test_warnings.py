"""Likely slips get a warning that points at them, and right requests get none."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from proxserve.core.function import REGISTRY
from proxserve.wire.media import NDJSON
from tests.schemas.test_bad_input import MODELS
from tests.support import answer

ROOT = Path(__file__).parents[2]
PATH = "/solve/lasso/path"
V = [3.0, -1.0, 2.0, 0.5]
LOSS = {"operator": "logistic", "labels": [0, 1, 1, 0]}
PAIRS = {"operator": "group_l2", "groups": 2}
L1, RIDGE = {"operator": "l1"}, {"operator": "l2_squared"}
COUPLED = np.eye(4) + 1

# With y = 2 X exactly, the held-out error falls with alpha, all the way to 0.
X = np.array([[1.0], [-1.0], [2.0], [-2.0]])
EXACT = {"X": X, "y": 2 * X[:, 0], "cv": 2}
# The two folds have opposite slopes, so each is best predicted by none. alpha_max is 1.5.
CONTRARY = {"X": X, "y": [1, -1, -2, 2], "cv": 2}
NO_CV = EXACT | {"cv": None}


def rule(name, function, **fields):
    return {"operator": name, "function": function, **fields}


def at(function):
    return {"function": function, "x": V}


SLIPS = {
    "unsigned_labels": [
        ("/prox/logistic", {"v": V, "labels": [0, 1, 1, 0]}, "/labels"),
        ("/prox/hinge", {"v": V, "labels": [1, 2, 2, 1]}, "/labels"),
        ("/prox/squared_hinge", {"v": [V, V], "labels": [0, 1, 0, 1], "batch": True}, "/labels"),
        ("/evaluate", at(LOSS), "/function/labels"),
        ("/evaluate", at(rule("conjugate", LOSS)), "/function/function/labels"),
        ("/prox/precompose", {"v": V, "function": LOSS, "scale": V}, "/function/labels"),
        ("/prox/minimum", {"v": V, "functions": [L1, LOSS]}, "/functions/1/labels"),
        (
            "/solve/composite",
            {"terms": [{"function": RIDGE}, {"function": rule("envelope", LOSS)}], "shape": 4},
            "/terms/1/function/function/labels",
        ),
    ],
    "inexact_step_derivative": [
        (
            "/prox/conjugate",
            {"v": V, "function": {"operator": "log_sum_exp"}, "step": 1e-20, "direction": V},
            "/function",
        ),
    ],
    "single_group": [
        ("/prox/group_l2", {"v": V, "groups": 2}, "/groups"),
        ("/prox/sparse_group", {"v": [V, V], "groups": [2], "batch": True}, "/groups"),
        ("/project/group_l1_ball", {"v": V, "groups": 2}, "/groups"),
        ("/prox/radial", {"v": V, "groups": 2, "function": L1}, "/groups"),
        ("/prox/conjugate", {"v": V, "function": PAIRS}, "/function/groups"),
        ("/prox/sum", {"v": V, "terms": [{"function": PAIRS}]}, "/terms/0/function/groups"),
    ],
    "triangular_matrix": [
        ("/prox/quadratic", {"v": V, "A": np.triu(COUPLED)}, "/A"),
        ("/prox/quadratic", {"v": V, "A": sparse.csc_array(np.tril(COUPLED))}, "/A"),
        ("/evaluate", at({"operator": "ellipsoid", "A": np.triu(COUPLED)}), "/function/A"),
    ],
    "colour_as_volume": [("/prox/tv", {"v": np.ones((5, 6, 3))}, "/channel_axis")],
    "single_alpha": [(PATH, NO_CV | {"alphas": 100}, "/alphas")],
    "fold_minus_one": [
        (PATH, CONTRARY | {"cv": np.array([-1.0, -1, 0, 0])}, "/cv"),
        (PATH, CONTRARY | {"cv": ["test", "test", -1, -1]}, "/cv"),
    ],
    "alpha_at_end_of_grid": [
        (PATH, EXACT | {"n_alphas": 3}, "/alpha_min_ratio"),
        (PATH, EXACT | {"alphas": [0.1, 0.01, 1]}, "/alphas"),
        (PATH, CONTRARY | {"alphas": [0.1, 0.5, 0.01]}, "/alphas"),
    ],
    "loose_tolerance": [
        ("/solve/lasso", {"X": X, "y": V, "alpha": 0.1, "tol": 1e8}, "/tol"),
        ("/solve/composite", {"terms": [{"function": RIDGE}], "shape": 1, "tol": 6}, "/tol"),
        ("/prox/trend_filter", {"v": V, "tol": 1e6}, "/tol"),
        ("/prox/envelope", {"v": V, "function": {"operator": "trend_filter"}, "tol": 1}, "/tol"),
        ("/evaluate", at({"operator": "polyhedron", "tol": 1e6}), "/function/tol"),
    ],
}


def places(reply):
    return [(warning["code"], warning["pointer"]) for warning in reply["warnings"]]


@pytest.mark.parametrize(
    ("code", "route", "body", "pointer"),
    [(code, *slip) for code, slips in SLIPS.items() for slip in slips],
)
def test_a_slip_is_pointed_at_once(code, route, body, pointer):
    assert places(answer(route, body)) == [(code, pointer)]


@pytest.mark.parametrize(
    ("route", "body"),
    [
        *((route, model.example) for route, model in MODELS.items()),
        *(("/prox/hinge", {"v": V, "labels": y}) for y in (1, 2, [1, 0, -1, 1], [0, 1, 3, 1])),
        *(("/prox/group_l2", {"v": V, "groups": groups}) for groups in (0, 1, [2, 2, 2, 2])),
        ("/prox/group_l2", {"v": [3], "groups": [2]}),
        *((PATH, NO_CV | {"alphas": alphas}) for alphas in (0.5, 1, 2.5, [100])),
        (PATH, EXACT | {"alphas": [1, 0.1, 0]}),
        (PATH, EXACT | {"alphas": [0.1, 1]}),
        (PATH, CONTRARY | {"alphas": [1.5 - 1e-15, 0.5, 0.1]}),
        *(
            ("/prox/quadratic", {"v": V, "A": form(COUPLED)})
            for form in (np.array, sparse.csr_array)
        ),
        ("/prox/quadratic", {"v": V, "A": sparse.eye_array(4, format="csr")}),
        (PATH, CONTRARY | {"n_alphas": 3}),
        (PATH, CONTRARY | {"cv": ["-1", "-1", "a", "a"]}),
        ("/prox/trend_filter", {"v": V, "tol": 0.1}),
    ],
)
def test_a_right_request_gets_none(route, body):
    assert "warnings" not in answer(route, body)


@pytest.mark.parametrize("name", [n for n, o in REGISTRY.items() if "function" in o.model_fields])
def test_every_rule_passes_on_its_functions_warning(name, monkeypatch):
    example = REGISTRY[name].example
    inner = REGISTRY[example["function"]["operator"]]
    check = inner.check

    def warning_check(self, shape):
        self.warn("tried", "for this test", "weight")
        check(self, shape)

    monkeypatch.setattr(inner, "check", warning_check)
    assert places(answer(f"/prox/{name}", example)) == [("tried", "/function/weight")]


def test_they_are_listed_in_the_order_of_the_request_up_to_a_limit():
    functions = [LOSS | {"labels": [0, 1]}] * 30
    reply = answer("/prox/separable_sum", {"v": V * 15, "functions": functions, "sizes": [2] * 30})
    assert [pointer for _, pointer in places(reply)] == [
        f"/functions/{i}/labels" for i in range(20)
    ]


def test_they_come_in_every_encoding_and_stay_with_their_request(server):
    body = {"terms": [{"function": LOSS}, {"function": RIDGE}], "shape": 4}
    stream = server.http.post("/solve/composite", json=body, headers={"Accept": NDJSON})
    *progress, last = map(json.loads, stream.text.splitlines())
    assert progress
    in_json = server.http.post("/solve/composite", json=body).json()
    for reply in (last, in_json, server.post("/solve/composite", body)):
        assert places(reply) == [("unsigned_labels", "/terms/0/function/labels")]
    body["terms"][0] = {"function": L1}
    assert "warnings" not in server.post("/solve/composite", body)


def test_every_code_is_tested_and_in_the_manual():
    sources = "".join(path.read_text() for path in ROOT.glob("service/**/*.py"))
    section = (ROOT / "docs" / "api.md").read_text().split("## Warnings")[1].split("\n## ")[0]
    listed = re.findall(r"^\| `(\w+)` \|", section, re.MULTILINE)
    assert set(re.findall(r'\.warn\(\s*"(\w+)"', sources)) == set(SLIPS)
    # That one is about the server and not the request: tests/release/test_jobs.py has it.
    assert set(listed) == {*SLIPS, "jobs_unavailable"}
