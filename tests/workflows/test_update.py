import io
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import DataWarning, InputError
from faultbank.datasets.dataset import Dataset
from faultbank.logs.cells import Cells
from faultbank.training import keeping
from faultbank.workflows.update import Update
from tests.support import INPUTS, ROOT, SMALL, biased, strip_log, tank_log

TINY = {"dataset.runs": 30, "limits.repeats": 1}


def later(rows, seed, start=2000, **changes):
    log = tank_log(rows, seed, **changes)
    return log.assign(time=log["time"] + start)


def overhauled(rows, seed):
    """A new impeller: the flow answers the pump more strongly."""
    log = later(rows, seed)
    return log.assign(flow=log["flow"] + 0.5 + 0.3 * log["pump"])


def leaking(log, start, stop=None):
    return biased(biased(log, "level", -0.7, start, stop), "pressure", -0.7, start, stop)


def share(model, log, verdict):
    return (model.diagnose(log)["fault"][50:] == verdict).mean()


def plan(model, healthy=(), events=None, log=None, labelled=(), **forgetting):
    tables = [[*map(Cells.of, own)] for own in (healthy, labelled, [] if log is None else [log])]
    reviewed = None if events is None else Cells.of(events)
    return Update.plan(model, tables[0], tables[1], reviewed, tables[2], **forgetting)


def rows_by_label(planned):
    names = [*(fault.name for fault in planned.source.subject.faults), "healthy"]
    new = [run for run in planned.source.stretches if run.source > 0]
    return {
        names[label]: np.sort(np.hstack([run.log.time for run in new if run.label == label]))
        for label in {run.label for run in new}
    }


@pytest.fixture(scope="module")
def folder(made_once):
    return made_once(
        "updatable",
        lambda path: faultbank.fit(tank_log(1500, 0), inputs=INPUTS, settings=SMALL).save(path),
    )


@pytest.fixture(scope="module")
def old(folder):
    return faultbank.load(folder)


def test_after_an_overhaul_the_old_behaviour_can_be_a_fault(old):
    with pytest.warns(
        DataWarning, match=r"alarms on [\d.]+% of the rows.*flow.*keep the old model"
    ):
        new = faultbank.update(old, overhauled(1500, 1), forget_all=True)
    assert share(old, overhauled(500, 2), "healthy") < 0.2
    assert share(new, overhauled(500, 2), "healthy") > 0.98
    assert share(new, tank_log(500, 2), "healthy") < 0.2
    assert share(new, biased(overhauled(500, 2), "level", 0.7, 0), "level") > 0.9
    assert [f.low for f in new.monitor.faults] == [f.low for f in old.monitor.faults]
    offsets = new.table("differences").set_index("signal")["offset"]
    assert offsets[["level", "flow"]].tolist() == pytest.approx([0, 0.5], abs=0.07)
    alarms = new.table("update").set_index("figure").loc["false alarms, in the new logs"]
    assert alarms["new"] < 0.02 < 0.5 < alarms["old"]


def test_by_default_both_stay_healthy_and_the_old_model_is_kept(cli, old):
    def summer(rows, seed):
        """The valve opens further than it ever did, and the flow then levels off."""
        log = later(rows, seed, swing=0.5)
        log[["valve", "level", "flow", "pressure"]] += np.array([1, -0.4, 0.8 - 0.5, 0.9]) * 2.5
        return log

    old.save("tank")
    summer(1000, 1).to_csv("summer.csv", index=False)
    ended = cli("update", "tank", "summer.csv", "--out", "tank", "--no-track")
    assert ended.code == 0, ended.err
    assert ended.out.index("How the new healthy rows differ") < ended.out.index(
        "The old and the new"
    )
    new = faultbank.load("tank")
    assert faultbank.load("tank.1").fingerprint == old.fingerprint != new.fingerprint
    assert new.documents["study.toml"] == old.documents["study.toml"]
    assert "What the update changed" in new.documents["report.html"]
    assert share(old, summer(500, 2), "healthy") < 0.5
    for log in (summer(500, 2), tank_log(500, 2)):
        assert share(new, log, "healthy") > 0.98
        assert share(new, biased(log, "level", 0.9, 0), "level") > 0.9
    tested = {own.time[0] for own in old.kept if own.split == "test"}
    assert tested < {own.time[0] for own in new.kept if own.split == "test"}


