import numpy as np
import pandas as pd
import pytest

import faultbank
from tests.support import OUTPUTS, assert_same_verdicts, biased, tank_log

EXPECTED = [f"expected.{name}" for name in OUTPUTS]


@pytest.fixture(scope="module")
def truth():
    return tank_log(600, 3)


@pytest.mark.parametrize(
    "spoilt",
    [
        lambda flow: flow + 0.8,
        lambda flow: flow + 1e9,
        lambda flow: 0 * flow + 10.0,
        lambda flow: flow * np.nan,
        lambda flow: flow + np.random.default_rng(0).normal(0.8, 0.3, len(flow)),
    ],
    ids=["biased", "wild", "stuck", "dead", "noisy"],
)
def test_it_does_not_follow_a_faulty_sensor(model, truth, spoilt):
    log = truth.copy()
    log.loc[200:, "flow"] = spoilt(log["flow"][200:])
    said = model.diagnose(log, expected=True)
    errors = said[EXPECTED].to_numpy()[30:] - truth[OUTPUTS].to_numpy()[30:]
    assert list(said)[-5:] == [*EXPECTED, "judged", "note"]
    assert (np.sqrt((errors**2).mean(axis=0)) < 0.1).all()


def test_nor_do_a_faulty_cell_s_neighbours(grid_model, faulty_grid_log):
    said = grid_model.diagnose(faulty_grid_log, expected=True)
    faulty = (faulty_grid_log["x"] == 3.5) & (faulty_grid_log["time"] >= 60)
    errors = said["expected.heat"] - (faulty_grid_log["heat"] - 1.2 * faulty)
    assert (errors[said["time"] >= 70].abs().groupby(said["position"]).mean() < 0.15).all()


def test_pieces_and_repeated_times_get_the_same(model, faulty_log):
    log, state, parts = faulty_log.iloc[[*range(250), 249, *range(250, 400)]], None, []
    for rows in (log[:250], log[250:]):
        stream = model.stream(state=state, expected=True)
        parts.append(stream.update(rows))
        state = stream.state
    assert_same_verdicts(pd.concat(parts), model.diagnose(log, expected=True))


@pytest.mark.parametrize(("sensor", "sign"), [("flow", 1), ("level", -1)])
def test_a_growing_event_says_when_it_will_reach_high(model, truth, sensor, sign):
    [high] = (fault.high for fault in model.monitor.faults if fault.name == sensor)
    ramp = sign * high * np.maximum(truth["time"] - 50, 0) / 450
    said = model.diagnose(truth.assign(**{sensor: truth[sensor] + ramp}))
    event = faultbank.events(said, model).iloc[-1]
    assert event["high_at"] == pytest.approx(500, abs=25)
    assert 380 < event["high_at_earliest"] < 500 < event["high_at_latest"] < 700
    steady = faultbank.events(model.diagnose(biased(truth, sensor, 0.8, 200)), model)
    assert steady["high_at"].isna().all()
