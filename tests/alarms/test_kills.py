import contextlib

import pytest

from faultbank.alarms.history import History
from tests.serving.live.test_file import append
from tests.serving.live.watching import watching
from tests.support import biased, tank_log


def test_a_killed_watcher_neither_loses_nor_doubles_an_alarm(site_on, database, cli, webhook):
    log = biased(biased(tank_log(700, 1), "flow", 0.8, 100, 250), "level", 0.8, 450)
    header, *lines = log.to_csv(index=False).splitlines(keepends=True)
    site = site_on(database)
    arguments = site.model_folder, "log.csv", "--store", database
    append("log.csv", header)
    for start, stop in ((0, 110), (110, 460)):
        with watching(*arguments) as watcher:
            append("log.csv", "".join(lines[start:stop]))
            watcher.until(lambda own=watcher, last=stop - 1: own.last_time == last / 2)
            if start:
                assert "Another watcher follows" in cli("watch", *arguments).err
            watcher.kill()
    site.log(log[460:])
    assert site.alarms("fault", "state", "onset") == [
        ("level", "new", 225),
        ("flow", "cleared", 50),
    ]
    assert [site.changes(*own) for own in site.alarms("id")] == [["began"], ["began", "cleared"]]


def test_alarms_and_the_place_are_saved_together(site_on, database, faulty_log, monkeypatch):
    site = site_on(database)
    with monkeypatch.context() as broken:
        broken.setattr(History, "forget_old", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            site.log(faulty_log)
    assert site.alarms() == []
    site.log(faulty_log[:0])
    assert site.alarms("fault") == [("flow",)]


def test_a_watcher_outlasts_a_restart_of_the_server(site_on, postgres, faulty_log):
    site = site_on(postgres.new_database())
    faulty_log[:150].to_csv("log.csv", index=False)
    with watching(site.model_folder, "log.csv", "--store", site.store) as watcher:
        watcher.until_rows(150)
        with contextlib.ExitStack() as restarted:
            postgres.stop()
            restarted.callback(postgres.start)
            append("log.csv", faulty_log[150:].to_csv(index=False, header=False))
            watcher.until_said("Trying again")
            assert site.client.get("/alarms").status_code == 503
        watcher.until(
            lambda: ("flow", 199.5) in [(a["fault"], a.get("end")) for a in site.alarms()]
        )
        assert "w0rd" not in watcher.err
