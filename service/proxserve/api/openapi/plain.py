"""The same API in OpenAPI 3.0 with no unions, for generators of Go, Java and their like.

openapi-generator writes Java that does not compile for a union of lists. So a field that has
several forms has no type here, and takes any value: a number, lists, or an object such as a ref.
"""

from functools import cache
from typing import Any

from proxserve.api.openapi import document, jobs
from proxserve.api.openapi.components import Schema
from proxserve.wire.media import JSON, MSGPACK, NDJSON, NPY

_SCHEMAS = "#/components/schemas/"
_KEPT = ("type", "format", "description", "required")


def _is_union(schema: Schema) -> bool:
    return "anyOf" in schema or isinstance(schema.get("type"), list)


class _Flattening:
    def __init__(self, schemas: Schema) -> None:
        self._schemas = schemas
        self.reached: Schema = {}

    def schema(self, given: Schema) -> Schema:
        about = {"description": given["description"]} if "description" in given else {}
        forms = [form for form in given.get("anyOf", ()) if form != {"type": "null"}]
        if len(forms) == 1:
            return self.schema(forms[0] | about)
        if _is_union(given):
            return about
        if "$ref" in given:
            name = given["$ref"].removeprefix(_SCHEMAS)
            named = self._schemas[name]
            if "properties" not in named:
                return self.schema(named | about)
            if named.get("additionalProperties") is True and name != "Problem":
                return {"type": "object", "additionalProperties": True} | about
            if name not in self.reached:
                self.reached[name] = self.schema(named)
            return {"$ref": given["$ref"]}
        # A generated client would refuse the choices and the fields that a later release adds.
        plain = {key: given[key] for key in _KEPT if given.get(key)}
        if "enum" in given:
            choices = f"One of {', '.join(given['enum'])}."
            plain["description"] = f"{given.get('description', '')} {choices}".strip()
        if "items" in given:
            plain["items"] = self.schema(given["items"])
        if "properties" in given:
            plain["properties"] = {key: self.schema(f) for key, f in given["properties"].items()}
        return plain

    def around(self, node: Any) -> Any:
        """Any part of the document that may hold schemas."""
        if isinstance(node, list):
            return [self.around(child) for child in node]
        if not isinstance(node, dict):
            return node
        dropped = ("example", *((MSGPACK, NDJSON, NPY) if JSON in node else ()))
        return {
            key: self.schema(child) if key == "schema" else self.around(child)
            for key, child in node.items()
            if key not in dropped and not key.startswith("x-")
        }


@cache
def plain_document() -> Schema:
    full = document()
    components = dict(full["components"])
    flattening = _Flattening(components.pop("schemas"))
    # One tag makes one class, so that a caller need not know an operator's family.
    paths = {
        path: {
            key: part | {"tags": ["proxserve"]} if "tags" in part else part
            for key, part in item.items()
        }
        for path, item in full["paths"].items()
    }
    # A header would be one more argument of every method, in languages that have no defaults.
    for item in paths.values():
        if "post" in item:
            item["post"] = jobs.never_a_job(item["post"])
    del components["parameters"]
    components["responses"] = {"Problem": components["responses"]["Problem"]}
    plain: Schema = flattening.around(full | {"paths": paths, "components": components})
    plain["components"]["schemas"] = dict(sorted(flattening.reached.items()))
    return plain | {
        "openapi": "3.0.3",
        "servers": [{"url": "http://127.0.0.1:8000"}],
        "tags": [{"name": "proxserve"}],
    }
