"""A benchmark's section as Markdown, and its speed-ups as a chart."""

import math
from collections.abc import Iterable
from html import escape

from benchmarks.report import Section, Table, Target

_LABEL_WIDTH, _PLOT_WIDTH, _MARGIN, _ROW = 340, 360, 56, 22


def number(figure: float | str) -> str:
    if isinstance(figure, str):
        return figure
    if not math.isfinite(figure):
        return "none"
    return f"{figure:,.0f}" if 100 <= abs(figure) < 1e9 else f"{figure:.3g}"


def _table(table: Table) -> str:
    def line(cells: Iterable[float | str]) -> str:
        return "| " + " | ".join(map(number, cells)) + " |"

    return "\n".join(
        [line(table.columns), "|---" * len(table.columns) + "|", *map(line, table.rows)]
    )


def _target_row(target: Target) -> list[str]:
    unit = target.unit if target.unit in ("x", "") else f" {target.unit}"
    bounds = (("at least", target.at_least), ("at most", target.at_most))
    goal = [f"{words} {number(bound)}{unit}" for words, bound in bounds if math.isfinite(bound)]
    verdict = "met" if target.met else "**missed**"
    return [target.name, number(target.measured) + unit, " and ".join(goal), verdict]


def markdown(section: Section, chart_file: str, run_line: str) -> str:
    targets = Table(["figure", "measured", "goal", ""], list(map(_target_row, section.targets)))
    picture = [f"![Speed-ups: {section.title}]({chart_file})"] if section.speedups else []
    blocks = [_table(targets), *picture, section.method.strip(), *map(_table, section.tables)]
    return "\n\n".join([f"## {section.title}", *blocks, run_line]) + "\n"


def chart(speedups: dict[str, float]) -> str:
    """Bars from 1x on a logarithmic axis, so that a loss is as plain as a win."""
    powers = [0.0, *map(math.log10, speedups.values())]
    low, high = math.floor(min(powers)), math.floor(max(powers)) + 1

    def place(power: float) -> float:
        return round(_LABEL_WIDTH + _PLOT_WIDTH * (power - low) / (high - low), 1)

    def text(x: float, y: float, anchor: str, words: str) -> str:
        return f'<text x="{x:g}" y="{y}" text-anchor="{anchor}">{escape(words)}</text>'

    bottom = _ROW * (len(speedups) + 1) + 8
    marks = [text(_LABEL_WIDTH, 18, "start", "The peer's time over ours")]
    for power in range(low, high + 1):
        marks.append(f'<path d="M{place(power)} {_ROW + 4}V{bottom}" stroke="#d0d7de"/>')
        marks.append(text(place(power), bottom + 14, "middle", f"{10.0**power:g}x"))
    for row, (name, ratio) in enumerate(speedups.items(), start=1):
        left, right = sorted((place(0), place(math.log10(ratio))))
        y, colour = _ROW * row + 16, "#2f6fde" if ratio >= 1 else "#d1502f"
        marks.append(f'<path d="M{left} {y}H{right}" stroke="{colour}" stroke-width="14"/>')
        marks.append(text(_LABEL_WIDTH - 8, y + 4, "end", name))
        marks.append(text(right + 5, y + 4, "start", f"{number(ratio)}x"))
    size = f'width="{_LABEL_WIDTH + _PLOT_WIDTH + _MARGIN}" height="{bottom + 24}"'
    opening = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    ground = '<rect width="100%" height="100%" fill="#fff"/>'
    return "\n".join([opening, ground, *marks, "</svg>\n"])
