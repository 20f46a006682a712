import os
import signal
from pathlib import Path

import pandas as pd
import pytest

import faultbank
from faultbank.logs.options import ReadOptions
from faultbank.serving.live.growing_file import GrowingFile
from faultbank.serving.live.judge import Judge
from faultbank.serving.live.pace import Pace
from tests.serving.live.watching import at_least_once, watching
from tests.support import assert_same_verdicts, biased, tank_log


def append(path, text):
    with Path(path).open("ab") as file:
        file.write(text if isinstance(text, bytes) else text.encode())


def follower(model, path):
    """A function that gives the verdicts so far, once the file has no more to deliver."""
    source = GrowingFile(path, ReadOptions(), model.layout, model.log_schema)
    source.open({})
    judge, found = Judge(model, source, Pace.of(model, None), ReadOptions()), []

    def caught_up():
        for _ in range(6):
            found.extend(judged.verdicts for judged in judge.judge(source.poll(0)))
        return pd.concat(found) if found else []

    return caught_up


def test_a_killed_watcher_goes_on_through_rotations(model, model_folder, faulty_log, tmp_path):
    header, *lines = faulty_log.to_csv(index=False).splitlines(keepends=True)
    log, parts = tmp_path / "plant.csv", []
    arguments = model_folder, log, "--state", tmp_path / "state", "--expected"
    log.write_text(header + "".join(lines[:100]) + lines[100][:9])
    with watching(*arguments) as watcher:
        watcher.until_rows(100)
        append(log, lines[100][9:] + "".join(lines[101:150]))
        log.rename(tmp_path / "plant.csv.1")
        log.write_text(header + "".join(lines[150:220]))
        watcher.until_rows(220)
        parts.append(watcher.kill())
    append(log, "".join(lines[220:260]))
    log.rename(tmp_path / "plant.csv.2")
    (tmp_path / "plant.csv.3").write_text(header + "".join(lines[260:300]))
    log.write_text(header + "".join(lines[300:]))
    with watching(*arguments) as watcher:
        watcher.until(lambda: 199.5 in watcher.out["time"].to_numpy())
        watcher.process.send_signal(signal.SIGTERM)
        assert (watcher.process.wait(), watcher.err) == (0, "")
        parts.append(watcher.out)
    assert len(parts[1]) <= 250
    batch = model.diagnose(faulty_log, expected=True)
    assert_same_verdicts(at_least_once(parts, batch), batch)


def test_an_event_is_told_when_it_begins_and_when_it_ends(model, model_folder, tmp_path):
    frame = biased(tank_log(400, 1), "flow", 0.8, 100, 250)
    header, *lines = frame.to_csv(index=False).splitlines(keepends=True)
    log = tmp_path / "plant.csv"
    arguments = model_folder, log, "--state", tmp_path / "state", "--events"
    log.write_text(header + "".join(lines[:200]))
    with watching(*arguments) as watcher:
        watcher.until_rows(1)
        watcher.until(lambda: '"offset": 0' not in (tmp_path / "state").read_text())
        [begun] = watcher.kill().itertuples()
    append(log, "".join(lines[200:]))
    with watching(*arguments) as watcher:
        watcher.until_rows(1)
        ended = watcher.out
    assert (begun.fault, begun.ongoing) == ("flow", 1)
    columns = ["start", "end", "rows", "fault", "size", "trend", "ongoing"]
    batch = faultbank.events(model.diagnose(frame))
    pd.testing.assert_frame_equal(ended[columns], batch[columns], check_dtype=False)


@pytest.mark.parametrize(
    "written",
    [
        lambda log: log.to_csv(index=False).encode(),
        lambda log: (
            b"Logger 7\n\n"
            + log.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode()
        ),
        lambda log: log.to_csv(index=False, sep="\t").encode("utf-16"),
        lambda log: (
            log.melt("time", var_name="tag").sort_values("time").to_csv(index=False).encode()
        ),
    ],
    ids=["plain", "titled", "utf-16", "a row for each tag"],
)
def test_a_file_may_grow_by_any_bytes(model, faulty_log, tmp_path, written, monkeypatch):
    content, path = written(faulty_log[170:230]), tmp_path / "plant.csv"
    monkeypatch.setattr("faultbank.serving.live.growing_file.LATENESS", 1e9)
    caught_up = follower(model, path)
    cuts = [*range(0, 120, 7), *range(120, len(content), 211), len(content)]
    for start, stop in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        append(path, content[start:stop])
        caught_up()
    monkeypatch.setattr("faultbank.serving.live.growing_file.LATENESS", 0)
    assert_same_verdicts(caught_up(), model.diagnose(faulty_log[170:230]))


