"""Process faults in a closed loop, each taught from recordings of other days."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import faultbank
from faultbank import DataWarning
from tests.support import QUICK, QUICK_FLAGS, assert_same_verdicts, biased
from tests.water_network import ROLES, water_network

INPUTS = ["demand", "valve"]


def day(seed, rows=900, leak=0.0, fouling=0.0, rattle=0.0, shake=0.0):
    """The valve makes up for a leak, so that the level hides it. Each day has its own ambient."""
    rng = np.random.default_rng(seed)
    demand = np.repeat(rng.uniform(1, 2, rows // 25 + 1), 25)[:rows]
    ambient = lfilter([0.003], [1, -0.995], rng.standard_normal(rows + 1000))[1000:]
    valve = lfilter([0.4], [1, -0.6], demand + leak - 1.5) + 1.5
    columns = {
        "valve": valve,
        "level": 5 + 0.5 * (valve - demand - leak) + shake * rng.standard_normal(rows),
        "flow": 2 * valve + rattle * rng.standard_normal(rows),
        "heat": 40 + 3 * demand + fouling + ambient,
    }
    frame = pd.DataFrame(columns) + 0.03 * rng.standard_normal((rows, 4))
    return frame.assign(demand=demand, time=np.arange(float(rows)))


@pytest.fixture(scope="module")
def taught(made_once):
    def make(path):
        labelled = {
            "leak": [day(k, leak=size).assign(size=size) for k, size in ((10, 0.2), (11, 0.8))],
            "fouling": [day(12, fouling=0.6), day(13, fouling=0.6)],
            "rattle": day(14, rattle=0.1),
        }
        with pytest.warns(DataWarning, match="only one recording of rattle.*optimistic"):
            model = faultbank.fit([day(k) for k in range(3)], inputs=INPUTS, labelled=labelled)
        model.save(path)

    return faultbank.load(made_once("recorded", make))


def test_other_healthy_days_do_not_alarm(taught):
    assert np.mean([taught.diagnose(day(seed))["alarm"] for seed in range(20, 26)]) < 0.02


@pytest.mark.parametrize("factor", [1, 2])
@pytest.mark.parametrize(
    ("fault", "size"), [("leak", 0.2), ("leak", 0.8), ("fouling", 0.6), ("rattle", 0.1)]
)
def test_a_fault_is_named_on_another_day_and_when_it_has_grown(taught, fault, size, factor):
    assert (taught.diagnose(day(30, **{fault: factor * size}))["fault"][100:] == fault).mean() > 0.9


def test_the_glr_names_a_recorded_fault_that_only_stirs_the_readings(taught):
    assert (taught.diagnose(day(30, rattle=0.1), "glr")["fault"][100:] == "rattle").mean() > 0.9


def test_a_size_between_those_taught_is_found_with_a_wider_interval(taught):
    between, known = (taught.diagnose(day(31, leak=size))[100:] for size in (0.5, 0.8))
    assert (between["size"] / 0.5 - 1).abs().median() < 0.1
    assert ((between["size_low"] < 0.5) & (between["size_high"] > 0.5)).mean() > 0.85
    widths = [(said["size_high"] - said["size_low"]).median() for said in (between, known)]
    assert widths[0] > widths[1]


@pytest.mark.parametrize("estimator", ["mlp", "glr"])
@pytest.mark.parametrize(("first", "last", "trend"), [(0.8, 0.8, "steady"), (0.2, 1.6, "growing")])
def test_a_recorded_fault_has_a_trend_but_no_slope(taught, estimator, first, last, trend):
    leak = np.r_[np.zeros(300), np.linspace(first, last, 600)]
    said = taught.diagnose(day(34, leak=leak), estimator)
    assert said["slope"].isna().all()
    event = faultbank.events(said).iloc[-1]
    assert (event["fault"], event["trend"]) == ("leak", trend)


def test_the_mlp_sees_a_smaller_growth(taught):
    leak = np.r_[np.zeros(300), np.linspace(0.3, 1.2, 600)]
    event = faultbank.events(taught.diagnose(day(34, leak=leak))).iloc[-1]
    assert (event["fault"], event["trend"]) == ("leak", "growing")


@pytest.mark.parametrize("fault", [{"shake": 0.2}, {"fouling": -1.0}, {"fouling": -5.0}])
def test_a_fault_like_none_taught_is_unknown(taught, fault):
    assert (taught.diagnose(day(32, **fault))["fault"][100:] == "unknown").mean() > 0.8


@pytest.mark.parametrize("estimator", ["mlp", "glr", "threshold"])
def test_a_stream_with_gaps_gives_the_verdicts_of_the_whole_log(taught, estimator):
    log = day(33, 400, leak=0.5 * (np.arange(400) > 150))
    log.loc[200:215, "flow"] = log.loc[[90, 260], "valve"] = np.nan
    state, parts = None, []
    for rows in np.split(np.arange(400), [1, 2, 91, 205, 300]):
        stream = taught.stream(estimator, state=state)
        parts.append(stream.update(log.iloc[rows]))
        state = stream.state
    assert_same_verdicts(pd.concat(parts), taught.diagnose(log, estimator))


def test_a_rough_maintenance_log_and_a_named_file_teach_from_the_command_line(cli):
    rows = np.arange(4000)
    leaking = ((rows >= 1000) & (rows < 1500)) | ((rows >= 2800) & (rows < 3300))
    day(0, 4000, leak=0.5 * leaking).to_csv("plant.csv", index=False)
    day(1, fouling=0.6).to_csv("fouled.csv", index=False)
    Path("work.csv").write_text("start,end,fault,size\n1150,1480,leak,0.5\n2770,3330,leak,0.5\n")
    labels = "--labels", "work.csv", "--labelled", "fouled.csv=fouling"
    flags = "--inputs", "demand,valve", "--out", "model", "--no-track", *QUICK_FLAGS
    ended = cli("fit", "plant.csv", *labels, *flags)
    assert ended.code == 0, ended.err
    assert "least bias" not in ended.out + ended.err  # none was taught
    assert "What each sensor shows" not in Path("model/report.html").read_text()
    model = faultbank.load("model")
    for name, fault in (("healthy", {}), ("leak", {"leak": 0.5}), ("fouling", {"fouling": 0.6})):
        assert (model.diagnose(day(40, **fault))["fault"][100:] == name).mean() > 0.9


def test_a_network_of_switching_pumps():
    model = faultbank.fit(water_network(40, 0), **ROLES, settings=QUICK)
    assert model.diagnose(water_network(30, 1))["alarm"].mean() <= 0.03
    for fault in ({"stuck": "level2"}, {"leak": 0.6}):
        assert model.diagnose(water_network(30, 1, **fault))["alarm"][960:].mean() >= 0.8


def test_the_glr_tells_a_sensors_bias_from_a_recorded_fault():
    leaks = [day(k, leak=size).assign(size=size) for k, size in ((10, 0.2), (11, 0.8))]
    brief = QUICK | {"mlp.steps": 200, "dataset.runs": 60, "limits.repeats": 1}
    taught = {"labelled": {"leak": leaks}, "fault_kind": "bias", "settings": brief}
    model = faultbank.fit([day(k) for k in range(3)], inputs=INPUTS, **taught)
    logs = {name: biased(day(30), name, day(0)[name].std(), 200) for name in ("level", "flow")}
    for name, log in (logs | {"leak": day(31, leak=0.8)}).items():
        assert (model.diagnose(log, "glr")["fault"][250:] == name).mean() > 0.9
