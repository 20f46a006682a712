"""However a file is rotated or copied, each time gets one verdict."""

import dataclasses
import re
import warnings

import pandas as pd
import pytest

from tests.serving.live.test_file import append, follower
from tests.support import assert_same_verdicts, labview


@pytest.fixture
def log(faulty_log):
    return faulty_log[160:240]


@pytest.fixture
def parts(log):
    header, *lines = log.to_csv(index=False).splitlines(keepends=True)
    return header, lines


@pytest.mark.parametrize("cut", [0, 2, 20, -3], ids=lambda cut: f"cut {cut} bytes into a line")
@pytest.mark.parametrize("kept", ["a copy", "no copy", "zeros"])
def test_a_logger_may_write_on_in_an_emptied_file(model, log, parts, tmp_path, cut, kept):
    (header, lines), path = parts, tmp_path / "plant.csv"
    cut *= kept != "no copy"
    before = header + "".join(lines[:40]) + lines[40][:cut]
    path.write_text(before)
    caught_up = follower(model, path)
    assert len(caught_up()) == 40
    if kept != "no copy":
        (tmp_path / "plant.csv.1").write_text(before)
    path.write_text("\0" * len(before) * (kept == "zeros") + lines[40][cut:] + "".join(lines[41:]))
    with warnings.catch_warnings(action="ignore" if kept == "no copy" else "error"):
        assert_same_verdicts(caught_up(), model.diagnose(log))


@pytest.mark.filterwarnings("ignore:.*has been replaced")
@pytest.mark.parametrize("first", [0, 10], ids=["a longer copy", "a sliding window"])
@pytest.mark.parametrize("in_place", [False, True])
def test_a_copy_is_read_from_where_the_old_file_ended(model, log, parts, tmp_path, first, in_place):
    (header, lines), path = parts, tmp_path / "plant.csv"
    path.write_text(header + "".join(lines[:50]) + lines[50][:-3])
    caught_up = follower(model, path)
    caught_up()
    if in_place and not first:
        path.write_text(header + "".join(lines[:5]))
        assert len(caught_up()) == 50
    copy = path if in_place else tmp_path / "copy"
    copy.write_text(header + "".join(lines[first:]))
    copy.replace(path)
    assert_same_verdicts(caught_up(), model.diagnose(log))


@pytest.mark.filterwarnings("ignore::faultbank.DataWarning")
def test_a_date_gets_one_verdict_though_the_bytes_differ(model, log, tmp_path):
    conventions = dataclasses.replace(model.layout.conventions, home="local", numbers="")
    dated = dataclasses.replace(
        model, layout=dataclasses.replace(model.layout, conventions=conventions)
    )
    log, path = log.assign(time=pd.to_datetime(log["time"] + 1e9, unit="s")), tmp_path / "a.csv"
    log[:50].to_csv(path, index=False)
    caught_up = follower(dated, path)
    caught_up()
    log[10:].to_csv(path, index=False, sep=";")
    assert [*pd.to_datetime(caught_up()["time"])] == [*log["time"]]


@pytest.mark.parametrize("opening", ["\n", "# log reopened\n", "7,3.5\n"])
def test_an_odd_first_line_does_not_cost_the_header(model, log, parts, tmp_path, opening):
    (header, lines), path = parts, tmp_path / "plant.csv"
    path.write_text(header + "".join(lines[:40]))
    (caught_up := follower(model, path))()
    path.write_text(opening + "".join(lines[40:]))
    assert_same_verdicts(caught_up(), model.diagnose(log))


def test_a_logger_may_be_slow_to_turn_and_then_repeat_some_rows(model, log, parts, tmp_path):
    (header, lines), path = parts, tmp_path / "plant.csv"
    path.write_text(header + "".join(lines[:30]))
    (caught_up := follower(model, path))()
    old = path.rename(tmp_path / "plant.csv.1")
    path.write_text(header)
    caught_up()
    append(old, "".join(lines[30:40]))
    append(path, "".join(lines[37:]))
    assert_same_verdicts(caught_up(), model.diagnose(log))


def test_segments_of_other_channels_are_waited_for(model, log, tmp_path, monkeypatch):
    monkeypatch.setattr("faultbank.serving.live.growing_file.LATENESS", 1e9)
    path, signals = tmp_path / "rig.lvm", log.drop(columns="time")
    text = labview((0, 80, signals.iloc[:, :2]), (0, 80, signals.iloc[:, 2:]))
    text = re.sub(r"Delta_X.*", lambda line: re.sub(r"\t[\d.]+", "\t0.5", line[0]), text)
    caught_up, middle = follower(model, path), text.rindex("Channels")
    for part in (text[:middle], text[middle:]):
        append(path, part)
        found = caught_up()
    assert_same_verdicts(found, model.diagnose(log))


def test_a_labview_file_is_followed_through_its_segments(model, log, tmp_path):
    signals, path = log.drop(columns="time"), tmp_path / "rig.lvm"
    text = labview((0, 80, signals[:30]), (15, 95, signals[30:].iloc[:, ::-1]))
    text = text.replace("Delta_X" + "\t1" * 5, "Delta_X" + "\t0.5" * 5)
    caught_up = follower(model, path)
    for start in range(0, len(text), 250):
        append(path, text[start : start + 250])
        caught_up()
    assert_same_verdicts(caught_up(), model.diagnose(log))
