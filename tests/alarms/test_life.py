import time

import numpy as np
import pytest

from faultbank import InputError
from faultbank.alarms import history, schema
from faultbank.alarms.closed import closed_alarms
from faultbank.alarms.store import Store, alarms_where
from tests.databases import connected
from tests.support import biased, tank_log


@pytest.fixture
def site(site_on, database):
    return site_on(database)


def test_an_alarm_from_its_beginning_to_its_close(site, model):
    log = biased(tank_log(500, 1), "flow", 0.8, 200, 300)
    assert site.log(log[:190]).out.partition("\n")[0] == ",".join(model.diagnose(log))
    assert site.alarms() == []
    site.log(log[190:260])
    [alarm] = site.alarms()
    assert (alarm["state"], alarm["fault"], alarm["onset"], alarm["asset"]) == (
        "new",
        "flow",
        100,
        None,
    )
    assert alarm["size"] == pytest.approx(0.8, abs=0.05)
    assert site.post(1, "acknowledge").json()["state"] == "acknowledged"
    site.log(log[260:290])
    assert site.alarms("state", "end") == [("acknowledged", 144.5)]
    site.log(log[290:])
    assert site.alarms("state", "ongoing") == [("cleared", 0)]
    assert site.post(1, "close", fault="False-Alarm").json()["closed_as"] == "healthy"
    assert site.post(1, "acknowledge").status_code == 409
    changes = site.client.get("/alarms/1").json()["history"]
    assert [(own["what"], own["by"]) for own in changes] == [
        ("began", "faultbank"),
        ("acknowledged", "Ana"),
        ("cleared", "faultbank"),
        ("closed", "Ana"),
    ]


@pytest.mark.parametrize("rows", [700, 97])
def test_a_fault_that_comes_and_goes_is_one_alarm(site_on, sqlite, rows):
    site, log = site_on(sqlite), biased(tank_log(700, 1), "level", 0.8, 600)
    for start in (100, 250, 400):
        log = biased(log, "flow", 0.8, start, start + 60)
    for start in range(0, 700, rows):
        site.log(log[start : start + rows])
    assert site.alarms("fault", "state", "returns", "onset") == [
        ("level", "new", 0, 300),
        ("flow", "cleared", 2, 50),
    ]


@pytest.mark.parametrize("rows", [600, 45])
def test_another_fault_on_the_same_signal_is_another_alarm(site_on, sqlite, rows):
    log = biased(biased(tank_log(600, 1), "level", -0.9, 100, 250), "pressure", -0.7, 100, 250)
    site, log = site_on(sqlite), biased(log, "level", 0.8, 400)
    for start in range(0, 600, rows):
        site.log(log[start : start + rows])
    assert site.alarms("fault", "state") == [("level", "new"), ("unknown", "cleared")]
    assert site.alarms("onset")[0] == (200,)


def test_a_shelf_expires_and_a_worse_fault_needs_attention_again(site):
    log = biased(biased(tank_log(400, 1), "flow", 0.7, 100), "flow", 0.9, 300)
    site.log(log[:200])
    for until in ("2001-01-01", "9999-12-31T23:59:59-12:00"):
        assert site.post(1, "shelve", until=until).status_code == 400
    until = time.time() + 2
    assert site.post(1, "shelve", until=until).json()["state"] == "shelved"
    time.sleep(max(until - time.time(), 0) + 0.01)
    site.tend()
    site.post(1, "acknowledge")
    site.log(log[200:])
    assert site.alarms("state") == [("new",)]
    assert site.changes(1) == ["began", "shelved", "unshelved", "acknowledged", "worsened"]


def test_a_closed_alarm_stays_closed_while_its_fault_lasts(site_on, sqlite, faulty_log):
    (site := site_on(sqlite)).log(faulty_log[:280])
    site.post(1, "close", fault="flow")
    site.log(faulty_log[280:])
    assert site.alarms("state", "active", "end") == [("closed", True, 199.5)]


@pytest.mark.parametrize("closed_at", [125, 200])
@pytest.mark.parametrize("signal", ["flow", "level"])
def test_a_closed_alarm_swallows_no_worse_fault(site_on, sqlite, model, closed_at, signal):
    site, log = site_on(sqlite), biased(biased(tank_log(600, 1), "flow", 0.6, 100), signal, 3, 300)
    site.log(log[:closed_at])
    site.post(1, "close", fault="false alarm")
    site.log(log[closed_at:])
    assert site.alarms("state")[0] == ("new",)
    assert site.alarms("fault", "size")[-1] == ("flow", pytest.approx(0.6, abs=0.2))
    [stored] = closed_alarms(Store(sqlite, create=False), model).logs
    assert stored.frame["time"].max() == (closed_at - 1) / 2


