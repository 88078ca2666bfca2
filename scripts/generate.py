"""Write the files that follow from the code: .venv/bin/python scripts/generate.py"""

import json
import math
import tempfile
import time
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from proxserve.api.openapi import EXAMPLE_REPLIES, document
from proxserve.core.fields import Model
from proxserve.core.function import REGISTRY, Function
from proxserve.core.maps.base import MAPS, Map
from proxserve.runtime.pipeline import Observer, Pipeline
from proxserve.runtime.settings import PREFIX, Settings, shown_default
from proxserve.runtime.tasks import Task
from proxserve.schemas.catalogue import OperatorEntry, catalogue
from proxserve.wire.media import JSON

ROOT = Path(__file__).parents[1]
MARK = "<!-- scripts/generate.py writes what follows -->\n"
_COMMON_FIELDS = {"weight", "tol", "max_iterations"}
_SHOWN_CAPABILITIES = ("project", "geometry", "derivative", "complex", "smooth", "masks")


def _row(*cells: str) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |\n"


def _table(*headings: str) -> str:
    return "\n" + _row(*headings) + "|---" * len(headings) + "|\n"


def _source_link(kind: type[Function] | type[Map]) -> str:
    return f"[`{kind.name}`](../service/{kind.__module__.replace('.', '/')}.py)"


def _parameter(model: type[Model], name: str) -> str:
    field = model.model_fields[name]
    if field.is_required():
        return f"`{name}`"
    if field.default is None:
        return f"[`{name}`]"
    return f"`{name}={json.dumps(field.default).removesuffix('.0')}`"


def _operator_row(entry: OperatorEntry) -> str:
    kind, able = REGISTRY[entry["name"]], entry["capabilities"]
    parameters = [_parameter(kind, key) for key in entry["parameters"] if key not in _COMMON_FIELDS]
    marks = [mark for mark in _SHOWN_CAPABILITIES if mark in able]
    if "array_step" in able:
        marks.append("array step" if "direct_array_step" in able else "array step by iteration")
    marks += ([] if "exact" in able else ["iterates"]) + ([] if entry["convex"] else ["not convex"])
    text = f"`{entry['formula']}`<br>{entry['description']}"
    text += f"<br>Also called {', '.join(entry['other_names'])}." if entry["other_names"] else ""
    return _row(_source_link(kind), text, ", ".join(parameters), ", ".join(marks))


def operators() -> str:
    return "".join(
        f"\n## {family}\n"
        + _table("name", "definition", "parameters", "")
        + "".join(map(_operator_row, entries))
        for family, entries in groupby(catalogue(), key=lambda entry: entry["family"])
    )


def maps() -> str:
    def fields(kind: type[Map]) -> str:
        described = kind.model_fields.items()
        return "<br>".join(f"{_parameter(kind, key)}: {f.description}" for key, f in described)

    return _table("map", "result", "parameters") + "".join(
        _row(_source_link(kind), " ".join(str(kind.__doc__).split()), fields(kind))
        for _, kind in sorted(MAPS.items())
    )


def settings() -> str:
    return _table("variable", "default", "meaning") + "".join(
        _row(f"`{PREFIX}{name.upper()}`", shown_default(name), str(field.description))
        for name, field in Settings.model_fields.items()
    )


def _reply(pipeline: Pipeline, path: str, example: Any) -> Any:
    """The quickest of a few, since a first call also builds the route's validator."""
    replies = []
    for _ in range(3):
        task = Task("POST", path, JSON, False, JSON, "example", time.monotonic())
        outcome = pipeline.run(task, json.dumps(example).encode, Observer(lambda *_: None))
        assert outcome.status == 200, (path, outcome.body)
        replies.append(json.loads(outcome.body))
    return min(replies, key=lambda reply: reply["timings"]["total_ms"])


def _agree(old: Any, new: Any) -> bool:
    """Whether two replies differ only as two machines' would."""
    if isinstance(old, dict) and isinstance(new, dict):
        steady = old.keys() - {"timings", "iterations", "history"}
        return list(old) == list(new) and all(_agree(old[key], new[key]) for key in steady)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_agree, old, new))
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-5, abs_tol=1e-5)
    return old == new


def example_replies(recorded: dict[str, Any]) -> str:
    """Run every route's example. A recorded reply that still holds is kept."""
    lines = []
    with tempfile.TemporaryDirectory() as store:
        pipeline = Pipeline(Settings(store_dir=Path(store)))
        for path, item in document()["paths"].items():
            if "post" in item:
                example = item["post"]["requestBody"]["content"][JSON]["example"]
                old, new = recorded.get(path), _reply(pipeline, path, example)
                lines.append(f"{json.dumps(path)}: {json.dumps(old if _agree(old, new) else new)}")
    return "{\n" + ",\n".join(lines) + "\n}\n"


def files() -> Iterator[tuple[Path, str]]:
    """Each generated file's text, of which a later one may need an earlier one written."""
    yield EXAMPLE_REPLIES, example_replies(json.loads(EXAMPLE_REPLIES.read_text()))
    document.cache_clear()
    yield ROOT / "openapi" / "openapi.json", json.dumps(document(), indent=1) + "\n"
    for name, tables in (("operators", operators), ("maps", maps), ("configuration", settings)):
        page = ROOT / "docs" / f"{name}.md"
        yield page, page.read_text().split(MARK)[0] + MARK + tables()


if __name__ == "__main__":
    for path, text in files():
        path.write_text(text)
