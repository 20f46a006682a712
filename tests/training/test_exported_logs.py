"""From an export as it comes to verdicts, with every treatment in one model."""

import io
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank import InputError
from faultbank.datasets.log_source import LogSource
from faultbank.logs.cells import Cells
from faultbank.logs.formats import detect
from faultbank.studies.study_file import build_study
from tests.support import INPUTS, THOROUGH, assert_same_verdicts, biased, tank_log

pytestmark = pytest.mark.filterwarnings("ignore::faultbank.DataWarning")
TREATED = {"inputs": INPUTS, "every": "10min", "only_when": "running == on"}


def plant(rows, seed):
    """A row each ten minutes. It stands still for a part of every 500 rows."""
    log = tank_log(rows, seed).assign(time=pd.date_range("2024-02-05", periods=rows, freq="10min"))
    log["level"] += 2 * np.sin(2 * np.pi * np.arange(rows) / 144)
    log["heading"] = 30 * (log.pop("pressure") - 20) % 360
    running = np.arange(rows) % 500 < 440
    log.loc[~running, ["level", "flow"]] = 0.0
    return log.assign(running=np.where(running, "ON", "OFF"))


def export(log, seed=0):
    """A row for each tag that changes, a little before its time. The flow is a resetting total."""
    total = (600 * log["flow"]).cumsum().round(3)
    total -= total[len(log) // 2] * (log.index >= len(log) // 2)
    wide = log.drop(columns="flow").assign(total=total).set_index("time")
    changes = wide.astype(str).where(wide != wide.shift()).stack().dropna()
    rows = changes.rename_axis(["Stamp", "Tag"]).rename("Value").reset_index()
    early = np.random.default_rng(seed).integers(0, 60, len(rows)) * (rows["Tag"] != "total")
    rows["Stamp"] -= pd.to_timedelta(early, "s")
    rows["Unit"] = rows["Tag"].map({"level": "m", "total": "l"})
    return rows.sort_values("Stamp", kind="stable", ignore_index=True)


@pytest.fixture(scope="module")
def folder(made_once):
    def make(path):
        faultbank.fit(export(plant(4000, 0)), **TREATED, settings=THOROUGH).save(path)

    return made_once("exported", make)


@pytest.fixture(scope="module")
def treated(folder):
    return faultbank.load(folder)


def test_counters_angles_and_the_time_of_day_are_recognised(treated):
    treatment = treated.layout.treatment
    assert (treatment.counters, list(treatment.angles)) == (("total",), ["heading"])
    assert treatment.cycles == ("time of day",)
    assert sorted(treated.faults) == ["heading", "level", "total"]


def test_rows_where_the_plant_is_off_count_in_no_spread(treated):
    log = plant(4000, 0)
    low = {fault.name: fault.low for fault in treated.monitor.faults}
    assert low["level"] == pytest.approx(log["level"][log["running"] == "ON"].std() / 2, rel=0.01)


@pytest.mark.parametrize(
    ("signal", "fault", "size"),
    [("level", "level", 2), ("flow", "total", -1), ("heading", "heading", 25)],
)
def test_a_fault_is_named_and_sized_while_the_plant_runs(treated, signal, fault, size):
    log = biased(plant(1400, 1), signal, size, 700)
    log["flow"] = log["flow"].clip(0)
    verdicts = treated.diagnose(export(log.assign(heading=log["heading"] % 360), 1))
    assert verdicts["time"].tolist() == log["time"].tolist()
    on = log["running"] == "ON"
    assert (verdicts["note"] == "off").equals(~on)
    assert not verdicts["judged"][~on].any()
    assert verdicts["judged"][on].mean() > 0.85
    assert verdicts["score"][~on & (verdicts["alarm"] == 0)].isna().all()
    assert verdicts["alarm"][~on].equals(verdicts["alarm"].shift(fill_value=0)[~on])
    assert verdicts["alarm"][:700].mean() < 0.02
    late = verdicts[on & (log.index > 760)]
    assert (late["fault"] == fault).mean() > 0.9
    assert late["size"].median() == pytest.approx(size, rel=0.15)


def test_pieces_of_an_export_give_the_verdicts_of_the_whole(treated):
    rows = export(biased(plant(600, 1), "level", 2, 300))
    starts = np.flatnonzero(~rows["Stamp"].duplicated())
    cuts = [*starts[:12], *np.sort(np.random.default_rng(0).choice(starts[12:], 40)), len(rows)]
    state, parts = None, []
    for start, stop in itertools.pairwise(cuts):
        stream = treated.stream(state=state)
        parts.append(stream.update(rows[start:stop]))
        state = stream.state
    assert_same_verdicts(pd.concat(filter(len, parts)), treated.diagnose(rows))


@pytest.mark.parametrize("order", ["Stamp", "Tag"])
def test_the_command_reads_an_export_in_pieces(cli, folder, treated, monkeypatch, order):
    rows = export(biased(plant(600, 1), "level", 2, 300))
    rows.sort_values(order, kind="stable").to_csv("log.csv", index=False)
    monkeypatch.setattr(detect, "_PIECE", 9000)
    ended = cli("diagnose", folder, "log.csv", "--report", "report.html")
    verdicts = pd.read_csv(io.StringIO(ended.out), parse_dates=["time", "onset"])
    assert_same_verdicts(verdicts.astype({"onset": "M8[ns]"}), treated.diagnose(rows))
    assert re.search(r"\d m to [\d.]+ m\b", Path("report.html").read_text())
    rows[rows["Tag"] != "valve"].to_csv("log.csv", index=False)
    assert "has no column 'valve'" in cli("diagnose", folder, "log.csv").err
    plant(600, 1).to_csv("log.csv", index=False)
    assert "has no column 'total'" in cli("diagnose", folder, "log.csv").err


def test_a_faster_log_is_brought_to_the_model_s_step(treated):
    log = plant(300, 1)
    log["total"] = (600 * log.pop("flow")).cumsum()
    faster = log.set_index("time").resample("2min").ffill()
    faster["total"] = log.set_index("time")["total"].resample("2min").interpolate()
    assert_same_verdicts(treated.diagnose(faster), treated.diagnose(log))


def test_an_output_that_comes_more_rarely_is_missing_in_between(treated):
    rows = export(plant(400, 1))
    level = rows.index[rows["Tag"] == "level"]
    with pytest.warns(faultbank.DataWarning, match="'level' comes more rarely"):
        verdicts = treated.diagnose(rows.drop(level.difference(level[::6])))
    assert (verdicts["missing"] == "level").mean() > 0.6
    assert verdicts["alarm"].mean() < 0.02


def test_a_tag_that_falls_silent_is_called_stale(treated):
    rows = export(plant(300, 1))
    with pytest.warns(faultbank.DataWarning, match="'level' goes stale at 2024-02-06 01:40"):
        treated.diagnose(rows[(rows["Tag"] != "level") | (rows["Stamp"] < "2024-02-05 23:55")])


def test_fit_proposes_a_step():
    with pytest.raises(InputError, match="Pass --every 10min"):
        faultbank.fit(export(plant(500, 0)), inputs=INPUTS)


@pytest.mark.parametrize(("weekend", "cycles"), [(0, None), (1.5, ("time of week",))])
def test_the_calendar_is_an_input_only_where_it_helps(weekend, cycles):
    log = tank_log(2000, 0).assign(time=pd.date_range("2024-02-05", periods=2000, freq="h"))
    log["level"] += weekend * (log["time"].dt.dayofweek > 4)
    source = LogSource.read(build_study({"logs": {"inputs": INPUTS}}, "test"), [Cells.of(log)])
    assert getattr(source.subject.layout.treatment, "cycles", None) == cycles


def test_a_plain_model_takes_exports_and_several_logs(cli, model, model_folder, faulty_log):
    expected = model.diagnose(
        faulty_log.assign(level=faulty_log["level"].mask(faulty_log.index == 9))
    )
    faulty_log = faulty_log.assign(level=faulty_log["level"].mask(faulty_log.index == 9, -9999))
    faulty_log.rename(columns=str.title).melt("Time", var_name="tag").to_csv(
        "long.csv", index=False
    )
    Path("tags").mkdir()
    for name, column in faulty_log.set_index("time").items():
        rated = {"value": column.replace(-9999, 5), "Quality": np.where(column == -9999, 0, 192)}
        pd.DataFrame(rated).to_csv(f"tags/{name}.csv")
    for log in ("long.csv", "tags"):
        assert_same_verdicts(
            pd.read_csv(io.StringIO(cli("diagnose", model_folder, log).out)), expected
        )
    assert_same_verdicts(model.diagnose(faulty_log), expected)
    faulty_log.to_csv("wide.csv", index=False)
    both = pd.read_csv(io.StringIO(cli("diagnose", model_folder, "long.csv", "wide.csv").out))
    assert both.pop("log").tolist() == ["long.csv"] * 400 + ["wide.csv"] * 400
    assert_same_verdicts(both, pd.concat([expected] * 2))