def test_a_long_log_hides_no_second_fault_and_a_restart_clears_none(site_on, sqlite, cli):
    log = biased(biased(tank_log(900, 1), "flow", 0.8, 100, 500), "level", 0.6, 500)
    (site := site_on(sqlite)).log(log[:700])
    assert site.alarms("fault") == [("level",)]
    log[700:].to_csv("log.csv", mode="a", index=False, header=False)
    cli("watch", site.model_folder, "log.csv", "--once", "--store", sqlite, "--estimator", "glr")
    assert set(site.changes(1)) == {"began", "worsened"}


def test_a_silent_source_and_a_stopped_watcher_are_alarms(site, faulty_log, monkeypatch):
    site.log(faulty_log[:50])
    now = time.time
    monkeypatch.setattr(time, "time", lambda: now() + 2 * 86_400)
    site.tend()
    site.tend()
    assert site.alarms("fault", "state") == [("stopped", "new")]
    site.log(faulty_log[:0])
    assert site.alarms("fault", "state") == [("silent", "new"), ("stopped", "cleared")]
    site.log(faulty_log[50:60])
    assert site.alarms("state") == [("cleared",)] * 2


def test_the_history_keeps_both_ends_of_a_long_alarm(site_on, sqlite, monkeypatch):
    monkeypatch.setattr(history, "_EACH_END", 400)
    site, log = site_on(sqlite), biased(tank_log(2500, 1), "flow", 0.8, 700, 2200)
    for start in range(0, 2500, 250):
        site.log(log[start : start + 250])
    with connected(sqlite) as connection:
        rows = history.rows_of(connection, *alarms_where(connection))
        recent = connection.execute(schema.history.select().filter_by(alarm=None)).all()
    kept = (2 * rows[:, history.SECONDS]).astype(int)
    assert sum(own.rows for own in recent) == 500
    assert (abs(kept[0] - 400) < 5, abs(kept[-1] - 2300) < 15, len(kept) < 1100) == (True,) * 3
    assert np.count_nonzero(np.diff(kept) != 1) == 1
    np.testing.assert_array_equal(rows[:, history.SIGNALS :][:, :5], log.to_numpy()[kept, 1:])


def test_a_store_is_migrated_and_a_newer_one_is_refused(database, monkeypatch):
    Store(database, create=True).close()
    step = "ALTER TABLE faultbank_alarms ADD COLUMN colour TEXT"
    with monkeypatch.context() as later:
        later.setattr(schema, "MIGRATIONS", [lambda own: own.exec_driver_sql(step)])
        for _ in range(2):
            Store(database, create=False).close()
    with connected(database) as connection:
        assert connection.exec_driver_sql("SELECT colour FROM faultbank_alarms").all() == []
    with pytest.raises(InputError, match="newer version, 2"):
        Store(database, create=False)


def test_a_fleet_s_alarms_are_paged_and_no_other_site_changes_them(
    site_on, sqlite, fleet_folder, faulty_fleet_log
):
    site, log = site_on(sqlite, fleet_folder), faulty_fleet_log.copy()
    log.loc[(log["tank"] == "T5") & (log["time"] > 60), "flow"] += 3
    site.log(log)
    first = site.client.get("/alarms?limit=1").json()
    second = site.client.get(first["next"]).json()
    assert [own["alarms"][0]["asset"] for own in (first, second)] == ["T5", "T3"]
    path, body = "/alarms/1/acknowledge", {"by": "Eve"}
    for headers in ({"Origin": "http://other.example"}, {"Sec-Fetch-Site": "same-site"}):
        assert site.client.post(path, json=body, headers=headers).status_code == 403
    assert site.client.post(path, content='{"by": "Eve"}').status_code == 415
    assert site.post(1, "acknowledge", by=" ").status_code == 400
    assert site.post(99, "acknowledge").status_code == 404
    lost = site.client.get("/alarms/99", headers={"Accept": "text/html"})
    assert (lost.status_code, '<a href="../">' in lost.text) == (404, True)
    assert site.changes(1) == ["began"]
