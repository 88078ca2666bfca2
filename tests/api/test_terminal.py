"""What `proxserve serve` says to a person, and to a log collector."""

import os
import pty
import re
import subprocess
import sys

import httpx

from benchmarks.service import wait_for


def test_a_terminal_is_told_in_words_where_the_pages_are(tmp_path):
    screen, terminal = pty.openpty()
    flags = ["--port", "0", "--workers", "1", "--store-dir", str(tmp_path)]
    command = [sys.executable, "-m", "proxserve", "serve", *flags]
    with (
        subprocess.Popen(command, stderr=terminal, cwd=tmp_path) as server,
        os.fdopen(screen) as lines,
    ):
        os.close(terminal)
        try:
            said = [next(lines)]
            while not said[-1].startswith("Ready"):
                said.append(next(lines))
            docs, explorer = re.findall(r"http://\S+", said[-1])
            assert "swagger-ui" in httpx.get(docs, trust_env=False).text
            assert "explorer" in httpx.get(explorer, trust_env=False).text
            assert "route=/docs status=200" in next(line for line in lines if "request" in line)
        finally:
            server.terminate()
    assert "Starting proxserve.\n" in said
    assert not any("{" in line for line in said)


def test_a_log_that_is_no_terminal_has_the_same_news_in_json(server):
    (ready,) = wait_for(lambda: server.events("ready"))
    assert ready["url"] == server.url
