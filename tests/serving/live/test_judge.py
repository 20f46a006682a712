import json
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from faultbank import DataWarning
from faultbank.core.errors import warn
from faultbank.diagnosis.events import EventList
from faultbank.logs.options import ReadOptions
from faultbank.serving.live.judge import Judge
from faultbank.serving.live.pace import Pace
from faultbank.serving.live.source import Delivery, Reading, Row
from faultbank.serving.live.watcher import EventNews, Watcher
from faultbank.serving.messages import records_json
from tests.support import assert_same_verdicts, biased, tank_log

SOURCE = SimpleNamespace(name="the source", vouches=False, connected=True)


def singly(model, log, *before):
    judge = Judge(model, SOURCE, Pace.of(model, None), ReadOptions())
    rows = [Delivery(rows=[Row(row, 1e9)]) for row in log.to_dict("records")]
    return pd.concat(own.verdicts for one in (*before, *rows) for own in judge.judge(one))


def test_verdicts_come_again_once_the_rate_is_right(model, faulty_log):
    slow = faulty_log[:6].assign(time=range(-30, 0, 5))
    with pytest.warns(DataWarning, match="until the rate is right"):
        found = singly(model, pd.concat([slow, faulty_log[:40]]))
    assert set(faulty_log["time"][:40]) <= set(found["time"])


def test_a_grid_s_rows_may_come_one_by_one_from_any_position(grid_model, faulty_grid_log):
    with pytest.warns(DataWarning, match="lacks some positions"):
        found = singly(grid_model, faulty_grid_log[3:70])
    assert_same_verdicts(found, grid_model.diagnose(faulty_grid_log[7:70]))


def test_neither_a_stray_tag_nor_broken_text_stops_the_rows(model, faulty_log):
    stray = Delivery(readings=[Reading("flow", 1e9, 10.0)])
    log = faulty_log[:5].assign(note=pd.Series(["\ud83d"] * 5, dtype=object))
    assert_same_verdicts(singly(model, log, stray), model.diagnose(faulty_log[:5]))


def test_verdicts_that_we_have_dated_can_be_published(model, faulty_log):
    [row] = json.loads(records_json(singly(model, faulty_log[:1].drop(columns="time"))))
    assert (row["time"], row["onset"]) == ("2001-09-09T01:46:40+00:00", None)


def in_tens(model, log):
    judge = Judge(model, SOURCE, Pace.of(model, None), ReadOptions())
    for start in range(0, len(log), 10):
        rows = [Row(row, 1e9) for row in log[start : start + 10].to_dict("records")]
        yield from judge.judge(Delivery(rows=rows))


def news_of(model, log):
    news = EventNews(EventList(model.monitor.faults))
    return pd.concat(told for judged in in_tens(model, log) if len(told := news.of(judged)))


def test_a_long_event_that_turns_into_another_fault_is_told_soon(model):
    told = news_of(model, biased(biased(tank_log(700, 1), "flow", 0.8, 50, 600), "level", 0.8, 590))
    last = told.iloc[-1]
    assert (last["fault"], last["start"]) == ("level", told["start"].iloc[0])


def test_a_forecast_is_renewed_as_its_fault_grows(model):
    log = tank_log(700, 1)
    told = news_of(model, log.assign(flow=log["flow"] + np.linspace(0, 1, 700)))
    growing = told[told["trend"] == "growing"]
    assert 3 <= len(growing) <= 20
    assert growing["end"].iloc[-1] > 0.75 * log["time"].iloc[-1]


def test_a_sensor_that_dies_again_is_warned_of_again(model):
    log = tank_log(300, 1)
    log.loc[[*range(50, 100), *range(200, 250)], "flow"] = np.nan
    with pytest.warns(DataWarning) as caught:
        deaths = [sum("is dead" in str(own.message) for own in caught) for _ in in_tens(model, log)]
    assert deaths[-1] > deaths[15] > 0


def test_warnings_are_throttled_for_each_signal_apart():
    def poll(patience):
        for name, rows in (("TI-101", 30), ("TI-102", 30), ("TI-101", 40)):
            warn(f"'{name}' is dead for {rows} rows.")
        return Delivery()

    source = Mock(poll=poll)
    judge, said = SimpleNamespace(signals=("TI-101", "TI-102"), judge=lambda delivery: []), []
    Watcher(source, judge, print, said.append, np.inf).run(lambda: bool(said))
    assert [text.split("'")[1] for text in said] == ["TI-101", "TI-102"]
