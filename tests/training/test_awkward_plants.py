"""Ordinary troubles of real plants, from `fit` to the verdicts."""

import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import DataWarning
from tests.closed_loop import ROLES, closed_loop
from tests.support import INPUTS, OUTPUTS, SMALL, THOROUGH, biased, tank_log


def fit_with_warnings(log, **arguments):
    with pytest.warns(DataWarning) as caught:
        model = faultbank.fit(log, **{"inputs": INPUTS, "settings": SMALL} | arguments)
    return model, " ".join(str(warning.message) for warning in caught)


def test_a_sensor_in_closed_loop_is_named_with_either_sign_and_a_leak_is_unknown():
    settings = {"limits.repeats": 1}
    model = faultbank.fit(closed_loop(6000, 0), **ROLES, fault_kind="gain", settings=settings)
    assert model.diagnose(closed_loop(2000, 1))["alarm"].mean() <= 0.02
    for gain in (0.1, -0.1):
        verdicts = model.diagnose(closed_loop(2000, 1, gain=gain))[600:]
        assert verdicts["outside"].any()
        assert (verdicts["fault"] == "pressure").mean() >= 0.9
        assert verdicts["size"].median() == pytest.approx(gain, rel=0.15)
    assert (
        model.diagnose(closed_loop(2000, 1, leak=0.15))["fault"][600:] == "unknown"
    ).mean() >= 0.9


def test_a_dropout_is_named_and_left_out_and_constants_are_still_watched(model, faulty_log):
    log = tank_log(3000, 0).assign(bypass=0.0, leak=0.0)
    log.loc[1205:1234, "flow"] = 0.0
    fitted, said = fit_with_warnings(log, inputs=[*INPUTS, "bypass"])
    assert "flow from 602.5 to 617.0" in said
    errors = [own.table("sensors")["error"] for own in (fitted, model)]
    np.testing.assert_allclose(*errors, rtol=0.05)
    assert (fitted.diagnose(faulty_log)["fault"][230:] == "flow").all()

    today = tank_log(400, 1).assign(bypass=0.0, leak=0.0)
    with pytest.warns(DataWarning, match="'leak' moves"):
        verdicts = fitted.diagnose(biased(today, "leak", 25.0, 200))
    assert verdicts["fault"].tolist() == ["healthy"] * 200 + ["unknown"] * 200
    assert (verdicts["signals"][200:] == "leak").all()
    with pytest.warns(DataWarning, match="'bypass' moves"):
        verdicts = fitted.diagnose(biased(today, "bypass", 1.0, 200))
    assert verdicts["outside"].tolist() == [0] * 200 + [1] * 200
    assert not verdicts["alarm"].any()


def test_a_third_of_all_cells_may_be_blank():
    def patchy(log, seed):
        blank = np.random.default_rng(seed).random(log.shape) < 0.3
        return log.mask(blank).assign(time=log["time"])

    model = faultbank.fit(patchy(tank_log(3000, 0), 0), inputs=INPUTS, settings=THOROUGH)
    today = tank_log(2000, 1)
    assert model.diagnose(patchy(today, 1))["alarm"].mean() <= 0.03
    for output in OUTPUTS:
        verdicts = model.diagnose(patchy(biased(today, output, 0.8, 500), 1))
        assert (verdicts["fault"][530:] == output).mean() >= 0.95


def test_a_bias_on_an_integrating_output_stays_named():
    def tank(rows, seed):
        log, rng = tank_log(rows, seed), np.random.default_rng(seed)
        level, levels, drains = 0.0, [], []
        for inflow, wish in zip(log["pump"], log["valve"], strict=True):
            levels.append(level)
            drains.append(wish + 0.1 * level)
            level += 0.05 * (inflow - drains[-1])
        return log.assign(valve=drains, level=levels + rng.normal(0, 0.03, rows))

    healthy, today = tank(4000, 0), tank(6000, 1)
    model = faultbank.fit(healthy, inputs=INPUTS, outputs=["level"], settings=THOROUGH)
    assert model.diagnose(today)["alarm"].mean() <= 0.02
    verdicts = model.diagnose(biased(today, "level", 1.5 * healthy["level"].std(), 1000))
    assert (verdicts["fault"][1030:] == "level").mean() >= 0.95
    assert (verdicts["fault"][-1000:] == "level").mean() >= 0.95


def test_a_sensor_that_nothing_predicts_is_owned_up_to():
    def wandering(rows, seed):
        walk = pd.Series(np.random.default_rng(seed).normal(size=rows)).ewm(alpha=0.002).mean()
        return tank_log(rows, seed).assign(room=walk.to_numpy())

    model, said = fit_with_warnings(wandering(3500, 0)[500:])
    assert "hardly one that was there from the start: room. Add the signals that drive them" in said
    error = model.table("sensors").set_index("signal").loc["room", "error"]
    assert error == pytest.approx(wandering(3500, 0)["room"][500:].std(), rel=0.5)


def test_a_test_split_that_misses_the_rate_is_owned_up_to():
    _, said = fit_with_warnings(biased(tank_log(1500, 0), "flow", 0.6, 950, 1150))
    assert "On its own test the model raised a false alarm" in said
