import pytest

import faultbank
from tests.support import biased, tank_log


def leaking(log, start, stop):
    return biased(biased(log, "level", -0.9, start, stop), "pressure", -0.7, start, stop)


@pytest.fixture
def updated(cli):
    def updated(site, out="new"):
        ended = cli("update", site.model_folder, "--store", site.store, "--out", out, "--no-track")
        assert ended.code == 0, ended.err
        site.model_folder = out
        return faultbank.load(out)

    return updated


@pytest.mark.parametrize(("offset", "gain"), [(0.8, 1), (-10, 2)])
def test_a_change_of_the_plant_does_not_come_back(site_on, sqlite, updated, cli, offset, gain):
    site, log = site_on(sqlite), tank_log(2000, 1)
    log.loc[100:, "flow"] = offset + gain * log["flow"]
    site.log(log[:350])
    for (number,) in site.alarms("id"):
        site.post(number, "close", fault="the plant has changed")
    model = updated(site)
    site.log(log[350:])
    assert set(site.alarms("state", "active")) == {("closed", False)}
    assert model.diagnose(biased(log[350:], "flow", 0.8, 800))["fault"][830:].eq("flow").all()
    again = cli("update", "new", "--store", sqlite, "--out", "newer")
    assert "no closed alarm that this model has yet to learn from" in again.err


def test_a_new_fault_is_learned_and_an_open_alarm_is_not(site_on, sqlite, updated):
    site = site_on(sqlite)
    site.log(biased(leaking(tank_log(1100, 1), 200, 700), "flow", 0.8, 900))
    site.post(1, "close", fault="leak")
    said = updated(site).diagnose(biased(leaking(tank_log(900, 2), 200, 500), "flow", 0.8, 700))
    assert said["fault"][230:500].eq("leak").mean() > 0.9
    assert said["fault"][730:].eq("flow").mean() > 0.9


def test_one_asset_of_a_fleet_may_have_changed(
    site_on, sqlite, updated, fleet_folder, faulty_fleet_log
):
    site = site_on(sqlite, fleet_folder)
    site.log(faulty_fleet_log)
    [(number, _)] = [own for own in site.alarms("id", "asset") if own[1] == "T3"]
    site.post(number, "close", fault="plant-changed")
    said = updated(site).diagnose(faulty_fleet_log.query("time >= 50"))
    assert said.query("asset == 'T3'")["alarm"].mean() < 0.02
