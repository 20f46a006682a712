"""Broken sensors and changed recordings, from a log to its verdicts."""

import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import DataWarning
from faultbank.logs.grid.angles import register_wrap
from faultbank.validation.recording import hidden_noise, resolution
from tests.support import INPUTS, OUTPUTS, ROOT, SMALL, assert_same_verdicts, biased, tank_log


def with_reading(log, column, rows, value):
    log = log.copy()
    log.loc[log.index[rows], column] = value
    return log


def with_stopped_link(log, *stretches):
    for rows in stretches:
        log = with_reading(log, INPUTS + OUTPUTS, rows, np.nan)
    return log.ffill()


def archived(log, every=7):
    knots = np.arange(len(log)) % every == 0
    return log.assign(**log[OUTPUTS][knots].reindex(log.index).interpolate())


def assert_watched(model, log):
    assert model.diagnose(log)["alarm"].mean() <= 0.02
    verdicts = model.diagnose(biased(log, "flow", 0.8, len(log) // 2))
    assert (verdicts["fault"][len(log) // 2 + 20 :] == "flow").mean() >= 0.95


@pytest.mark.parametrize("estimator", ["mlp", "glr", "threshold"])
@pytest.mark.parametrize(
    ("rows", "value", "word"),
    [
        (np.s_[200:500], np.nan, "dead"),
        (np.s_[200:500], 10.01234, "frozen"),
        (np.s_[200:500], 0.0, "railed"),
        (np.s_[200:500:3], 60.0, "wild"),
        (np.s_[200:500:8], 11.5, "wild"),
    ],
)
def test_a_broken_sensor_is_an_event_that_names_it(model, estimator, rows, value, word):
    verdicts = model.diagnose(with_reading(tank_log(800, 1), "flow", rows, value), estimator)
    said = verdicts[["fault", "signals", "note"]][260:500].drop_duplicates()
    assert said.to_numpy().tolist() == [["unknown", "flow", f"{word}:flow"]]
    assert not verdicts["alarm"][:200].any()
    assert not verdicts["note"][600:].any()
    assert f"{word}:flow" in faultbank.events(verdicts)["note"].tolist()


def test_another_sensor_is_still_named_beside_a_broken_one(model):
    log = biased(with_reading(tank_log(600, 1), "level", np.s_[100:], 0.0), "flow", 0.8, 300)
    said = model.diagnose(log)[["fault", "signals", "note"]][330:].drop_duplicates()
    assert said.to_numpy().tolist() == [["flow", "flow+level", "railed:level"]]


def test_a_lone_spike_is_not_judged_and_leaves_no_alarm(model):
    verdicts = model.diagnose(with_reading(tank_log(400, 1), "flow", [200], 60.0))
    assert verdicts.loc[200, ["judged", "note"]].tolist() == [0, "spike:flow"]
    assert verdicts["judged"][201:].all()
    assert not verdicts["alarm"].any()


def test_a_link_that_repeats_its_last_row_blames_no_sensor(model):
    with pytest.warns(DataWarning, match="whole rows repeat"):
        verdicts = model.diagnose(with_stopped_link(tank_log(600, 1), np.s_[200:300]))
    assert set(verdicts["note"][202:300]) == {"repeated"}
    assert not verdicts["judged"][202:300].any()
    assert not verdicts["fault"].isin(OUTPUTS).any()
    assert not verdicts["alarm"][320:].any()


def test_fewer_decimals_are_allowed_for_and_said_once():
    def with_suction(rows, seed):
        log, noise = tank_log(rows, seed), np.random.default_rng(seed).normal(0, 1e-4, rows)
        return log.assign(suction=2.98 + 0.006 * log["pump"] + noise)

    model = faultbank.fit(with_suction(3000, 0), inputs=INPUTS, settings=SMALL)
    export = with_suction(1000, 1).round(2)
    assert_watched(model, export)
    stream = model.stream()
    with pytest.warns(DataWarning, match="fewer decimals.*suction") as caught:
        verdicts = pd.concat(stream.update(export[at : at + 100]) for at in range(0, 1000, 100))
    assert sum("suction" in str(warning.message) for warning in caught) == 1
    assert verdicts["note"].str.contains("rounded:suction").all()
    assert not model.diagnose(with_suction(1000, 1))["note"][20:].any()


def test_round_values_among_finer_ones_are_chance(model):
    assert not model.diagnose(tank_log(5000, 1).round(dict.fromkeys(OUTPUTS, 2)))["note"][20:].any()


def test_a_model_of_an_archive_takes_raw_values():
    model = faultbank.fit(archived(tank_log(3000, 0), 4), inputs=INPUTS, settings=SMALL)
    assert_watched(model, tank_log(1000, 1))
    assert set(model.diagnose(tank_log(200, 1))["note"][40:]) == {"raw:level+raw:flow+raw:pressure"}
    assert not model.diagnose(archived(tank_log(201, 1), 4))["note"][20:].any()


def test_only_straight_lines_hide_noise_and_rounding_is_found_in_single_precision():
    log = tank_log(1401, 0)
    smooth = np.sin(np.arange(1401) / 50)
    values = np.column_stack([archived(log)["flow"], log["flow"], log["pump"], smooth]).round(4)
    assert resolution(values) == pytest.approx(1e-4)
    assert resolution(values.round(2).astype(np.float32).astype(float)) == pytest.approx(0.01)
    assert (hidden_noise(values, resolution(values)) > 0).tolist() == [True, False, False, False]


@pytest.mark.parametrize("stride", [2, 3])
def test_a_slower_logger_is_allowed_for(model, stride):
    log = tank_log(1000 * stride, 1)[::stride].reset_index(drop=True)
    with pytest.warns(DataWarning, match="more slowly"):
        assert_watched(model, log)
    assert set(model.diagnose(log)["note"][20:]) == {"slower"}


@pytest.mark.parametrize("folder", [None, "format2/default-model"])
def test_the_checks_do_not_depend_on_the_pieces_and_go_through_a_state(model, folder):
    log = tank_log(900, 1)
    if folder:
        model = faultbank.load(ROOT / "tests" / folder)
        log = pd.read_parquet(ROOT / f"tests/{folder}-trial.parquet")[:900]
    first, second = model.layout.outputs[:2]
    log = with_reading(log, first, np.s_[50:150:4], 1e4)
    log = with_reading(log, second, np.s_[180:290], np.nan)
    log = with_reading(log, model.layout.inputs[0], np.s_[300:340], np.nan)
    log = with_reading(log, first, np.s_[400:500], log[first].round(0)[400:500])
    log = log.drop(log.index[600:700:2])
    whole, state, parts = model.diagnose(log), None, []
    for start in range(0, len(log), 7):
        stream = model.stream(state=state)
        parts.append(stream.update(log[start : start + 7]))
        state = stream.state
    assert_same_verdicts(pd.concat(parts), whole)
    words = {word.partition(":")[0] for note in whole["note"] for word in note.split("+")}
    assert words >= {"wild", "dead", "missing", "rounded", "slower", "starting"}


@pytest.mark.parametrize(
    "spoil",
    [
        lambda log: with_reading(log, "flow", np.s_[500:830], 0.0),
        lambda log: with_reading(log, "flow", np.random.default_rng(0).random(3000) < 0.1, 0.0),
        lambda log: with_stopped_link(log, np.s_[300:500], np.s_[1200:1400], np.s_[2600:2800]),
    ],
    ids=["a stretch of zeros", "scattered zeros", "a link that stops"],
)
def test_broken_stretches_of_a_healthy_log_are_left_out_and_named(model, spoil):
    with pytest.warns(DataWarning, match="dropouts are left out: .*from"):
        spoilt = faultbank.fit(spoil(tank_log(3000, 0)), inputs=INPUTS, settings=SMALL)
    found, usual = (own.table("sensors")["smallest_step"] for own in (spoilt, model))
    assert (found < 1.3 * usual).all()
    assert_watched(spoilt, tank_log(1000, 1))


def test_inspect_names_a_dropout(cli):
    with_reading(tank_log(1000, 0), "flow", np.s_[200:350], 0.0).to_csv("a.csv", index=False)
    assert "'flow' drops out or stands still in rows 201 to 350" in cli("inspect", "a.csv").out


def test_a_totaliser_that_blinks_is_watched_by_its_rate():
    def metered(log):
        total = with_reading(log.assign(flow=5e4 + log["flow"].cumsum()), "flow", [300, 700], 0.0)
        return total.rename(columns={"flow": "total"})

    model = faultbank.fit(metered(tank_log(3000, 0)), inputs=INPUTS, settings=SMALL)
    verdicts = model.diagnose(metered(biased(tank_log(1000, 1), "flow", 0.8, 500)))
    assert not verdicts["alarm"][:500].any()
    assert (verdicts["fault"][520:] == "total").all()


def test_a_signed_value_in_an_unsigned_register_is_mended():
    def unsigned(log):
        return log.assign(valve=(log["valve"] * 1000).round() % 65536 / 100)

    with pytest.warns(DataWarning, match="'valve' wraps from 0 to 655.36"):
        model = faultbank.fit(unsigned(tank_log(3000, 0)), inputs=INPUTS, settings=SMALL)
    assert model.table("sensors")["error"].max() < 0.04


def test_a_drive_that_is_off_or_near_60_hertz_is_no_unsigned_register():
    rng = np.random.default_rng(0)
    assert register_wrap(rng.uniform(55, 60, 500) * (rng.random(500) < 0.7)) is None


def test_an_operating_state_in_words_is_an_input(tmp_path):
    def with_states(rows, seed):
        state = np.repeat(np.random.default_rng(seed).integers(0, 3, rows), 70)[:rows]
        log = tank_log(rows, seed).assign(state=np.array(["Fill", "mix ", "drain"])[state])
        return log.assign(flow=log["flow"] + np.array([0, 1.5, -0.5])[state])

    fitted = faultbank.fit(with_states(3000, 0), inputs=[*INPUTS, "state"], settings=SMALL)
    fitted.save(tmp_path / "model")
    model = faultbank.load(tmp_path / "model")
    assert model.table("sensors")["error"].max() < 0.04
    assert model.diagnose(with_states(1000, 1))["alarm"].mean() <= 0.02
    with pytest.warns(DataWarning, match="'state' is flush, as it never was"):
        verdicts = model.diagnose(with_reading(with_states(300, 1), "state", np.s_[200:], "flush"))
    assert not verdicts["judged"][220:].any()
