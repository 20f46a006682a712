"""A plant model that knows what it explains, and what it does not."""

import warnings

import numpy as np
import pytest

import faultbank
from faultbank.plants.random_signals import wandering
from tests.support import INPUTS, SMALL, assert_same_verdicts, biased, tank_log


def with_weather(rows):
    """The oil follows seasons that are as long as the healthy log, and that nobody has logged."""
    rng, row = np.random.default_rng(0), np.arange(rows)
    seasons = np.sin(row / 700) + 0.25 * wandering(rows, 200, rng)
    return tank_log(rows, 0).assign(oil=40 + 10 * seasons + rng.normal(0, 0.1, rows))


@pytest.fixture(scope="module")
def seasonal():
    log = with_weather(9000)
    with warnings.catch_warnings(action="ignore"):
        return faultbank.fit(log[:4000], inputs=INPUTS, settings=SMALL), log[4000:]


def test_a_model_that_is_no_better_than_the_mean_is_not_used(seasonal):
    model, later = seasonal
    verdicts = model.diagnose(later, expected=True)
    assert verdicts["expected.oil"].std() < 0.01
    assert verdicts["alarm"].mean() <= 0.01
    limited_by = model.table("sensors").set_index("signal")["limited_by"].to_dict()
    assert limited_by == {"level": "LOW", "flow": "LOW", "pressure": "LOW", "oil": "model"}


@pytest.mark.parametrize("size", [-11, 11])
def test_a_sensor_that_nothing_explains_is_named_when_it_jumps(seasonal, size):
    model, later = seasonal
    verdicts = model.diagnose(biased(later, "oil", size, 1000, 2000))
    assert (verdicts["fault"][1030:2000] == "oil").mean() >= 0.9
    assert verdicts["alarm"][2030:].mean() <= 0.02


def test_it_is_named_at_a_level_that_health_never_showed(seasonal):
    model, later = seasonal
    assert (model.diagnose(biased(later, "oil", 50, 0))["fault"][100:] == "oil").mean() >= 0.9


def test_a_long_dead_time_is_modelled_and_streams():
    def piped(rows, seed):
        log = tank_log(rows + 60, seed)
        return log.assign(level=log["level"].shift(60))[60:]

    model, today = faultbank.fit(piped(3000, 0), inputs=INPUTS, settings=SMALL), piped(900, 1)
    assert model.table("sensors")["error"].max() < 0.04  # the noise is 0.03
    today = biased(today, "level", 0.4, 500)
    verdicts, stream = model.diagnose(today), model.stream()
    assert not verdicts["alarm"][:500].any()
    assert (verdicts["fault"][530:] == "level").all()
    stream.update(today[:430])
    assert_same_verdicts(model.stream(state=stream.state).update(today[430:]), verdicts[430:])
