"""The OpenAPI document, made from the registry: one typed route for each operator."""

import inspect
import json
from functools import cache
from pathlib import Path
from typing import Any

from proxserve import __version__
from proxserve.api.openapi import jobs
from proxserve.api.openapi.components import Schema, ref
from proxserve.api.openapi.models import Components
from proxserve.core.fields import OTHER_NAMES
from proxserve.core.function import REGISTRY, Function, Iterative
from proxserve.core.maps.base import MAPS
from proxserve.schemas.base import ROUTES, Computation, Convergence
from proxserve.schemas.catalogue import FAMILIES, OperatorEntry, OperatorsReply, catalogue
from proxserve.schemas.validation import OPERATOR_ROUTES, request_fields
from proxserve.schemas.warnings import Warned
from proxserve.wire.media import JSON, MSGPACK, NDJSON, NPY, PROBLEM

EXAMPLE_REPLIES = Path(__file__).with_name("example_replies.json")
"""What each route answers to its example, as scripts/generate.py recorded it."""

_DESCRIPTION = """\
Proximal operators, the lasso and projection on polyhedra. Every operator follows one convention:

    prox(v) = argmin over x of  weight * f(x) + sum((x - v)^2 / (2 * step))

Bodies are JSON or MessagePack, and may be sent with `Content-Encoding: gzip`. \
Replies are described as JSON: in MessagePack their arrays are packed, and a solver's \
`application/x-ndjson` has lines of progress before the reply.

Search for an operator by any of its names. Open a route and press **Execute** to run its \
example, or try the [explorer](./).
"""
_SOLVERS, _ARRAYS, _SERVICE = "Solve and evaluate", "Stored arrays", "Service"
_ERRORS = {status: {"$ref": "#/components/responses/Problem"} for status in ("4XX", "5XX")}
_OPTIONS = "weight step batch direction warm_start tol max_iterations time_limit"
_LAST = {name: place for place, name in enumerate(_OPTIONS.split(), start=1)}


def _content(schema: Schema, *media_types: str) -> Schema:
    return {media_type: {"schema": schema} for media_type in media_types}


def _operation(name: str, tag: str, summary: str, content: Schema, **more: Any) -> Schema:
    answer = {"200": {"description": "The answer.", "content": content}}
    responses = answer if content else {"204": {"description": "Done."}}
    heading = {"operationId": name, "tags": [tag], "summary": summary}
    return heading | more | {"responses": responses | _ERRORS}


def _body(schema: Schema, example: Any, **more: Schema) -> Schema:
    content = {JSON: {"schema": schema, "example": example}} | _content(schema, MSGPACK)
    return {"required": True, "content": content | more}


def _merged(*schemas: Schema) -> Schema:
    """One object with the fields of all: the required ones first, and the common options last."""
    fields = {name: field for schema in schemas for name, field in schema["properties"].items()}
    required = [name for schema in schemas for name in schema.get("required", ())]
    order = sorted(fields, key=lambda name: (name not in required, _LAST.get(name, 0)))
    return {
        "type": "object",
        "properties": {name: fields[name] for name in order},
        "required": required,
    }


def _about(description: str, other_names: str, request: Schema) -> Schema:
    """Swagger UI hides a body's fields several clicks deep, so the description lists them."""
    lines = [
        f"- `{name}`{' (required)' * (name in request['required'])}: {field['description']}"
        + (f" Others call it {_listed(field[OTHER_NAMES])}." if OTHER_NAMES in field else "")
        for name, field in request["properties"].items()
    ]
    also = f" Also called {_listed(other_names)}." if other_names else ""
    text = "\n".join([description + also, "", *lines])
    return {"description": text, OTHER_NAMES: other_names}


def _listed(names: str) -> str:
    return ", ".join(f"`{name}`" for name in names.split())


def _replies(components: Components, name: str, *parts: Schema, streams: bool = False) -> Schema:
    timings = {"properties": {"timings": ref("Timings")}, "required": ["timings"]}
    reply = components.add(name, _merged(*parts, components.describe(Warned), timings))
    # Generators type a reply as the union of all its media types, so each has the JSON schema.
    lines = {NDJSON: {"schema": reply, "x-earlier-lines": ref("Progress")}} if streams else {}
    return _content(reply, JSON, MSGPACK) | lines


def _computation(components: Components, request: type[Computation]) -> Schema:
    schema = _merged(components.describe(request)) | {"additionalProperties": False}
    name = request.path.strip("/").replace("/", "_")
    reply = components.describe(request.reply)
    return _operation(
        name,
        _SOLVERS,
        request.summary,
        _replies(components, request.reply.__name__, reply, streams=name.startswith("solve")),
        **_about(inspect.getdoc(request) or "", request.other_names, schema),
        requestBody=_body(components.add(request.__name__, schema), request.example),
    )


def _iterates_for_steps(entry: OperatorEntry) -> bool:
    able = entry["capabilities"]
    return "array_step" in able and "direct_array_step" not in able


def _operator_request(
    components: Components, verb: str, entry: OperatorEntry, operator: type[Function]
) -> Schema:
    request = OPERATOR_ROUTES[verb]
    shown = set(request_fields(request, operator))
    if operator.kind != "rule":
        shown -= set() if _iterates_for_steps(entry) else {"tol", "max_iterations"}
        shown -= set() if "derivative" in entry["capabilities"] else {"direction"}
        shown -= set() if "geometry" in entry["capabilities"] else {"geometry"}
    common = components.describe(request)["properties"]
    masked = {"anyOf": [ref("Array"), ref("Bound")], "description": 'The point; "-inf" masks.'}
    point = {
        "properties": {"v": masked if operator.takes_masks else common["v"]},
        "required": ["v"],
    }
    options = {"properties": {name: common[name] for name in common if name in shown}}
    return _merged(point, components.describe(operator), options) | {"additionalProperties": False}


