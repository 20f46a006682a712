import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import faultbank
from tests.support import FAULTBANK, INPUTS, SMALL, assert_same_verdicts, biased, serving, tank_log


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
        expect(page.locator("#report .answer")).to_contain_text(
            re.compile(r"flow reads 0\.\d+ too high, since 100"), timeout=60_000
        )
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
    expected = pd.read_csv(io.StringIO(ended.out)).assign(fault=[None, '\'=seal, "worn"'])
    pd.testing.assert_frame_equal(marked(page, '=seal, "worn"'), expected)


def test_the_report_leads_with_what_is_still_going_on(page, cli, model_folder):
    biased(biased(tank_log(500, 1), "flow", 0.8, 50, 300), "level", 0.8, 420).to_csv(
        "a.csv", index=False
    )
    cli("diagnose", model_folder, "a.csv", "--report", "a.html")
    page.goto(Path("a.html").absolute().as_uri())
    expect(page.locator(".answer p")).to_contain_text(
        [
            "2 events",
            re.compile("Still going on: level reads .* since 21"),
            re.compile("The longest: flow .* from 25"),
        ]
    )


@pytest.fixture(scope="module")
def server(model_folder):
    with serving([*FAULTBANK, "serve", model_folder]) as client:
        yield str(client.base_url)


def choose(page, path):
    page.set_input_files("#file", path)
    expect(page.locator("#report h1")).to_be_visible(timeout=60_000)


def test_marks_outlast_a_reload_an_option_and_saving(page, server, faulty_log, tmp_path):
    faulty_log.to_csv(log := tmp_path / "a.csv", index=False)
    page.goto(server)
    choose(page, log)
    page.get_by_label("what it was").fill("false-alarm")
    page.get_by_label("end").fill("150")
    page.get_by_text("If a file is misread").click()
    page.get_by_label("Decimal mark").select_option(".")
    expect(page.get_by_label("what it was")).to_have_value("false-alarm", timeout=60_000)
    warned = []
    page.once("dialog", lambda dialog: (warned.append(dialog.type), dialog.accept()))
    page.reload()
    choose(page, log)
    assert warned == ["beforeunload"]
    with page.expect_download() as download:
        page.get_by_text("Save this report").click()
    download.value.save_as(tmp_path / "saved.html")
    page.goto((tmp_path / "saved.html").as_uri())
    expect(page.get_by_label("what it was")).to_have_value("false-alarm")
    assert marked(page, "leak")[["end", "fault"]].values.tolist() == [[150, "leak"]]


def test_the_report_is_of_the_latest_file_and_options(page, server, faulty_log, tmp_path):
    faulty_log[:200].to_csv(log := tmp_path / "a.csv", index=False)
    page.goto(server)
    choose(page, log)
    expect(page.locator("#report .calm")).to_contain_text("No alarm")
    faulty_log.to_csv(log, index=False)
    choose(page, log)
    expect(page.locator("#report .alarm")).to_contain_text("flow reads", timeout=60_000)
    page.get_by_text("If a file is misread").click()
    with page.expect_response(re.compile("dates=dmy&decimal")):
        page.get_by_label("Dates").select_option("dmy")
        page.get_by_label("Decimal mark").select_option(".")
    expect(page.locator("#report h1")).to_have_count(1)
    page.wait_for_load_state("networkidle")
    expect(page.locator("#review")).to_have_count(1)


def test_an_ambiguous_date_opens_its_control(page, server, faulty_log, tmp_path):
    days = [f"0{1 + row % 3}/0{4 + row % 3}/2025" for row in range(3)]
    faulty_log[:3].assign(time=days).to_csv(tmp_path / "a.csv", index=False)
    page.goto(server)
    page.set_input_files("#file", tmp_path / "a.csv")
    expect(page.get_by_label("Dates")).to_be_focused(timeout=60_000)
    expect(page.locator("#status")).to_contain_text('month first. Set "Dates" above.')


def test_every_event_can_be_marked_and_a_phone_shows_the_latest(page, cli, model_folder):
    log = tank_log(5100, 1)
    log["flow"] += 1.5 * (log.index % 60 >= 40)
    log.to_csv("a.csv", index=False)
    events = pd.read_csv(
        io.StringIO(cli("diagnose", model_folder, "a.csv", "--events", "--report", "a.html").out)
    )
    page.goto(Path("a.html").absolute().as_uri())
    assert page.get_by_label("what it was").count() == len(events) > 80
    expect(page.locator("#review li").first).to_contain_text("since 2540")
    assert fits_and_shows_its_pictures(page)
    assert page.evaluate(
        "[...document.images].every(own => own.getBoundingClientRect().right <= 390)"
    )


def test_a_model_s_report_has_the_warnings_of_its_fit_and_spans_in_words(page, tmp_path):
    log = tank_log(900, 0).assign(time=pd.date_range("2025-03-01", periods=900, freq="min"))
    log["weather"] = np.random.default_rng(0).normal(size=900).cumsum()
    with pytest.warns(faultbank.DataWarning) as said:
        faultbank.fit(log, inputs=INPUTS, settings=SMALL).save(tmp_path / "model")
    page.goto((tmp_path / "model/report.html").as_uri())
    expect(page.locator("h1 + .answer")).to_contain_text(
        re.compile("with care.*Weak sensors: weather", re.S)
    )
    ours = [str(own.message) for own in said if own.category is faultbank.DataWarning]
    assert page.locator("h2 + ul li").all_inner_texts() == ours
    assert re.search(r"MLP in [\d.]+ minutes", page.inner_text("body"))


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