def test_a_file_may_be_copied_and_emptied(model, faulty_log, tmp_path):
    header, *lines = faulty_log.to_csv(index=False).splitlines(keepends=True)
    path = tmp_path / "plant.csv"
    path.write_text(header + "".join(lines[:50]))
    caught_up = follower(model, path)
    assert len(caught_up()) == 50
    (tmp_path / "old.csv").write_text(header + "".join(lines[:80]))
    path.write_text(header + "".join(lines[80:]))
    assert_same_verdicts(caught_up(), model.diagnose(faulty_log))


def test_a_grid_waits_for_whole_time_rows(grid_model, faulty_grid_log, tmp_path):
    header, *lines = faulty_grid_log.to_csv(index=False).splitlines(keepends=True)
    path = tmp_path / "strip.csv"
    path.write_text(header + "".join(lines[:31]))
    caught_up = follower(grid_model, path)
    assert len(caught_up()) == 28
    append(path, "".join(lines[31:]))
    assert_same_verdicts(caught_up(), grid_model.diagnose(faulty_grid_log))


def test_a_garbled_line_costs_only_itself(model, faulty_log, tmp_path):
    header, *lines = faulty_log.to_csv(index=False).splitlines(keepends=True)
    path = tmp_path / "plant.csv"
    path.write_text(header + "".join(lines[:300]))
    caught_up = follower(model, path)
    caught_up()
    append(path, "".join([*lines[300:320], "160.2,1,2,oops,3,4\n", *lines[320:350]]))
    with pytest.warns(faultbank.DataWarning, match="line 322, column 'level': 'oops'"):
        caught_up()
    append(path, "".join([*lines[350:360], "180.2,1,2,3,4,5,6,7,8\n", *lines[360:]]))
    with pytest.warns(faultbank.DataWarning, match="line 363"):
        assert_same_verdicts(caught_up(), model.diagnose(faulty_log))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["other.csv"], "has no column 'pump'"),
        (["nowhere/plant.csv"], "none can appear there"),
        (["plant.csv", "--state", "other.csv"], "is no watcher's state, and is left alone"),
        (["plant.csv", "--tags", "tags.toml"], "--tags is for OPC UA and MQTT"),
        (["plant.csv", "--publish", "mqtt://127.0.0.1:1/a/#"], "without + or #"),
        (["ftp://127.0.0.1/a"], "is no address"),
        (["mqtt://127.0.0.1:1/plant/+"], "is no topic"),
        (["mqtt://127.0.0.1:1/a", "--publish", "mqtt://127.0.0.1:1/a/flow"], "another topic"),
        (["mqtt://me:hunter22@127.0.0.1:1/a"], "Set FAULTBANK_MQTT_USER"),
        (["opc.tcp://127.0.0.1:1"], "--tags must give the node of pump"),
        (["opc.tcp://127.0.0.1:1", "--tags", "tags.toml"], "no signal 'flw'. Did you mean 'flow'?"),
    ],
)
def test_what_cannot_work_is_refused(cli, model_folder, arguments, words):
    Path("other.csv").write_text("time,a\n1,2\n2,3\n")
    Path("tags.toml").write_text('flw = "ns=2;i=1"')
    ended = cli("watch", model_folder, *arguments)
    assert (ended.code, ended.out) == (2, "")
    assert words in ended.err
    assert "hunter22" not in ended.err
    assert Path("other.csv").read_text() == "time,a\n1,2\n2,3\n"


def test_another_machine_s_file_is_not_taken_for_a_rotated_one(model, faulty_log, tmp_path):
    path = tmp_path / "pump1.csv"
    faulty_log[:100].to_csv(path, index=False)
    caught_up = follower(model, path)
    caught_up()
    os.utime(path.rename(tmp_path / "pump1.csv.1"), (0, 0))
    for name in ("pump10.csv", "pump10.csv.1"):
        tank_log(50, 5).to_csv(tmp_path / name, index=False)
    faulty_log[100:].to_csv(path, index=False)
    assert_same_verdicts(caught_up(), model.diagnose(faulty_log))
