"""The OpenAPI document against the server that it describes."""

import pytest
import schemathesis
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from proxserve.api.openapi import document
from proxserve.api.openapi.plain import plain_document
from proxserve.wire.media import JSON
from tests.test_cases import assert_agrees

CHECKS = [
    schemathesis.checks.not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_schema_conformance,
]
POSTS = {path: item["post"] for path, item in document()["paths"].items() if "post" in item}
# One route of each shape, since generating requests for all would take minutes.
FUZZED = [
    "/arrays",
    "/evaluate",
    "/solve/lasso",
    "/solve/lasso/path",
    "/solve/composite",
    "/project/polyhedron",
    "/project/box",
    "/prox/quadratic",
    "/prox/group_l2",
    "/prox/precompose",
    "/prox/scalar",
]


@pytest.fixture(scope="module")
def schema():
    return schemathesis.openapi.from_dict(document())


def send_and_check(server, case):
    if isinstance(case.body, dict) and case.path != "/arrays":
        case.body.pop("time_limit", None)  # a tiny one is rightly answered with 504
    return case.call_and_validate(base_url=server.url, checks=CHECKS)


def test_every_example_works_and_its_reply_fits_its_schema_and_is_the_one_shown(server, schema):
    for path, operation in POSTS.items():
        example = operation["requestBody"]["content"][JSON]["example"]
        case = schema[path]["POST"].Case(body=example, media_type=JSON)
        response = send_and_check(server, case)
        assert response.status_code == 200, path
        shown, reply = operation["responses"]["200"]["content"][JSON]["example"], response.json()
        assert list(shown) == list(reply), path
        answers = shown.keys() & {"x", "coef", "coefs", "value"}
        assert_agrees(reply, {name: shown[name] for name in answers}, tol=1e-4)


@pytest.mark.parametrize("path", FUZZED)
def test_generated_requests_get_a_documented_reply_and_no_5xx(server, schema, path):
    cases = [schema[path]["POST"].as_strategy(mode, media_type=JSON) for mode in GenerationMode]

    @settings(max_examples=12, phases=[Phase.generate])
    @given(st.one_of(cases))
    def check(case):
        send_and_check(server, case)

    check()


def nodes(tree):
    if isinstance(tree, dict):
        yield tree
    for child in tree.values() if isinstance(tree, dict) else tree if type(tree) is list else ():
        yield from nodes(child)


def test_every_number_is_a_double():
    for described in (document(), plain_document()):
        numbers = [node for node in nodes(described) if node.get("type") == "number"]
        assert numbers
        assert {node.get("format") for node in numbers} == {"double"}


def test_the_plain_document_has_every_route_and_no_union(server):
    plain = server.http.get("/openapi-plain.json").json()
    schemathesis.openapi.from_dict(plain).validate()
    assert list(plain["paths"]) == list(document()["paths"])
    assert not any({"anyOf", "oneOf", "enum"} & node.keys() for node in nodes(plain))
    fields = plain["components"]["schemas"]["LassoRequest"]["properties"]
    assert list(fields) == list(document()["components"]["schemas"]["LassoRequest"]["properties"])
