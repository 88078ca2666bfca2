"""The manual: its commands and code run, its outputs are real, and its links lead somewhere."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from benchmarks import rendering
from scripts import generate
from tests.test_cases import assert_agrees

ROOT = Path(__file__).parents[1]
PAGES = sorted([ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.md")])
DOCUMENTED_URL = "http://127.0.0.1:8000"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def test_generated_files_are_fresh():
    stale = [path.name for path, text in generate.files() if path.read_text() != text]
    assert not stale, "run .venv/bin/python scripts/generate.py"


def test_the_benchmarks_page_shows_the_recorded_results():
    stale = [path.name for path, text in rendering.files().items() if path.read_text() != text]
    assert not stale, "run .venv/bin/python -m benchmarks.rendering"


@each_page
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`]*`", "", BLOCK.sub("", page.read_text()))
    targets = re.findall(r"\]\((?!http)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def blocks(page):
    return BLOCK.findall(page.read_text())


CURL_CALLS = [
    pytest.param(code, after[1] if after[0] == "json" else None, id=f"{page.name}: {number}")
    for page in PAGES
    for number, ((language, code), after) in enumerate(
        zip(blocks(page), [*blocks(page)[1:], ("", "")], strict=False)
    )
    if language == "sh" and "curl" in code
]


@pytest.mark.skipif(not shutil.which("curl"), reason="curl is not installed")
@pytest.mark.parametrize(("command", "shown"), CURL_CALLS)
def test_a_curl_call_gives_what_is_shown(server, command, shown):
    script = command.replace(DOCUMENTED_URL, server.url)
    printed = subprocess.check_output(["bash", "-ec", script], text=True, cwd=ROOT)
    if shown is None:
        assert printed
        assert '"errors"' not in printed
    else:
        expected = json.loads(shown)
        expected.pop("timings", None)
        assert_agrees(json.loads(printed), expected, tol=1e-6)


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if DOCUMENTED_URL in "".join(c for t, c in blocks(page) if t == "python")
    ],
    ids=lambda page: page.name,
)
def test_the_python_on_a_page_runs_from_top_to_bottom(server, page):
    source = "\n".join(code for language, code in blocks(page) if language == "python")
    exec(compile(source.replace(DOCUMENTED_URL, server.url), page.name, "exec"), {})
