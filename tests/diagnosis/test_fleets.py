import io
import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import faultbank
from faultbank import DataWarning, InputError
from faultbank.diagnosis import turns
from faultbank.diagnosis.assets import GAIN, OFFSET
from faultbank.identify.dead_time import DeadTimes
from tests.fleets import WEAK, fleet_log, make_of, with_bias
from tests.support import INPUTS, OUTPUTS, QUICK, SMALL, SMALL_FLAGS, assert_same_verdicts, tank_log


def of(verdicts, tank, since=0):
    return verdicts[(verdicts["asset"] == tank) & (verdicts["time"] >= since)]


def test_the_planted_offsets_gains_and_noise_are_found(fleet):
    assets, scale = fleet.fleet.assets, fleet.fleet.predictor.scaling.scale[2:]
    offsets, gains, _ = map(
        np.array, zip(*(make_of(int(n[1:])) for n in assets.names), strict=True)
    )
    found = assets.mean[:-1, :, OFFSET] * scale
    np.testing.assert_allclose(found - found.mean(axis=0), offsets - offsets.mean(axis=0), atol=0.1)
    found = assets.mean[:-1, :, GAIN]
    np.testing.assert_allclose(found / found.mean(axis=0), gains / gains.mean(axis=0), atol=0.06)
    noisiest = assets.noise[:-1, 0].argmax()
    assert assets.names[noisiest] == "T2"
    assert (
        2 < assets.noise[noisiest, 0] < np.hypot(0.08, 0.03) / 0.03
    )  # all share the model's error


def test_only_the_faulty_asset_alarms_and_its_rows_keep_their_order(fleet, faulty_fleet_log):
    shuffled = faulty_fleet_log.sample(frac=1, random_state=0)
    verdicts = fleet.diagnose(shuffled, expected=True)
    assert verdicts.index.equals(shuffled.index)
    assert verdicts["asset"].tolist() == shuffled["tank"].tolist()
    assert_same_verdicts(verdicts.sort_index(), fleet.diagnose(faulty_fleet_log, expected=True))
    faulty = of(verdicts, "T3", 55)
    assert (faulty["fault"] == "level").all()
    assert faulty["size"].median() == pytest.approx(0.8, abs=0.05)
    assert (shuffled["level"] - faulty["expected.level"]).median() == pytest.approx(0.8, abs=0.05)
    assert not verdicts.query("asset != 'T3'")["alarm"].any()


def test_a_size_is_judged_in_its_asset_s_own_spread(fleet):
    log = fleet_log(200, 1)
    for tank in (f"T{WEAK}", "T1"):
        log = with_bias(log, tank, "flow", 0.2, 20)
    verdicts = fleet.diagnose(log)
    weak = of(verdicts, f"T{WEAK}", 40)
    assert (weak["fault"] == "flow").mean() > 0.9
    assert weak["size"].median() == pytest.approx(0.2, abs=0.03)
    assert of(verdicts, "T1", 40)["alarm"].mean() < 0.1


def test_what_all_assets_do_is_no_fault_but_one_s_departure_from_it_is(fleet):
    heat_wave = 2.0 * (np.arange(200) >= 60)
    log = with_bias(fleet_log(200, 1, weather=heat_wave), "T4", "pressure", -1.0, 60)
    verdicts = fleet.diagnose(log)
    assert verdicts.query("asset != 'T4'")["alarm"].mean() < 0.01
    assert (of(verdicts, "T4", 70)["fault"] == "pressure").mean() > 0.95


def test_an_asset_without_its_peers_gets_wider_limits(fleet):
    with pytest.warns(DataWarning, match="too few of the fleet's assets"):
        verdicts = fleet.diagnose(with_bias(fleet_log(700, 2, [1]), "T1", "level", 0.8, 300))
    assert verdicts.query("time < 300")["alarm"].mean() < 0.02
    assert (of(verdicts, "T1", 310)["fault"] == "level").all()


