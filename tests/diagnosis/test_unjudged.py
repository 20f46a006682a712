from pathlib import Path

import numpy as np
import pytest

import faultbank
from tests.support import INPUTS, OUTPUTS, biased, tank_log


@pytest.mark.parametrize("estimator", ["mlp", "glr", "threshold"])
def test_an_alarm_stays_open_while_an_input_is_dead(model, estimator):
    log = biased(tank_log(900, 1), "flow", 0.8, 200)
    log.loc[300:599, "pump"] = np.nan
    verdicts = model.diagnose(log, estimator)
    blind = verdicts[340:600]
    assert set(zip(blind["fault"], blind["judged"], blind["note"], strict=True)) == {
        ("flow", 0, "missing+dead:pump")
    }
    assert blind["probability"].isna().all()
    [event] = faultbank.events(verdicts).itertuples()
    assert event.ongoing
    assert event.unjudged_rows == (verdicts["judged"][200:] == 0).sum() > 280


def test_a_dead_input_is_an_event_of_its_own(model):
    log = tank_log(400, 1)
    log.loc[200:, "pump"] = np.nan
    [event] = faultbank.events(model.diagnose(log)).itertuples()
    assert (event.fault, event.signals, event.ongoing) == ("unknown", "pump", 1)


@pytest.mark.parametrize("rows", [1, 2, 8])
def test_a_short_log_that_is_far_off_is_never_called_healthy(model, rows):
    verdicts = model.diagnose(biased(tank_log(rows, 1), "flow", 7.0, 0))
    assert ((verdicts["judged"] == 0) | (verdicts["alarm"] == 1)).all()
    assert verdicts["alarm"][3:].all()


def test_filters_start_after_each_gap(model):
    verdicts = model.diagnose(tank_log(400, 1).drop(range(200, 250)))
    unjudged = verdicts[verdicts["judged"] == 0]
    assert {0, 250} <= set(unjudged.index) <= {*range(10), *range(250, 260)}
    assert set(zip(unjudged["fault"], unjudged["note"], strict=True)) == {("healthy", "starting")}
    assert verdicts["probability"].isna().equals(verdicts["judged"] == 0)


def test_a_report_on_rows_that_went_unwatched_is_not_green(cli, model_folder):
    log = tank_log(400, 1)
    log.to_csv("whole.csv", index=False)
    log.loc[100:, INPUTS + OUTPUTS] = np.nan
    log.to_csv("empty.csv", index=False)
    for name, colour in (("whole", "calm"), ("empty", "unsure")):
        assert cli("diagnose", model_folder, f"{name}.csv", "--report", "a.html").code == 0
        assert f'class="answer {colour}"' in Path("a.html").read_text()
    assert "Not judged: 292 rows (missing)" in Path("a.html").read_text()