def _operator(components: Components, verb: str, entry: OperatorEntry) -> Schema:
    operator = REGISTRY[entry["name"]]
    reply = OPERATOR_ROUTES[verb].reply
    name, parts = reply.__name__, [components.describe(reply)]
    if issubclass(operator, Iterative) or operator.kind == "rule" or _iterates_for_steps(entry):
        figures = components.describe(Convergence)["properties"].items()
        listed = {key: {"anyOf": [one, {"type": "array", "items": one}]} for key, one in figures}
        name, parts = f"Iterated{name}", [*parts, {"properties": listed}]
    if operator.details_schema is not None:
        name = f"{operator.__name__}{reply.__name__}"
        parts.append(components.describe(operator.details_schema))
    request = _operator_request(components, verb, entry, operator)
    named_request = components.add(f"{verb.title()}{operator.__name__}Request", request)
    return _operation(
        f"{verb}_{operator.name}",
        entry["family"],
        operator.formula,
        _replies(components, name, *parts),
        **_about(entry["description"], operator.other_names, request),
        requestBody=_body(named_request, operator.example),
    )


def _array_paths() -> Schema:
    npy = _content({"type": "string", "contentMediaType": NPY}, NPY)
    stored = {"anyOf": [ref("ReplyArray"), ref("CompressedMatrix")]}
    named = [{"name": "ref", "in": "path", "required": True, "schema": {"type": "string"}}]
    return {
        "/arrays": {
            "post": _operation(
                "store_array",
                _ARRAYS,
                "Store an array under the hash of its content",
                _content(ref("StoreReply"), JSON, MSGPACK),
                description='Then write `{"ref": "..."}` wherever an array is expected.',
                requestBody=_body(
                    {"anyOf": [ref("Array"), ref("Bound")]}, [[2.0, 0.0], [0.0, 4.0]], **npy
                ),
            )
        },
        "/arrays/{ref}": {
            "parameters": named,
            "get": _operation(
                "get_array", _ARRAYS, "Read a stored array", _content(stored, JSON, MSGPACK) | npy
            ),
            "delete": _operation("delete_array", _ARRAYS, "Delete a stored array", {}),
        },
    }


def _service_paths(components: Components) -> Schema:
    listing = components.add("OperatorsReply", components.describe(OperatorsReply))
    status = _content(ref("Status"), JSON)
    routes: list[tuple[str, str, Schema, Schema]] = [
        ("operators", "List the operators", _content(listing, JSON, MSGPACK), {}),
        ("healthz", "Whether the server is alive", status, {"security": []}),
        ("readyz", "Whether the server wants requests", status, {"security": []}),
        ("metrics", "Metrics for Prometheus", _content({"type": "string"}, "text/plain"), {}),
    ]
    return {
        f"/{name}": {"get": _operation(name, _SERVICE, summary, content, **more)}
        for name, summary, content, more in routes
    }


def _add_maps(components: Components) -> None:
    for name, kind in MAPS.items():
        named = {"properties": {"map": {"const": name, "type": "string"}}, "required": ["map"]}
        schema = _merged(named, components.describe(kind)) | {"additionalProperties": False}
        about = {"description": inspect.getdoc(kind), "examples": [{"map": name, **kind.example}]}
        components.add(f"{kind.__name__}Map", schema | about)


def _with_formats(node: Any) -> Any:
    """Without a format, generators take a number for 32 bits and lose its digits."""
    if isinstance(node, list):
        return [_with_formats(child) for child in node]
    if not isinstance(node, dict):
        return node
    formatted = {key: _with_formats(child) for key, child in node.items()}
    kind = node.get("type")
    if kind == "number" or (isinstance(kind, list) and "number" in kind):
        return formatted | {"format": "double"}
    return formatted | {"format": "int64"} if kind == "integer" else formatted


@cache
def document() -> Schema:
    components = Components()
    _add_maps(components)
    paths = {path: {"post": _computation(components, ROUTES[path])} for path in sorted(ROUTES)}
    for entry in catalogue():
        for verb in ("project", "prox") if "project" in entry["capabilities"] else ("prox",):
            paths[f"/{verb}/{entry['name']}"] = {"post": _operator(components, verb, entry)}
    paths = {path: {"post": jobs.as_job_too(item["post"])} for path, item in paths.items()}
    paths |= _array_paths() | jobs.paths(_ERRORS) | _service_paths(components)
    components.schemas |= jobs.SCHEMAS
    for path, reply in json.loads(EXAMPLE_REPLIES.read_text()).items():
        if path in paths:  # scripts/generate.py drops the others
            paths[path]["post"]["responses"]["200"]["content"][JSON]["example"] = reply
    problem = {"description": "What went wrong.", "content": _content(ref("Problem"), PROBLEM)}
    return {
        "openapi": "3.1.0",
        "info": {"title": "proxserve", "version": __version__, "description": _DESCRIPTION},
        "servers": [{"url": ".", "description": "this server"}],  # relative, to suit any prefix
        "security": [{}, {"bearer": []}],
        "tags": [{"name": name} for name in (_SOLVERS, *FAMILIES, _ARRAYS, jobs.TAG, _SERVICE)],
        "paths": paths,
        "components": {
            "schemas": _with_formats(dict(sorted(components.schemas.items()))),
            "parameters": jobs.PARAMETERS,
            "responses": {"Accepted": jobs.ACCEPTED, "Problem": problem},
            "securitySchemes": {"bearer": {"type": "http", "scheme": "bearer"}},
        },
    }