def awkward(log):
    """With gaps, a slower logger, rounding, and sensors that are missing or frozen."""
    tank, time = log["tank"], log["time"]
    log = log.assign(
        flow=log["flow"].mask((tank == "T0") & time.between(10, 30)),
        pump=log["pump"].mask((tank == "T1") & time.between(20, 26)),
        level=log["level"].mask((tank == "T2") & (time > 15), 5.0),
        pressure=log["pressure"].mask(
            tank.isin(["T6", "T7"]) & (time > 8), log["pressure"].round(1)
        ),
    )
    left_out = (tank == "T8") & time.between(12, 22) | (tank == "T9") & (time > 30) & (time % 1 > 0)
    return log[~left_out & ~((tank == "T10") & (time < 20))].query("time < 60")


@pytest.mark.parametrize("rows", [17, 100])
def test_assets_that_step_together_get_the_verdicts_of_the_whole_log(fleet, faulty_fleet_log, rows):
    log, parts, state = awkward(faulty_fleet_log), [], None
    for start in range(0, len(log), rows):
        stream = fleet.stream(state=state, per_fault=True, expected=True)
        parts.append(stream.update(log[start : start + rows]))
        state = stream.state
    assert_same_verdicts(pd.concat(parts), fleet.diagnose(log, per_fault=True, expected=True))


def test_dead_times_keep_the_assets_of_a_stack_apart():
    delays, inputs = DeadTimes((1, 0), (3, 5)), np.random.default_rng(0).normal(size=(9, 4, 2))
    together = delays(inputs.reshape(-1, 2), np.tile(delays.start(), (4, 1))).reshape(9, 4, -1)
    for asset in range(4):
        np.testing.assert_array_equal(together[:, asset], delays(inputs[:, asset], delays.start()))


def test_a_new_asset_is_watched_widely_until_an_update_narrows_its_limits(fleet, faulty_fleet_log):
    log = pd.concat([faulty_fleet_log, fleet_log(200, 1, [20, 21])], ignore_index=True)
    log = with_bias(with_bias(log, "T20", "flow", 0.6, 50), "T21", "flow", 12, 50)
    with pytest.warns(DataWarning, match="does not know the asset T20, T21"):
        before = fleet.diagnose(log)
    assert not before.query("time < 50")["alarm"].any()
    assert of(before, "T21", 55)["alarm"].all()
    assert of(before, "T20", 55)["alarm"].mean() < 0.1

    updated = faultbank.update(fleet, fleet_log(48, 3, [20]))
    after = updated.diagnose(log)
    assert not after.query("time < 50")["alarm"].any()
    assert (of(after, "T20", 55)["fault"] == "flow").all()
    assert_same_verdicts(after.query("asset != 'T20'"), before.query("asset != 'T20'"), 0)
    assert updated.table("assets").set_index("asset").loc["T20", "rows"] == 47  # all but its first

    (stream := fleet.stream()).update(log.query("time < 40"))
    rest = updated.stream(state=stream.state).update(log.query("time >= 40"))
    assert_same_verdicts(of(rest, "T3"), of(before, "T3", 40))
    assert not of(rest, "T20").query("time < 50")["alarm"].any()


def test_a_fault_that_was_marked_on_one_asset_is_named_on_another():
    def leaking(seed, tank):
        log = fleet_log(400, seed, range(5))
        return with_bias(with_bias(log, tank, "level", -0.8, 60), tank, "flow", -0.7, 60)

    model = faultbank.fit(fleet_log(500, 0, range(5)), asset="tank", inputs=INPUTS, settings=QUICK)
    events = faultbank.events(model.diagnose(log := leaking(1, "T1")))
    assert events["asset"].tolist() == ["T1"]
    taught = faultbank.update(model, reviewed=events.assign(fault="leak"), log=log)
    verdicts = taught.diagnose(log := leaking(2, "T4"))
    assert (of(verdicts, "T4", 80)["fault"] == "leak").mean() > 0.9
    assert verdicts.query("asset != 'T4'")["alarm"].mean() < 0.02
    stream, first = taught.stream(), log.query("50 < time < 70")
    singly = pd.concat(stream.update(rows) for _, rows in first.groupby("time"))
    assert_same_verdicts(singly, taught.diagnose(first))


