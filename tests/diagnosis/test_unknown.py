"""What was never taught, as the test that needs only health finds it."""

import numpy as np
import pytest

import faultbank
from tests.support import OUTPUTS, biased, tank_log

pytestmark = pytest.mark.parametrize("estimator", ["mlp", "glr", "threshold"])
ROWS = np.arange(900)


def commonest(verdicts):
    counts = verdicts.groupby(["fault", "note"]).size()
    assert counts.max() >= 0.9 * len(verdicts)
    fault, note = counts.idxmax()
    return fault, set(note.split("+"))


@pytest.mark.parametrize(
    "added",
    [0.3 * np.sin(ROWS / 2.2), np.random.default_rng(0).normal(0, 0.15, len(ROWS))],
    ids=["hunting", "noise"],
)
def test_a_restless_sensor_is_unknown_and_named(model, estimator, added):
    verdicts = model.diagnose(biased(tank_log(900, 1), "flow", added, 300), estimator)
    assert set(verdicts["fault"][330:]) == {"unknown"}
    assert verdicts["note"][330:].isin(["unsteady:flow", "wild:flow"]).all()


def test_a_leak_says_which_way_each_signal_is_off_and_ends_with_its_repair(model, estimator):
    log = tank_log(900, 1)
    for signal, size in zip(OUTPUTS, (-0.8, -0.7, 0.8), strict=True):
        log = biased(log, signal, size, 300, 600)
    verdicts = model.diagnose(log, estimator)
    assert verdicts["alarm"][310:600].all()
    assert not verdicts["alarm"][630:].any()
    if estimator == "mlp":  # the others can name two sensors
        ways = {"low:level", "low:flow", "high:pressure"}
        assert commonest(verdicts[330:600]) == ("unknown", ways)


def test_two_sensors_that_trade_places_are_both_named(model, estimator):
    log = tank_log(900, 1)
    log.loc[300:, ["level", "flow"]] = log.loc[300:, ["flow", "level"]].to_numpy().copy()
    named = model.diagnose(log, estimator)["signals"][330:].str.split("+").map(set)
    assert (named == {"level", "flow"}).mean() > 0.95


def test_a_tag_that_is_mapped_twice_names_both(model, estimator):
    log = tank_log(900, 1)
    log.loc[300:, "level"] = log["flow"]
    with pytest.warns(faultbank.DataWarning) as caught:
        verdicts = model.diagnose(log, estimator)
    assert any("read exactly alike" in str(warning.message) for warning in caught)
    assert commonest(verdicts[330:]) == ("unknown", {"copied:level", "copied:flow"})


def test_all_sensors_may_be_off_by_what_is_tolerated(model, estimator):
    log, drift = tank_log(3000, 1), 0.2 * tank_log(3000, 0)[OUTPUTS].std() * [1, -1, 1]
    faults = model.diagnose(log.assign(**log[OUTPUTS] + drift), estimator)["fault"]
    assert "unknown" not in set(faults)
    assert estimator == "glr" or set(faults) == {"healthy"}  # it allows only for a sensor's own


def test_a_large_step_is_never_unknown_at_either_end(model, estimator):
    verdicts = model.diagnose(biased(tank_log(900, 1), "flow", 1.2, 300, 600), estimator)
    assert estimator != "mlp" or set(verdicts["fault"]) == {"healthy", "flow"}
    assert (verdicts["fault"][330:600] == "flow").all()
