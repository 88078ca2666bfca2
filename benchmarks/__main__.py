"""Run benchmarks, print their sections and, with --write, put them in docs/benchmarks.md."""

import argparse
import importlib
import os
import platform
import re
from pathlib import Path

import numpy as np
import threadpoolctl

from benchmarks.rendering import chart, markdown
from benchmarks.report import Options
from proxserve.runtime.machine import usable_cpus, usable_memory

NAMES = ("request_path", "operators", "lasso", "polyhedron")
DOCS = Path(__file__).parents[1] / "docs"


def hardware() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else []
    blas = next(found for found in threadpoolctl.threadpool_info() if found["user_api"] == "blas")
    return (
        f"{usable_cpus()} cores of {models[0] if models else platform.machine()}, "
        f"{usable_memory() / 2**30:.0f} GiB, Python {platform.python_version()}, numpy "
        f"{np.__version__} with {blas['internal_api']} ({blas.get('architecture', 'default')})"
    )


def replace_section(name: str, text: str) -> None:
    page = DOCS / "benchmarks.md"
    opening, closing = f"<!-- {name} -->\n", f"<!-- /{name} -->"
    before, rest = page.read_text().split(opening)
    page.write_text(before + opening + text + closing + rest.split(closing)[1])


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/bench", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(NAMES)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder with regression/ and polyhedra/")
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--only", default="", help="run the problems whose name holds this")
    choice.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no benchmark is named {unknown.pop()}")
    if "OPENBLAS_CORETYPE" in os.environ:
        parser.error("unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE, which slow numpy down")
    for name in arguments.names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        section = module.run(Options(arguments.data, arguments.only))
        chart_file = f"charts/{name}.svg"
        text = markdown(section, chart_file, f"Run by `scripts/bench {name}` on {hardware()}.")
        print(text, flush=True)
        if arguments.write:
            (DOCS / chart_file).parent.mkdir(exist_ok=True)
            (DOCS / chart_file).write_text(chart(section.speedups))
            replace_section(name, text)


if __name__ == "__main__":
    main()
