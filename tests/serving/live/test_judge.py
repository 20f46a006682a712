import json
from types import SimpleNamespace

import pandas as pd
import pytest

from faultbank import DataWarning
from faultbank.logs.options import ReadOptions
from faultbank.serving.live.judge import Judge
from faultbank.serving.live.pace import Pace
from faultbank.serving.live.source import Delivery, Reading, Row
from faultbank.serving.messages import records_json
from tests.support import assert_same_verdicts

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
