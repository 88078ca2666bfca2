"""Write the files that follow from the code: .venv/bin/python scripts/generate.py"""

import json
from itertools import groupby
from pathlib import Path

from proxserve.api.openapi import document
from proxserve.core.fields import Model
from proxserve.core.function import REGISTRY, Function
from proxserve.core.maps.base import MAPS, Map
from proxserve.runtime.settings import PREFIX, Settings, shown_default
from proxserve.schemas.catalogue import OperatorEntry, catalogue

ROOT = Path(__file__).parents[1]
MARK = "<!-- scripts/generate.py writes what follows -->\n"
_COMMON_FIELDS = {"weight", "tol", "max_iterations"}
_SHOWN_CAPABILITIES = ("project", "derivative", "complex", "smooth")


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


def files() -> dict[Path, str]:
    """Each generated file's text. A page keeps the prose above its mark."""
    texts = {ROOT / "openapi" / "openapi.json": json.dumps(document(), indent=1) + "\n"}
    for name, tables in (("operators", operators), ("maps", maps), ("configuration", settings)):
        page = ROOT / "docs" / f"{name}.md"
        texts[page] = page.read_text().split(MARK)[0] + MARK + tables()
    return texts


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text)
