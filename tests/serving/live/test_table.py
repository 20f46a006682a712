import io

import pandas as pd
import pytest

from faultbank.serving.live import growing_table
from tests.databases import connected, insert
from tests.support import assert_same_verdicts


@pytest.fixture
def once(cli, database, monkeypatch):
    """Adds rows, and gives what a run then prints."""
    monkeypatch.setattr(growing_table, "PIECE", 64)

    def once(model_folder, rows, *flags):
        insert(database, rows)
        ended = cli("watch", model_folder, database, "--once", "--state", "state", *flags)
        assert ended.code == 0, ended.err
        return pd.read_csv(io.StringIO(ended.out)) if ended.out else pd.DataFrame(), ended.err

    return once


@pytest.mark.parametrize("by_tags", [False, True])
def test_each_run_judges_the_new_rows(once, model, model_folder, faulty_log, by_tags):
    log = faulty_log.assign(time=pd.to_datetime(faulty_log["time"] + 1e9, unit="s"))
    rows = log.melt("time", var_name="tag").sort_values("time") if by_tags else log
    query = "--query", "SELECT * FROM log -- all of it"
    parts = [once(model_folder, own, *query) for own in (rows[:203], rows[:0], rows[203:])]
    assert [said for _, said in parts] == [""] * 3
    found = pd.concat([own for own, _ in parts if len(own)])
    assert [*pd.to_datetime(found["time"])] == [*log["time"]]
    assert_same_verdicts(
        *(own.drop(columns=["time", "onset"]) for own in (found, model.diagnose(log)))
    )


def test_late_rows_are_counted_once(once, model_folder, faulty_log):
    once(model_folder, faulty_log[:100].drop([3, 50, 98]))
    found, said = once(model_folder, faulty_log.loc[[3, 50, 98, 100]])
    assert ([*found["time"]], "get no verdict: 3 since" in said) == ([50], True)
    assert "late" not in once(model_folder, faulty_log[101:110])[1]


def test_purged_rows_hide_no_late_ones(once, database, model_folder, faulty_log):
    once(model_folder, faulty_log[:90].drop([80, 81]))
    once(model_folder, faulty_log[90:100])
    with connected(database) as connection:
        connection.exec_driver_sql("DELETE FROM log WHERE time < 5")
    assert "get no verdict: 2 since" in once(model_folder, faulty_log.loc[[80, 81, 100]])[1]


def test_a_row_that_leaps_into_the_future_blinds_nothing(once, model_folder, faulty_log):
    log = faulty_log.assign(time=pd.to_datetime(faulty_log["time"] + 1e9, unit="s"))
    _, said = once(
        model_folder, pd.concat([log[:50], log[50:51].assign(time=pd.Timestamp("2200"))])
    )
    assert "lie in the future" in said
    assert len(once(model_folder, log[50:90])[0]) == 40


def test_the_hour_that_the_clocks_repeat_is_not_late(cli, postgres, model_folder, faulty_log):
    url, start = postgres.new_database(), pd.Timestamp("2025-10-26 00:59", tz="UTC")
    log = faulty_log.assign(time=start + pd.to_timedelta(faulty_log["time"], unit="s"))
    arguments = f"{url}?options=-ctimezone%3DEurope/Berlin", "--once", "--state", "state"
    insert(url, log[:100])
    cli("watch", model_folder, *arguments)
    insert(url, log[100:])
    ended = cli("watch", model_folder, *arguments)
    found = pd.read_csv(io.StringIO(ended.out))
    assert [*pd.to_datetime(found["time"], utc=True, format="ISO8601")] == [*log["time"][100:]]
    assert ended.err == ""


@pytest.mark.parametrize("until", [8, -1])
def test_an_asset_may_lag_behind_the_others(once, fleet_folder, faulty_fleet_log, until):
    log = faulty_fleet_log.query("time < 20")
    lagging = (log["tank"] == "T3") & (log["time"] > until)
    once(fleet_folder, log[~lagging])
    found, said = once(fleet_folder, log[lagging])
    assert ([*found["time"]], "late" in said) == ([*log["time"][lagging]], False)


def test_times_that_do_not_sort_are_refused(cli, database, model_folder, faulty_log):
    insert(database, faulty_log[:2].assign(time=["31.01.2025 10:00", "01.02.2025 10:00"]))
    assert "do not sort" in cli("watch", model_folder, database, "--once").err
