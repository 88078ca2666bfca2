"""Real Chromium, on a server that has a path prefix and wants a key."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.service import running_service

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="session")
def chromium():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("there is no browser: put `chromium` on PATH")
    return path


@pytest.fixture(scope="session")
def key():
    return "key-for-tests"


@pytest.fixture(scope="session")
def site(chromium, key):
    flags = ("--workers", "1", "--root-path", "/team/prox")
    with running_service(*flags, env={"PROXSERVE_API_KEYS": key}) as service:
        yield f"{service.url}/team/prox/"


# Playwright keeps an event loop running, which must end before other modules start their own.
@pytest.fixture(scope="module")
def browser(chromium):
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=_OFFLINE)


@pytest.fixture
def page(browser, site):
    """It fails its test on a script's error, a breach of the page's policy or a stray request."""
    faults = []

    def on_request(request):
        if not request.url.startswith((site, "data:", "blob:")):
            faults.append(request.url)

    def on_console(message):
        # Chromium also logs each reply that has an error's status, which tests cause on purpose.
        if message.type == "error" and not any(f"of {n}" in message.text for n in (401, 422, 502)):
            faults.append(message.text)

    with browser.new_page() as page:
        page.on("request", on_request)
        page.on("console", on_console)
        page.on("pageerror", lambda error: faults.append(error.message))
        yield page
    assert not faults
