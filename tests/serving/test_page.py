import io
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import FAULTBANK, assert_same_verdicts, biased, serving, tank_log

OFFLINE = [
    "--disable-background-networking",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


@pytest.fixture
def page():
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser.new_page(viewport={"width": 380, "height": 700})
        browser.close()


def fits_and_shows_its_pictures(page):
    return page.evaluate(
        """async () => {
            await Promise.all([...document.images].map(image => image.decode()));
            return document.images.length > 1 && document.documentElement.scrollWidth <= innerWidth;
        }"""
    )


def marked(page, name):
    """The file that the page gives once its first event is marked."""
    page.get_by_label("what it was").first.fill(name)
    with page.expect_download() as download:
        page.get_by_text("Download the marked events").click()
    return pd.read_csv(download.value.path())


def test_a_dropped_log_is_answered_with_its_report(page, model_folder, faulty_log):
    with serving([*FAULTBANK, "serve", model_folder]) as client:
        page.goto(str(client.base_url))
        page.set_input_files(
            "#file", {"name": "x.csv", "mimeType": "text/csv", "buffer": b"time,a\n1,2\n"}
        )
        expect(page.locator("#status")).to_contain_text(
            "x.csv has no column 'pump'", timeout=60_000
        )
        page.evaluate(
            """text => {
                const dataTransfer = new DataTransfer();
                dataTransfer.items.add(new File([text], "<b>today.csv"));
                document.dispatchEvent(new DragEvent("drop", { dataTransfer }));
            }""",
            faulty_log.to_csv(index=False),
        )
        expect(page.locator("#report .answer")).to_contain_text("It is flow", timeout=60_000)
        expect(page.locator("#report h1")).to_have_text("Diagnosis of <b>today.csv")
        assert fits_and_shows_its_pictures(page)
        assert marked(page, "healthy")["fault"].tolist() == ["healthy"]


def test_events_are_marked_in_the_report_and_come_as_the_command_writes_them(
    page, cli, model_folder
):
    biased(biased(tank_log(500, 1), "flow", 0.8, 100, 200), "level", 0.8, 350).to_csv(
        "a.csv", index=False
    )
    ended = cli("diagnose", model_folder, "a.csv", "--events", "--report", "a.html")
    page.goto(Path("a.html").absolute().as_uri())
    expected = pd.read_csv(io.StringIO(ended.out)).assign(fault=['\'=seal, "worn"', None])
    pd.testing.assert_frame_equal(marked(page, '=seal, "worn"'), expected)


def test_the_report_leads_with_what_is_still_going_on(page, cli, model_folder):
    biased(biased(tank_log(500, 1), "flow", 0.8, 50, 300), "level", 0.8, 420).to_csv(
        "a.csv", index=False
    )
    cli("diagnose", model_folder, "a.csv", "--report", "a.html")
    page.goto(Path("a.html").absolute().as_uri())
    expect(page.locator(".answer p")).to_contain_text(
        ["2 events", "Still going on is level, from 21", "The longest was flow, from 25"]
    )


def test_the_study_report_works_offline_and_opens_with_the_answer(page, model_folder):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto((model_folder / "report.html").as_uri())
    expect(page.locator("h1 + .answer")).to_contain_text("answers with the MLP")
    assert fits_and_shows_its_pictures(page)
    assert {url.partition(":")[0] for url in requests} <= {"file", "data"}


def test_a_fleet_is_served_and_its_report_leads_to_each_asset(
    page, fleet, fleet_folder, faulty_fleet_log
):
    log = faulty_fleet_log.replace({"tank": {"T11": "<b>T11"}})
    with serving([*FAULTBANK, "serve", fleet_folder]) as client:
        verdicts, state = [], None
        for part in (log[:100], log[100:300]):
            reply = client.post("/diagnose", json={"rows": part.to_dict("records"), "state": state})
            verdicts, state = verdicts + reply.json()["verdicts"], reply.json()["state"]
        assert_same_verdicts(pd.DataFrame(verdicts), fleet.diagnose(log[:300]))
        page.goto(str(client.base_url))
        content = log.to_csv(index=False).encode()
        page.set_input_files("#file", {"name": "x.csv", "mimeType": "text/csv", "buffer": content})
        assets = page.locator("#ranking details")
        expect(assets.first).to_contain_text("T3: level reads 0.8", timeout=60_000)
        expect(assets.first.locator("figure").first).to_contain_text("level")
        expect(assets.last.locator("svg").first).to_be_hidden()
        page.get_by_text("<b>T11", exact=True).click()
        expect(assets.last.locator("svg").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert marked(page, "leak")[["asset", "fault"]].values.tolist() == [["T3", "leak"]]