def test_the_ranking_puts_what_goes_on_first_and_keeps_the_asset_that_was_always_poor(fleet):
    table = fleet.table("assets")
    assert table.query("unlike == 1")[["asset", "signal"]].values.tolist() == [[f"T{WEAK}", "flow"]]
    log = with_bias(with_bias(fleet_log(400, 1), "T3", "level", 0.5, 100), "T8", "flow", 0.8, 10)
    log = with_bias(log, "T8", "flow", -0.8, 25)
    log["flow"] -= (log["tank"] == "T7") * np.maximum(log["time"] - 40, 0) / 160
    ranking = faultbank.ranking(fleet.diagnose(log), fleet)
    assert ranking["asset"].tolist()[:4] == ["T7", "T3", f"T{WEAK}", "T8"]
    assert len(ranking) == 12
    assert ranking["urgency"].is_monotonic_decreasing
    growing, steady, weak, past, quiet = ranking["reason"][:5]
    assert all(words in growing for words in ("flow reads 0.9", "too low, and falling", "will be"))
    assert re.match(r"level reads 0.(49|5|51) too high, since 100", steady)
    assert "flow" in weak
    assert "healthy logs" in weak
    assert "it alarmed in" in past
    assert quiet == "no alarm"
    assert ranking["high_at"].notna().tolist()[:2] == [True, False]
    with pytest.raises(InputError, match="no column 'score'"):
        faultbank.ranking(fleet.diagnose(log[:120]).drop(columns="score"), fleet)


@pytest.mark.parametrize("order", ["in turns", "a moment apart", "one after another"])
@pytest.mark.parametrize("column", ["tank", "asset"])
def test_several_assets_are_not_taken_for_one_plant(model, order, column):
    log = fleet_log(150, 1, range(2)).rename(columns={"tank": column})
    if order == "a moment apart":
        log["time"] += 0.25 * (log[column] == "T1")
    elif order == "one after another":
        log = log.sort_values(column, kind="stable")
    for use in (model.diagnose, lambda own: faultbank.fit(own, inputs=INPUTS, outputs=OUTPUTS)):
        with pytest.raises(InputError, match=f"--asset '{column}'"):
            use(log)


def test_a_stream_notices_a_second_asset_and_a_batch_s_name_is_none(model):
    stream, log = model.stream(), fleet_log(5, 1, range(2)).rename(columns={"tank": "machine_id"})
    stream.update(log[:1])
    with pytest.raises(InputError, match="--asset 'machine_id'"):
        stream.update(log[1:2])
    log = tank_log(300, 1)
    labelled = log.assign(batch=[f"B{k // 20 % 4}" for k in log.index], id=log.index, asset="A")
    assert_same_verdicts(model.diagnose(labelled), model.diagnose(log))


def test_counters_conditions_and_grids_are_kept_for_each_asset():
    def exported(log):
        total = (log["flow"] / 2).groupby(log["tank"]).cumsum()
        running = ~((log["tank"] == "T1") & log["time"].between(20, 30))
        return log.assign(flow=total, on=running * 1, tank=log["tank"].str[1:].astype(int))

    treatment = {"counters": ["flow"], "only_when": "on > 0", "outputs": OUTPUTS}
    model = faultbank.fit(
        exported(fleet_log(400, 0, range(4))),
        asset="tank",
        inputs=INPUTS,
        settings=SMALL,
        **treatment,
    )
    log = exported(with_bias(fleet_log(160, 1, range(4)), "T3", "flow", 0.8, 40))
    verdicts = model.diagnose(log)
    assert (of(verdicts, 3, 50)["fault"] == "flow").all()
    assert set(verdicts.query("note == 'off'")["asset"]) == {1}
    layout = replace(model.layout, treatment=replace(model.layout.treatment, every=0.5))
    for own in (model, replace(model, layout=layout)):
        stream = own.stream()
        parts = pd.concat(
            stream.update(log[start : start + 36]) for start in range(0, len(log), 36)
        )
        assert_same_verdicts(parts, verdicts)


