"""What a benchmark reports. A benchmark is a module with `run(options) -> Section`."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Options:
    data: Path | None
    """The folder of public data sets, with regression/ and polyhedra/."""
    only: str = ""
    """Run just the problems whose name holds this text, while tuning."""


@dataclass(frozen=True)
class Target:
    """A figure and the bound that it should meet."""

    name: str
    measured: float
    at_least: float = -math.inf
    at_most: float = math.inf
    unit: str = "x"

    @property
    def met(self) -> bool:
        return self.at_least <= self.measured <= self.at_most


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float]]


@dataclass(frozen=True)
class Section:
    title: str
    method: str
    """Markdown: what is timed, against which peers and versions, and how often."""
    targets: Sequence[Target]
    tables: Sequence[Table] = ()
    speedups: dict[str, float] = field(default_factory=dict)
    """The peer's time over ours for each problem, for the chart."""


def geometric_mean(ratios: Iterable[float]) -> float:
    logs = [math.log(ratio) for ratio in ratios]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan
