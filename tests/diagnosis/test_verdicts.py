from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import DataWarning, InputError
from faultbank.diagnosis.events import EventList
from faultbank.diagnosis.sentences import fault_size
from faultbank.faults.catalogue import Fault
from tests.support import OUTPUTS, assert_same_verdicts, biased, tank_log

ESTIMATORS = ["mlp", "glr", "threshold"]
COLUMNS = (
    "time alarm score fault probability size size_low size_high slope onset signals outside missing"
    " judged note"
)


@pytest.fixture(scope="module")
def healthy():
    return tank_log(600, 2)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_bias_is_named_sized_and_dated(model, faulty_log, estimator):
    verdicts = model.diagnose(faulty_log, estimator)
    late = verdicts[230:]
    assert list(verdicts) == COLUMNS.split()
    assert not verdicts["alarm"][:200].any()
    assert (late["fault"] == "flow").all()
    assert late["size"].median() == pytest.approx(0.8, rel=0.05)
    assert late["onset"].iloc[-1] == pytest.approx(100, abs=2)
    assert (late["size_low"] < late["size"]).all()
    assert (verdicts["alarm"] == (verdicts["score"] >= 1)).all()
    assert verdicts["probability"].between(0, 1).equals(verdicts["judged"] == 1)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_sensors_far_better_than_low_hardly_ever_alarm(model, estimator):
    assert model.diagnose(tank_log(20_000, 3), estimator)["alarm"].mean() <= 0.01


@pytest.mark.parametrize("estimator", ["mlp", "glr"])
def test_a_ramps_slope_is_per_unit_of_time(model, healthy, estimator):
    ramp = healthy.assign(level=healthy["level"] - 0.006 * (healthy["time"] - 50).clip(lower=0))
    assert model.diagnose(ramp, estimator)["slope"][450:].median() == pytest.approx(-0.006, rel=0.2)


@pytest.mark.parametrize("estimator", ["glr", "threshold"])
def test_the_baselines_name_and_size_two_sensors_at_once(model, healthy, estimator):
    sizes = {"level": -0.9, "pressure": 0.5}
    log = biased(biased(healthy, "level", sizes["level"], 200), "pressure", sizes["pressure"], 300)
    verdicts = model.diagnose(log, estimator)
    assert (verdicts["fault"][240:300] == "level").all()
    names = verdicts["fault"][380:].str.split("+")
    assert (names.map(set) == set(sizes)).mean() > 0.95
    assert (verdicts["size"][380:] / names.str[0].map(sizes)).median() == pytest.approx(1, abs=0.1)


def test_per_fault_columns_are_there_without_an_alarm(model, healthy):
    verdicts = model.diagnose(healthy, per_fault=True)[10:]
    assert np.isfinite(verdicts[[f"{k}.{n}" for n in OUTPUTS for k in ("p", "size")]]).all(
        axis=None
    )


def test_what_was_never_taught_is_unknown_and_its_signal_is_named(model, healthy):
    humming = biased(healthy, "pressure", 2 * np.sin(1.3 * np.arange(600)), 200)
    late = model.diagnose(humming)[260:]
    assert (late["fault"] == "unknown").mean() > 0.9
    assert late["signals"].str.startswith("pressure").mean() > 0.9


def test_a_new_operating_point_is_flagged_and_blames_no_sensor(model, healthy):
    verdicts = model.diagnose(biased(healthy, "pump", 4.0, 300))
    assert not verdicts["outside"][:300].any()
    assert verdicts["outside"][300:].all()
    assert not verdicts["fault"][310:].isin(OUTPUTS).any()


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("column", ["level", "pump"])
def test_a_gap_alarms_only_as_a_dead_sensor(model, healthy, column, estimator):
    gapped = healthy.assign(**{column: healthy[column].mask(healthy.index.isin(range(200, 300)))})
    with pytest.warns(DataWarning) as caught:
        verdicts = model.diagnose(gapped, estimator)
    assert f"'{column}' is dead" in str(caught[0].message)
    assert f"{column} (100)" in str(caught[1].message)
    alarms = verdicts[verdicts["alarm"] == 1]
    assert set(range(229, 300)) <= set(alarms.index) <= set(range(229, 312))
    assert set(zip(alarms["fault"], alarms["signals"], strict=True)) == {("unknown", column)}
    assert (verdicts["missing"] == column).sum() == 100


def test_the_others_are_diagnosed_while_a_sensor_is_missing(model, faulty_log):
    assert (model.diagnose(faulty_log.assign(level=np.nan))["fault"][230:] == "flow").all()


def test_new_inputs_widen_the_limits_and_never_switch_them_off(model):
    log = tank_log(600, 2, swing=3.0)
    verdicts = model.diagnose(biased(log, "flow", 2.0, 300))
    outside = verdicts["outside"] == 1
    assert outside.mean() > 0.5
    assert not verdicts["alarm"][:300].any()
    assert (verdicts["fault"][330:][outside] == "flow").all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_frozen_sensor_alarms_while_the_plant_rests(model, estimator):
    resting = tank_log(400, 2, swing=0.0)
    frozen = resting.assign(flow=resting["flow"].mask(resting.index > 200).ffill())
    verdicts = model.diagnose(frozen, estimator)
    assert not verdicts["alarm"][:200].any()
    assert (verdicts.loc[225:, ["fault", "signals"]] == ["unknown", "flow"]).all(axis=None)


@pytest.mark.parametrize(("rows", "most"), [(1, 10), (200, 30)])
def test_an_alarm_ends_soon_after_a_grossly_wrong_reading(model, healthy, rows, most):
    verdicts = model.diagnose(biased(healthy, "level", 80.0, 300 - rows, 300))
    assert verdicts["alarm"][300:].sum() <= most


def test_the_sensor_table_holds_on_fresh_logs(model):
    table, log = model.table("sensors"), tank_log(800, 7)
    assert list(table) == ["signal", "error", "smallest_step", "smallest_standing", "limited_by"]
    np.testing.assert_allclose(table["error"], 0.03, rtol=0.15)  # the sensors' noise
    for signal, _, step, standing, _ in table.itertuples(index=False):
        for size, start in ((step, 200), (standing, 0)):
            large, small = (
                (model.diagnose(biased(log, signal, factor * size, start))["fault"][230:] == signal)
                for factor in (1.3, 0.5)
            )
            assert large.mean() > 0.8 > small.mean()


def test_a_gap_in_time_restarts_the_filters_quietly(model, healthy):
    with pytest.warns(DataWarning, match="gaps"):
        assert not model.diagnose(healthy.drop(range(200, 263)))["alarm"].any()


def test_columns_and_rows_may_come_in_any_order(model, faulty_log):
    shuffled = faulty_log.sample(frac=1, random_state=0).iloc[:, ::-1].assign(note="text")
    verdicts = model.diagnose(shuffled.rename(columns={"flow": " FLOW "}))
    assert_same_verdicts(verdicts, model.diagnose(faulty_log).loc[shuffled.index])


def test_a_repeated_row_repeats_its_verdict(model, faulty_log):
    rows = [*range(250), 249, *range(250, 400)]
    assert_same_verdicts(
        model.diagnose(faulty_log.iloc[rows]), model.diagnose(faulty_log).iloc[rows]
    )


def test_dates_come_back_as_dates(model, faulty_log):
    dates = pd.Timestamp("2024-05-01") + pd.to_timedelta(faulty_log["time"], unit="s")
    verdicts = model.diagnose(faulty_log.assign(time=dates))
    assert abs(verdicts["onset"].iloc[-1] - dates[200]) <= pd.Timedelta("2s")


@pytest.mark.parametrize("factor", [0.5, 1.5, 10])
def test_another_sampling_rate_is_refused(model, healthy, factor):
    with pytest.raises(InputError, match="Resample"):
        model.diagnose(healthy.assign(time=healthy["time"] * factor))


@pytest.mark.parametrize("factor", [1e-5, 1e5])
def test_other_units_are_named(model, healthy, factor):
    with pytest.warns(DataWarning, match="'pressure' lies far.*other units"):
        model.diagnose(healthy.assign(pressure=healthy["pressure"] * factor))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_wild_values_leave_every_verdict_finite(model, healthy, estimator):
    wild = healthy.copy()
    wild.loc[100, "flow"], wild.loc[150, "pump"], wild.loc[200, "level"] = 1e29, -1e20, np.inf
    verdicts = model.diagnose(wild, estimator)
    assert np.isfinite(verdicts["score"]).all()
    assert np.isfinite(verdicts["probability"]).equals(verdicts["judged"] == 1)
    assert not np.isinf(verdicts.select_dtypes("number")).any(axis=None)


@pytest.mark.parametrize(
    ("rows", "growth", "trend"),
    [(400, 0, "steady"), (400, 0.002, "growing"), (400, -0.002, "shrinking"), (50, 0, "")],
)
def test_a_mean_that_settles_is_not_a_growing_fault(rows, growth, trend):
    time = np.arange(rows)
    size = (1 + growth * time) * (1 - np.exp(-time / 20))
    sizes = {"size": size, "size_low": size - 0.1, "size_high": size + 0.1, "slope": np.nan}
    verdict = {"alarm": 1, "fault": "leak", "signals": "level", "onset": 0}
    events = faultbank.events(pd.DataFrame({"time": time, **verdict, **sizes}))
    assert list(events["trend"]) == [trend]


@pytest.mark.parametrize(
    ("corners", "slope", "doubt", "trend"),
    [
        ((1, 1.2, 1.4), 0.001, 0.5, "growing"),
        ((-1.4, -1.2, -1), 0.001, 0.5, "shrinking"),
        ((1, 1, 1), 0.001, 0.5, "steady"),
        ((1, 2, 2), 0.0001, 0.1, "steady"),
    ],
)
def test_an_ongoing_size_moves_only_if_its_slope_agrees(corners, slope, doubt, trend):
    time = np.arange(400)
    size = np.interp(time, (0, 200, 400), corners)
    sizes = {"size": size, "size_low": size - doubt, "size_high": size + doubt, "slope": slope}
    verdict = {"alarm": 1, "fault": "flow", "signals": "flow", "onset": 0}
    events = faultbank.events(pd.DataFrame({"time": time, **verdict, **sizes}))
    assert list(events["trend"]) == [trend]


def test_an_event_names_the_signals_of_most_of_its_rows_and_not_of_its_tail():
    sizes = dict.fromkeys(["size", "size_low", "size_high", "slope"], np.nan)
    verdict = {"alarm": 1, "fault": "unknown", "signals": ["flow"] * 200 + ["level"] * 100}
    events = faultbank.events(pd.DataFrame({"time": range(300), "onset": 0, **verdict, **sizes}))
    assert list(events["signals"]) == ["flow"]


def test_recordings_with_the_same_times_keep_their_own_events(model, healthy, faulty_log):
    quiet, faulty = model.diagnose(healthy), model.diagnose(faulty_log)
    both = pd.concat([quiet.assign(log="quiet.csv"), faulty.assign(log="faulty.csv")])
    expected = faultbank.events(faulty).assign(log="faulty.csv")
    pd.testing.assert_frame_equal(faultbank.events(both), expected)


def test_a_pair_is_forecast_though_its_first_name_holds_a_plus():
    faults = [Fault("a", "bias", 1, 5), Fault("a+b", "bias", 1, 20)]
    size, found = np.arange(100) / 10, EventList(faults)
    sizes = {"size": size, "size_low": size - 0.1, "size_high": size + 0.1, "slope": 0.1}
    verdict = {"alarm": 1, "fault": "a+b+c", "signals": "a+b", "onset": 0}
    found.add(pd.DataFrame({"time": range(100), **verdict, **sizes}), np.arange(100.0))
    assert list(found.table()["high_at"]) == [200]


def test_a_large_gain_is_written_without_an_exponent():
    model = SimpleNamespace(monitor=SimpleNamespace(faults=[Fault("flow", "gain", 0.1, 2)]))
    assert [fault_size(model, "flow", size, 2) for size in (0.052, 1.5)] == ["5.2%", "150%"]


def test_events(model, healthy):
    log = biased(
        biased(healthy, "flow", 0.8, 100, 200), "level", -0.006 * np.arange(-350, 250), 350
    )
    first, second = faultbank.events(model.diagnose(log)).itertuples()
    assert (first.fault, first.trend, first.ongoing) == ("flow", "steady", 0)
    assert 50 <= first.start <= 52
    assert 100 <= first.end <= 115
    assert first.size == pytest.approx(0.8, rel=0.1)
    assert (second.fault, second.trend, second.ongoing, second.end) == (
        "level",
        "growing",
        1,
        299.5,
    )
    assert faultbank.events(model.diagnose(healthy)).empty


def test_a_fault_on_a_grid_is_placed_and_sized(grid_model, faulty_grid_log):
    verdicts = grid_model.diagnose(faulty_grid_log)
    late = verdicts.query("time >= 70")
    assert (verdicts["position"] == faulty_grid_log["x"]).all()
    assert not verdicts.query("time < 60")["alarm"].any()
    assert ((late["fault"] == "heat") == (late["position"] == 3.5)).all()
    assert late["size"].median() == pytest.approx(1.2, rel=0.1)


def test_a_ragged_grid_is_refused(grid_model, faulty_grid_log):
    with pytest.raises(InputError, match=r"ragged\. Time 1\.0 has no row for position 3\.5"):
        grid_model.diagnose(faulty_grid_log.drop(10))


def test_brief_gaps_in_an_input_do_not_blind_the_monitor(model, faulty_log):
    patchy = faulty_log.assign(pump=faulty_log["pump"].mask(faulty_log.index % 5 == 2))
    assert (model.diagnose(patchy)["fault"][240:] == "flow").all()


def test_rows_that_cannot_be_judged_are_counted(model, healthy):
    with pytest.warns(DataWarning) as caught:
        model.diagnose(healthy.assign(pump=np.nan))
    assert "600 of 600 verdicts rest on no residual" in str(caught[-1].message)


def test_verdicts_keep_the_frames_index(model, healthy):
    assert model.diagnose(healthy[400:]).index.equals(healthy.index[400:])