def test_a_fleet_of_files_from_fit_to_report(cli):
    for folder, log in (
        ("healthy", fleet_log(400, 0, range(5))),
        ("later", with_bias(fleet_log(150, 1, range(6)), "T3", "level", 0.8, 30)),
    ):
        Path(folder).mkdir()
        log["time"] = pd.Timestamp("2025-01-01") + pd.to_timedelta(2 * log["time"], "h")
        log.loc[log["time"] == log["time"][100], "flow"] = np.nan
        for tank, own in log.groupby("tank"):
            own.drop(columns="tank").to_csv(f"{folder}/{tank}.csv", index=False)
        Path(folder, "T9.csv").write_text("time,pump\n2025-01-01,1\n")
    roles = "--inputs", "pump,valve", "--outputs", "level,flow,pressure"
    ended = cli(
        "fit", "healthy", "--asset-per-file", *roles, "--out", "model", "--no-track", *SMALL_FLAGS
    )
    assert ended.code == 0, ended.err
    assert "healthy/T9.csv has no column 'valve'" in ended.err
    assert ended.err.count("missing values") == 1
    assert "Likewise for 4 more" in ended.err
    assert "events a month" in ended.out

    slow = pd.read_csv("later/T0.csv")[::5]
    slow.to_csv("later/T0.csv", index=False)
    ended = cli("diagnose", "model", "later", "--ranking", "--report", "fleet.html")
    assert "later/T9.csv has no column" in ended.err
    assert "No verdicts for T0" in ended.err
    ranking = pd.read_csv(io.StringIO(ended.out))
    assert ranking["asset"].tolist()[:2] == ["T3", "T0"]
    assert "1 of 6 assets is in alarm" in Path("fleet.html").read_text()

    assert cli("update", "model", "later/T5.csv", "--out", "more").code == 0
    assert "T5" in faultbank.load("more").table("assets")["asset"].tolist()
    assert "7, with 1 to 150 rows each" in cli("inspect", "later", "--asset-per-file").out
    prepared = pd.read_csv(
        io.StringIO(cli("prepare", "later/T1.csv", "later/T2.csv", "--asset-per-file").out)
    )
    assert prepared["asset"].value_counts().to_dict() == {"T1": 150, "T2": 150}


def test_dask_gives_the_same_from_partitioned_parquet(cli, monkeypatch):
    monkeypatch.setattr(turns, "_ROWS_OF_A_TASK", 300)
    fleet_log(300, 0, range(4)).to_parquet("healthy", partition_cols=["tank"])
    later = with_bias(fleet_log(150, 1, range(4)), "T3", "level", 0.8, 30)
    later.to_parquet("later", partition_cols=["tank"])
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, processes=False, **options) as cluster:
        spread = "--scheduler", cluster.scheduler_address
        fit = "fit", "healthy", "--asset", "tank", "--inputs", "pump,valve", "--no-track"
        assert cli(*fit, *SMALL_FLAGS, "--out", "model", *spread).code == 0
        verdicts = pd.read_csv(io.StringIO(cli("diagnose", "model", "later", *spread).out))
    model = faultbank.fit(fleet_log(300, 0, range(4)), asset="tank", inputs=INPUTS, settings=SMALL)
    assert_same_verdicts(verdicts, model.diagnose(later.sort_values("tank", kind="stable")))


def test_rows_of_tags_may_name_their_asset(fleet, faulty_fleet_log):
    log = faulty_fleet_log.query("time < 20")
    verdicts = fleet.diagnose(log.melt(["time", "tank"], var_name="tag"))
    order = ["asset", "time"]
    assert_same_verdicts(verdicts.sort_values(order), fleet.diagnose(log).sort_values(order))


def test_inputs_are_proposed_and_their_lack_is_warned_of(cli):
    log = tank_log(1000, 0).set_axis(["time", *"abcde"], axis=1)
    log.assign(
        ambient=np.sin(log["time"] / 50) + np.random.default_rng(0).normal(0, 0.1, 1000)
    ).to_csv("a.csv", index=False)
    assert "Try --inputs a,b,ambient." in cli("inspect", "a.csv").out
    with warnings.catch_warnings(record=True, action="always") as caught:
        faultbank.fit(log, settings=SMALL)
    assert any(
        "outage, goes unseen. These look like inputs: a, b." in str(w.message) for w in caught
    )
