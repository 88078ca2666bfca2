"""The JSON schemas of request models and reply types, gathered as components."""

from functools import cache
from types import GenericAlias
from typing import Any

from pydantic import ConfigDict, TypeAdapter
from pydantic.json_schema import GenerateJsonSchema

from proxserve.api.openapi.components import Schema, ref, shared_schemas
from proxserve.core.function import Function

_LIMITS = {"exclusiveMinimum": ">", "minimum": ">=", "exclusiveMaximum": "<", "maximum": "<="}


class _Untitled(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


class Components:
    def __init__(self) -> None:
        self.schemas = shared_schemas()
        self.describe = cache(self._describe)  # many routes share a model

    def _describe(self, model: type) -> Schema:
        """A model's own schema. The models nested in it become components."""
        # Reply types hold numpy arrays, and pydantic takes a config only for a type around them.
        wrapped: Any = GenericAlias(list, model)
        found = TypeAdapter(wrapped, config=ConfigDict(arbitrary_types_allowed=True)).json_schema(
            ref_template="#/components/schemas/{model}", schema_generator=_Untitled
        )
        models: dict[str, Schema] = _resolved(found["$defs"])
        schema = models.pop(found["items"]["$ref"].rpartition("/")[2])
        models.pop(Function.__name__, None)  # abstract: the shared schema of that name stands in
        for name, nested in models.items():
            self.add(name, nested)
        return schema

    def add(self, name: str, schema: Schema) -> Schema:
        if self.schemas.setdefault(name, schema) != schema:
            raise TypeError(f"two schemas are named {name}")
        return ref(name)


def _resolved(node: Any) -> Any:
    """Turn the marks of `published_as` into references, and defaults into words.

    Generators of clients take a field with a `default` for one that is always there.
    """
    if isinstance(node, list):
        return [_resolved(child) for child in node]
    if not isinstance(node, dict):
        return node
    node = {key: _resolved(child) for key, child in node.items()}
    notes = []
    if "component" in node:
        node |= ref(node.pop("component"))
        limits = [f"{sign} {node.pop(key):g}" for key, sign in _LIMITS.items() if key in node]
        notes += [f"Entries are {' and '.join(limits)}."] if limits else []
    if (default := node.pop("default", None)) is not None:
        notes.append(f"Default: {str(default).lower()}.")
    if notes:
        node["description"] = " ".join([node.get("description", ""), *notes]).strip()
    return node
