import json

import numpy as np
import pytest
from playwright.sync_api import expect


def test_an_example_runs_once_authorized(page, site, key):
    # Swagger UI draws only the routes that are near the window.
    page.set_viewport_size({"width": 1000, "height": 1400})
    page.goto(f"{site}docs")
    route = page.locator("#operations-Entrywise-prox_deadzone")
    route.locator(".opblock-summary-control").click()
    reply = route.locator(".live-responses-table .response")

    route.get_by_role("button", name="Execute").click()
    expect(reply.locator(".response-col_status")).to_contain_text("401")

    page.locator(".btn.authorize").click()
    page.locator(".modal-ux input").fill(key)
    page.locator(".modal-ux .authorize").click()
    page.locator(".modal-ux .btn-done").click()
    route.get_by_role("button", name="Execute").click()
    expect(reply.locator(".response-col_status")).to_have_text("200")

    sent = json.loads(route.locator("textarea").input_value())
    v, step = np.array(sent["v"]), sent.get("step", 1) * sent.get("weight", 1)
    shrunk = v - np.sign(v) * np.clip(np.abs(v) - sent["epsilon"], 0, step)
    assert json.loads(reply.locator("code").text_content())["x"] == pytest.approx(shrunk)

    route.locator('[data-param-name="Prefer"] select').select_option("respond-async")
    route.get_by_role("button", name="Execute").click()
    expect(reply.locator(".response-col_status")).to_have_text("202", timeout=120_000)


def test_the_search_finds_an_operator_by_any_of_its_names(page, site):
    page.set_viewport_size({"width": 1000, "height": 1400})
    page.goto(f"{site}docs")
    shown = page.locator(".opblock-summary-path")
    for phrase, paths in {
        "trace norm": ["/prox/nuclear", "/project/nuclear_ball", "/prox/nuclear_ball"],
        "Tikhonov": ["/prox/l2_squared"],
        "NormLinf": ["/prox/linf"],
        "/solve/lasso/": ["/solve/lasso/path"],
        "A_ub": ["/project/polyhedron", "/prox/polyhedron"],
        "tweedie": [],
        "huber loss": ["/prox/huber"],
    }.items():
        page.get_by_placeholder("Search by any name").fill(phrase)
        expect(shown).to_have_text(paths)
    shown.click()
    expect(page.locator(".responses-table .example").first).to_contain_text(
        '"x": [ 0.75, 2, -0.25 ]'
    )
