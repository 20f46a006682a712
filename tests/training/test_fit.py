from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import DataWarning, InputError
from faultbank.datasets.executors import Executor
from faultbank.evaluation import sensor_table
from tests.support import INPUTS, OUTPUTS, QUICK, SMALL, THOROUGH, biased, strip_log, tank_log


def fit(log, **arguments):
    return faultbank.fit(log, **{"inputs": INPUTS, "settings": SMALL} | arguments)


@pytest.mark.parametrize("seed", range(2))
def test_units_change_no_verdict(model, faulty_log, seed):
    rng = np.random.default_rng(seed)
    scale = pd.Series(rng.permutation([1e-6, 1e6, 1, 1, 3.7]), INPUTS + OUTPUTS)

    def converted(log):
        return log.assign(**(log[scale.index] * scale + 1e6 * (scale == 1)))

    other = fit(converted(tank_log(3000, 0)), settings=THOROUGH)
    for estimator in ("glr", "threshold", "mlp"):
        plain, found = (
            model.diagnose(faulty_log, estimator),
            other.diagnose(converted(faulty_log), estimator),
        )
        assert found["fault"].tolist() == plain["fault"].tolist()
        error = (found["size"] / scale["flow"] / plain["size"] - 1).abs()
        assert error.quantile(0.9) < 1e-4


def test_a_messy_healthy_log_gives_nearly_the_same_model(model, faulty_log):
    log = tank_log(3000, 0)
    log.loc[[300, 1400, 2700], "level"] += [500, -80, 1e4]
    log.loc[[50, 900], "flow"] = np.nan
    log = log.assign(setpoint=4.0, twin=log["pressure"], total=log["pump"] + log["pressure"])
    with pytest.warns(DataWarning) as caught:
        messy = fit(log)
    said = " ".join(str(warning.message) for warning in caught)
    for part in (
        "level (3)",
        "flow (2)",
        "'setpoint' is constant",
        "'twin' repeats",
        "'total' repeats",
    ):
        assert part in said
    assert messy.faults == OUTPUTS
    errors = [fitted.table("identification")["free_run"] for fitted in (messy, model)]
    np.testing.assert_allclose(*errors, rtol=0.05)
    assert messy.diagnose(faulty_log)["size"][230:].median() == pytest.approx(0.8, rel=0.05)


def test_recorded_faults_are_learned_even_if_only_the_spread_changes():
    def recorded(seed, name):
        log, rng = tank_log(900, seed), np.random.default_rng(seed)
        if name == "rattle":
            return log.assign(flow=log["flow"] + rng.normal(0, 0.08, 900), fault=name)
        size = np.tile(np.repeat([0.3, 0.6, 0.9], 50), 6)
        return log.assign(
            level=log["level"] - size, pressure=log["pressure"] - size / 2, fault=name, size=size
        )

    model = fit(
        tank_log(3000, 0), labelled=[recorded(5, "rattle"), recorded(6, "leak")], settings=QUICK
    )
    assert model.faults == ["rattle", "leak"]
    for name in model.faults:
        log = recorded(7, name)
        verdicts = model.diagnose(log)[100:]
        assert (verdicts["fault"] == name).mean() > 0.9
    assert (verdicts["size"] / log["size"] - 1).abs().median() < 0.15


def test_input_stuck_noisy_and_simultaneous_faults():
    faults = [
        {"kind": "bias", "signals": ["pump", *OUTPUTS]},
        {"kind": "stuck", "signals": ["level"]},
        {"kind": "noise", "signals": ["flow"]},
    ]
    settings = QUICK | {
        "faults": faults,
        "dataset.runs": 400,
        "dataset.simultaneous": 0.3,
        "mlp.steps": 1600,
    }
    model, log = fit(tank_log(3000, 0), settings=settings), tank_log(500, 1)
    cases = {
        ("pump",): biased(log, "pump", 0.5, 200),
        ("level:stuck",): log.assign(level=log["level"].mask(log.index > 200).ffill()),
        ("flow:noise",): biased(log, "flow", np.random.default_rng(0).normal(0, 0.3, 500), 200),
        ("flow", "level"): biased(biased(log, "flow", 0.7, 200), "level", -0.9, 220),
    }
    for names, faulty in cases.items():
        said = model.diagnose(faulty)["fault"][300:].map(
            lambda text: tuple(sorted(text.split("+")))
        )
        assert (said == names).mean() > 0.9, said.value_counts()


def test_a_gain_is_a_fraction_and_a_short_log_is_owned_up_to():
    with pytest.warns(DataWarning, match="too short to support a false-alarm rate of 0.0005"):
        model = fit(
            [tank_log(900, 0), tank_log(700, 4)], fault_kind="gain", false_alarm_rate=0.0005
        )
    log = tank_log(300, 1)
    verdicts = model.diagnose(log.assign(flow=log["flow"] * 0.9))[100:]
    assert (verdicts["fault"] == "flow").all()
    assert verdicts["size"].median() == pytest.approx(-0.1, rel=0.05)


def test_a_wide_file_is_a_grid():
    def wide(log):
        return log.pivot(index="time", columns="x", values="heat").add_prefix("T")

    model = faultbank.fit(
        wide(strip_log(600, 0)),
        wide=True,
        fault_size=(0.5, 2),
        fault_unit="signal",
        settings=THOROUGH,
    )
    verdicts = model.diagnose(biased(wide(strip_log(100, 1)), "T5.0", -1.0, 40)).query("time > 50")
    assert ((verdicts["fault"] == "T") == (verdicts["position"] == 5)).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"inputs": ["pmup"]}, "no column 'pmup'. Did you mean 'pump'"),
        ({"outputs": ["pump"]}, "one role"),
        ({"fault_sensors": ["heat"]}, "'heat', which is not among"),
        ({"fault_kind": "gain", "fault_size": (3, 25)}, "a fraction below 1"),
        ({"false_alarm_rate": 0}, "alarms.rate"),
        ({"labelled": tank_log(200, 1)}, "no column 'fault'"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        fit(tank_log(300, 0), **arguments)


def test_sensors_that_are_not_tried_go_by_one_that_is(model, monkeypatch):
    evidence, known = model.monitor.evidence, model.table("sensors")
    subject = SimpleNamespace(
        layout=model.layout,
        faults=model.monitor.faults,
        centre=np.zeros(5),
        scale=evidence.view.scale,
    )
    hosts = [own.log for own in model.kept if own.split == "test"]
    monkeypatch.setattr(sensor_table, "_MOST_SENSORS", 2)
    table = sensor_table.sensor_table(model.monitor.as_tested(), subject, hosts, Executor())
    assert (table["tried"].sum(), "tried" in known) == (2, False)
    np.testing.assert_allclose(table["smallest_step"], known["smallest_step"], rtol=0.35)