def test_an_unknown_that_was_named_once_is_named_next_time(cli, folder):
    leaking(later(1200, 1), 300, 1000).to_csv("week.csv", index=False)
    events = pd.read_csv(io.StringIO(cli("diagnose", folder, "week.csv", "--events").out))
    assert events["fault"][events["rows"].idxmax()] == "unknown"
    events.replace("unknown", "leak").to_excel("reviewed.xlsx", index=False)
    flags = "--reviewed", "reviewed.xlsx", "--log", "week.csv", "--out", "new", "--no-track"
    ended = cli("update", folder, *flags)
    assert ended.code == 0, ended.err
    new = faultbank.load("new")
    assert share(new, leaking(later(500, 2), 0), "leak") > 0.9
    assert share(new, later(500, 2), "healthy") > 0.98
    assert share(new, biased(later(500, 2), "flow", 0.8, 0), "flow") > 0.9
    with_a_lull = new.diagnose(leaking(leaking(later(1200, 2), 0, 400), 430, 700))
    assert set(with_a_lull["fault"][50:700]) == {"leak"}
    assert set(with_a_lull["fault"][900:]) == {"healthy"}
    assert plan(new, [later(300, 3)]).source.subject.faults[0].name == "leak"
    with pytest.warns(DataWarning, match="leak was recorded on the plant as it used to be"):
        assert len(plan(new, [later(300, 3)], forget_all=True).source.subject.faults) == 3


