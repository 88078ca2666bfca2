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
