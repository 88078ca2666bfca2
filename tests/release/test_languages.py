"""The examples in R, Go and Java, and the clients that openapi-generator writes."""

import json
import math
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import openapi_generator_cli
import pytest

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
GENERATOR = Path(openapi_generator_cli.__file__).with_name("openapi-generator.jar")


def needs(*commands):
    missing = [command for command in commands if not shutil.which(command)]
    return pytest.mark.skipif(bool(missing), reason=f"{', '.join(missing)} is not installed")


def run(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def assert_right_to_the_last_digit(printed):
    answers = json.loads(printed)
    assert answers["prox"] == [math.pi - 1e-7, -1e-5 + 1e-7, -2 + 1e-7]
    # The columns are orthogonal with a mean square of 1, so the lasso soft-thresholds X'y / n.
    assert answers["lasso"] == pytest.approx([(math.pi + 1) / 4 - 0.1, 0], abs=1e-12)
    assert answers["polyhedron"] == pytest.approx([1.5, 0.5], abs=1e-12)


def generate(language, server, folder):
    """Run the command that the manual gives."""
    page = (ROOT / "docs" / "languages.md").read_text().replace("\\\n", "")
    (line,) = re.findall(rf"^\$ openapi-generator-cli (.*-g {language} .*)", page, re.MULTILINE)
    arguments = shlex.split(line.replace("http://127.0.0.1:8000", server.url))
    run(Path(sys.executable).with_name("openapi-generator-cli"), *arguments, cwd=folder)


@needs("Rscript")
def test_r(server):
    assert_right_to_the_last_digit(run("Rscript", EXAMPLES / "client.R", server.url))


@needs("go")
def test_go(server):
    assert_right_to_the_last_digit(run("go", "run", EXAMPLES / "client.go", server.url))


@needs("go", "java")
def test_a_generated_go_client(server, tmp_path):
    generate("go", server, tmp_path)
    shutil.copy(EXAMPLES / "generated_client.go", tmp_path)
    run("go", "mod", "init", "example", cwd=tmp_path)
    assert_right_to_the_last_digit(run("go", "run", ".", server.url, cwd=tmp_path))


@needs("java", "javac")
def test_a_generated_java_client(server, tmp_path):
    generate("java", server, tmp_path)
    sources = [*tmp_path.glob("proxserve/src/main/**/*.java"), EXAMPLES / "GeneratedClient.java"]
    # In place of Maven's downloads: the generator carries Jackson, and Debian the annotations.
    libraries = f"{GENERATOR}:/usr/share/java/geronimo-annotation-1.3-spec.jar"
    run("javac", "-proc:none", "-cp", libraries, "-d", tmp_path / "classes", *sources)
    printed = run("java", "-cp", f"{libraries}:{tmp_path}/classes", "GeneratedClient", server.url)
    assert_right_to_the_last_digit(printed)
