"""From a route's path and a decoded body to a checked request, or to a failure that says where."""

from functools import cache
from typing import Any
from urllib.parse import parse_qsl

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from proxserve.core.fields import Model, is_empty_object
from proxserve.core.function import Function
from proxserve.errors import Failure, InvalidInput
from proxserve.schemas.base import ROUTES, Computation
from proxserve.schemas.hints import operator_named, unknown_field
from proxserve.schemas.prox import PointRequest, ProjectRequest, ProxRequest

OPERATOR_ROUTES: dict[str, type[PointRequest]] = {"prox": ProxRequest, "project": ProjectRequest}

_MOST_FAULTS = 20


def validate(path: str, body: Any, query: str = "") -> Computation:
    if not isinstance(body, dict):
        raise InvalidInput("the body must be an object of named fields")
    if query:
        _refuse_fields_in_query(path, body, query)
    try:
        if path in ROUTES:
            return ROUTES[path].model_validate(body)
        _, verb, name = path.split("/")
        return _operator_request(OPERATOR_ROUTES[verb], operator_named(name), body)
    except ValidationError as error:
        raise _failure(error, OPERATOR_ROUTES.get(path.split("/")[1])) from None


def _refuse_fields_in_query(path: str, body: dict[str, Any], query: str) -> None:
    """The query is never read. Proxies may add to it, but a field given only there is lost."""
    if path in ROUTES:
        fields = set(ROUTES[path].model_fields)
    else:
        _, verb, name = path.split("/")
        operator = operator_named(name)
        fields = {*request_fields(OPERATOR_ROUTES[verb], operator), *operator.model_fields}
    for key, _ in parse_qsl(query, keep_blank_values=True):
        if key in fields and (body.get(key) is None or is_empty_object(body[key])):
            raise InvalidInput("is in the query string, which is not read; put it in the body", key)


@cache
def request_fields(request: type[PointRequest], operator: type[Function]) -> frozenset[str]:
    """The keys of an operator's flat body that belong to the request, not to the operator."""
    return frozenset(request.model_fields.keys() - operator.model_fields.keys() - {"function"})


def _operator_request(
    request: type[PointRequest], operator: type[Function], body: dict[str, Any]
) -> Computation:
    own = request_fields(request, operator)
    parameters = dict(body)
    fields = {key: parameters.pop(key) for key in body if key in own}
    fields["function"] = operator.model_validate(parameters)
    return request.model_validate(fields)


def _failure(error: ValidationError, flat: type[Model] | None) -> Failure:
    """`flat` is the request whose fields lie beside its operator's, if the route has one."""
    found = error.errors(include_url=False)
    # A misspelt key also leaves a field missing, and the misspelling is the news.
    found.sort(key=lambda fault: fault["type"] != "extra_forbidden")
    first, *others = (_fault(fault, flat) for fault in found[:_MOST_FAULTS])
    first.others = others
    return first


def _fault(fault: ErrorDetails, flat: type[Model] | None) -> Failure:
    where = fault["loc"]
    cause = fault.get("ctx", {}).get("error")
    if isinstance(cause, Failure):
        cause.path = (*where, *cause.path)
        return cause
    if fault["type"] == "missing":
        return InvalidInput("is required", *where)
    if fault["type"] == "extra_forbidden":
        beside = flat if len(where) == 1 else None
        return InvalidInput(unknown_field(str(where[-1]), fault["input"], beside), *where)
    if fault["type"] == "model_type":
        return InvalidInput("must be an object", *where)
    return InvalidInput(fault["msg"].replace("Input should", "must", 1), *where)
