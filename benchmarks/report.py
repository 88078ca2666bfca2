"""What a benchmark reports, and the files in results/ that record it.

A benchmark is a module with `run(options) -> Section`, whose name is in `NAMES`.
"""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

NAMES = ("request_path", "overload", "operators", "lasso", "glm", "polyhedron", "composite", "jobs")
RESULTS = Path(__file__).parent / "results"


@dataclass(frozen=True)
class Options:
    data: Path | None
    """The folder of public data sets, with regression/, polyhedra/ and programs/."""
    only: str = ""
    """Run just the problems whose name holds this text, while tuning."""


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str = "x"


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float]]
    shown: bool = True
    """False keeps it off the page, and in the results file alone."""


@dataclass(frozen=True)
class Section:
    title: str
    method: str
    """Markdown: what is timed, against which peers and versions, and how often."""
    figures: Sequence[Figure]
    """The headline results."""
    tables: Sequence[Table] = ()
    speedups: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    """For each comparison, the peer's time over ours on each problem.

    The first comparison is charted. The page lists the ratios below 1 in all of them as losses.
    """
    machine: str = ""
    """The runner fills it in."""


def geometric_mean(ratios: Iterable[float]) -> float:
    logs = [math.log(ratio) for ratio in ratios]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def _json(value: Any, indent: str = "") -> str:
    """JSON with a line for each row, so that a new run makes a readable diff."""
    inner = indent + " "
    if isinstance(value, dict):
        lines = [f"{inner}{json.dumps(key)}: {_json(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list | tuple):
        items = [_json(item, inner) for item in value]
        if any(isinstance(item, dict | list | tuple) for item in value):
            return "[\n" + ",\n".join(inner + item for item in items) + f"\n{indent}]"
        return f"[{', '.join(items)}]"
    if isinstance(value, str | bool):
        return json.dumps(value)
    return f"{value:.6g}" if math.isfinite(value) else f'"{value}"'


def record(name: str, section: Section) -> None:
    (RESULTS / f"{name}.json").write_text(_json(asdict(section)) + "\n")


def recorded() -> dict[str, Section]:
    """The last written run of each benchmark that has one."""
    sections = {}
    for name in NAMES:
        if (file := RESULTS / f"{name}.json").exists():
            fields = json.loads(file.read_text())
            fields["figures"] = [Figure(**figure) for figure in fields["figures"]]
            fields["tables"] = [Table(**table) for table in fields["tables"]]
            sections[name] = Section(**fields)
    return sections
