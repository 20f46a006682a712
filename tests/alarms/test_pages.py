from playwright.sync_api import expect

from tests.support import FAULTBANK, serving


def test_from_signing_in_to_a_closed_alarm(page, site_on, sqlite, fleet_folder, faulty_fleet_log):
    site, log = site_on(sqlite, fleet_folder), faulty_fleet_log.replace({"tank": {"T5": "<b>T5"}})
    site.log(log.query("time < 40"))
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    command = [*FAULTBANK, "serve", fleet_folder, "--store", sqlite]
    with serving(command, env={"FAULTBANK_TOKEN": "s3cret-w0rd"}) as client:
        assert client.post("/alarms/1/acknowledge", json={"by": "Eve"}).status_code == 401
        page.clock.install()
        page.set_extra_http_headers({"Authorization": "Basic d3Jvbmc6d3Jvbmc="})
        page.goto(str(client.base_url))
        for token, words in (("wrong", "not the server's token"), ("s3cret-w0rd", "No new alarm")):
            page.get_by_label("token").fill(token)
            page.get_by_role("button", name="Sign in").click()
            expect(page.locator("body")).to_contain_text(words, use_inner_text=True)
        log.loc[log["tank"] == "<b>T5", "flow"] += 5
        site.log(log.query("time >= 40"))
        page.clock.fast_forward(6000)
        expect(page.locator("h2")).to_have_text(["<b>T5", "T3"])
        page.get_by_text("T3: level reads 0.8").click()
        expect(page.locator("figure").first).to_contain_text("level")
        page.get_by_role("button", name="Acknowledge").click()
        expect(page.locator("#status")).to_have_text("Give your name first.")
        page.get_by_label("Your name").fill("<i>Ana")
        page.get_by_label("What it was").fill("worn seal")
        for button, state in (
            ("Acknowledge", "acknowledged"),
            ("Shelve", "shelved"),
            ("Close", "closed"),
        ):
            page.get_by_role("button", name=button).click()
            expect(page.locator("h1 .state")).to_have_text(state)
        expect(page.locator("#details li").first).to_contain_text("closed worn seal <i>Ana")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert all(url.startswith((str(client.base_url), "data:")) for url in requests)
    page.clock.fast_forward(6000)
    expect(page.locator("#stale")).to_contain_text("Not refreshed since")