def test_the_run_of_an_update_stands_under_that_of_its_model(cli, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{Path('runs.db').absolute()}")
    first = faultbank.fit(tank_log(300, 0), inputs=INPUTS, settings=TINY, track=True)
    second = faultbank.update(first, later(200, 1), track=True)
    client = mlflow.MlflowClient(uri)
    runs = client.search_runs([client.get_experiment_by_name("faultbank").experiment_id])
    by_model = {run.data.params.get("fingerprint"): run for run in runs}
    parent = by_model[second.fingerprint].data.tags["mlflow.parentRunId"]
    assert parent == by_model[first.fingerprint].info.run_id


def test_marks_reach_only_as_far_as_they_are_sure(old):
    log = later(1500, 1, start=0)
    for start, stop in ((100, 250), (1000, 1150), (1220, 1400)):
        log = leaking(log, start, stop)
    log = biased(log, "flow", 0.8, 600, 700)
    events = faultbank.events(old.diagnose(log))
    assert events["fault"].tolist() == ["unknown", "flow", "unknown", "unknown"]
    with pytest.warns(DataWarning, match="the model names flow already"):
        found = rows_by_label(
            plan(old, events=events.assign(fault=["OK", "Flow", "'=leak", "=Leak"]), log=log)
        )
    assert found["healthy"][[0, -1]] == pytest.approx(
        [0, (events["end"][0] + events["start"][1]) / 2], abs=1
    )
    np.testing.assert_array_equal(
        found["=leak"], np.arange(events["start"][2], events["end"][3] + 0.1, 0.5)
    )


def test_a_sensor_that_the_model_failed_to_name_is_learned_beside_its_injected_fault(old):
    log = leaking(later(600, 1), 100, 500)
    events = faultbank.events(old.diagnose(log))
    assert list(plan(old, events=events.assign(fault="level"), log=log).new_rows) == [
        "level:recorded"
    ]
    with pytest.raises(InputError, match="No row is left"):
        plan(old, events=events.assign(fault="flow"), log=biased(later(600, 1), "flow", 0.8, 100))


def test_a_short_fault_in_a_long_log_is_warned_of(old):
    with pytest.warns(DataWarning, match=r"on up to 1\d\d in succession: level"):
        plan(old, [biased(later(6000, 1), "level", 1, 5850)])


def test_events_on_a_grid_mark_their_own_position(grid_model):
    log = strip_log(300, 1)
    log["heat"] += 1.2 * ((log["x"] == 3.5) & (log["time"] >= 60))
    events = faultbank.events(grid_model.diagnose(log))
    planned = plan(grid_model, events=events.assign(fault="hot spot"), log=log)
    cells = np.vstack(
        [run.labels.fault[:, :, 0] for run in planned.source.stretches if run.label == 0]
    )
    assert (cells == 0).mean(axis=0) == pytest.approx([0, 0, 0, 1, 0, 0, 0], abs=0.05)


def test_forgetting_goes_by_time(old):
    planned = plan(old, [later(400, 1, start=500)], forget_before=600)
    times = [run.log.time for run in planned.source.stretches]
    assert (min(map(min, times)), sum(map(len, times))) == (600, 300 + 200)
    assert {run.split for run in planned.source.stretches} == {"train", "calibration", "test"}


@pytest.mark.parametrize("name", ["treated-model", "logged-model"])
def test_later_logs_are_treated_as_the_first_were(name):
    model = faultbank.load(ROOT / "tests/format2" / name)
    log = pd.read_parquet(ROOT / f"tests/format2/{name}-log.parquet")
    source, verdicts = plan(model, [log]).source, model.diagnose(log)
    running = (verdicts["note"] != "off").sum()
    assert sum(len(run.log) for run in source.stretches) == running + sum(
        len(own.time) for own in model.kept
    )
    assert [fault.name for fault in source.subject.faults] == model.faults


def test_the_kept_sample_is_bounded_and_has_the_latest_of_each_split(cli, monkeypatch):
    tank_log(60_000, 0).to_parquet("long.parquet")
    Path("long.toml").write_text('[logs]\nhealthy = ["long.parquet"]\ninputs = ["pump", "valve"]')
    assert cli("generate", "long.toml", "--runs", 20, "--out", "data").code == 0
    monkeypatch.setattr(keeping, "_MOST_ROWS", 15_000)
    kept = keeping.stretches_to_keep(Dataset.open("data"))
    assert 14_000 < sum(len(own.time) for own in kept) <= 15_000
    assert {own.split for own in kept} == {"train", "calibration", "test"}
    assert kept[-1].time[-1] == 29_999.5
    assert kept[0].time[0] < 15_000


def test_a_model_without_data_names_the_cure(cli, old):
    tank_log(300, 0).to_csv("h.csv", index=False)
    tiny = (f"--set={key}={value}" for key, value in TINY.items())
    assert (
        cli(
            "fit", "h.csv", "--inputs=pump,valve", "--out=m", "--keep-no-data", "--no-track", *tiny
        ).code
        == 0
    )
    assert faultbank.load("m").kept == ()
    ended = cli("update", "m", "h.csv", "--out", "n")
    assert ended.code == 2
    assert "--keep-no-data. Make a new one with `faultbank fit`" in ended.err
    assert not plan(faultbank.load("m"), [later(300, 1)], forget_all=True).source.study.keep_data
    for path, words in (("format1/model", "format 1"), ("format2/model", "simulator")):
        with pytest.raises(InputError, match=f"{words}.*faultbank fit"):
            faultbank.update(ROOT / "tests" / path, later(300, 1))
    with pytest.raises(InputError, match=r"lost its study\.toml"):
        faultbank.update(replace(old, documents={}), later(300, 1))


EVENT = pd.DataFrame({"start": [2010.0], "end": [2050.0], "fault": "leak"})


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "nothing to learn"),
        ({"reviewed": EVENT}, "go together"),
        (
            {"reviewed": EVENT.assign(fault="unknown"), "log": later(300, 1)},
            "No event of reviewed is marked",
        ),
        ({"reviewed": EVENT, "log": tank_log(300, 1)}, "has no row in this event"),
        ({"reviewed": EVENT.drop(columns="end"), "log": later(300, 1)}, "no column 'end'"),
        ({"frames": later(300, 1).drop(columns="flow")}, "no column 'flow'"),
        ({"frames": later(900, 1)[::3]}, "a row every 1.5"),
        ({"frames": later(300, 1).assign(fault="leak")}, "is given as healthy"),
        ({"frames": later(50, 1), "forget_all": True}, "would know 50 healthy rows"),
        ({"frames": later(300, 1), "forget_before": 1e6}, "All of healthy frame 1 lies before"),
        ({"forget_before": "2024-03-01"}, "takes a number"),
        ({"forget_before": 5, "forget_all": True}, "either"),
    ],
)
def test_what_cannot_work_is_refused(old, arguments, words):
    with pytest.raises(InputError, match=words):
        faultbank.update(old, **arguments)
