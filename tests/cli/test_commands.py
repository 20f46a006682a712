import contextlib
import io
import sqlite3
import subprocess
import sys

import pandas as pd
import pytest

import faultbank
from faultbank.logs.formats import detect
from tests.support import FAULTBANK, SMALL_FLAGS, assert_same_verdicts, running, tank_log


@pytest.fixture
def log(tmp_path, faulty_log):
    faulty_log.to_csv(tmp_path / "log.csv", index=False)
    return tmp_path / "log.csv"


def table(text):
    return pd.read_csv(io.StringIO(text))


def test_fit_leaves_a_study_that_makes_the_same_model(cli, tmp_path):
    names = {"level": "=cmd|x", "flow": "<script>$\\x$", "pressure": "../p [bar]"}
    tank_log(1200, 0).rename(columns=names).to_csv(
        tmp_path / "h.csv", index=False, sep=";", decimal=","
    )
    ended = cli("fit", "h.csv", "--inputs", "pump,valve", "--out", "models/a", *SMALL_FLAGS)
    assert ended.code == 0, ended.err
    assert "free-run" in ended.out
    assert "Tracked as runs:/" in ended.err
    assert "<script>" not in (tmp_path / "models/a/report.html").read_text()
    address = ended.err.split()[-1]
    assert cli("train", "models/a/study.toml", "--out", "b", "--no-track").code == 0
    assert len({faultbank.load(place).fingerprint for place in ("models/a", "b", address)}) == 1
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b", "h.csv", "mlruns", "models"]


@pytest.mark.parametrize("piece", [1000, 4 << 20])
@pytest.mark.parametrize("shuffled", [False, True])
def test_diagnose_equals_the_python_call(
    cli, model, model_folder, faulty_log, monkeypatch, piece, shuffled
):
    monkeypatch.setattr(detect, "_PIECE", piece)
    frame = faulty_log.sample(frac=1, random_state=0) if shuffled else faulty_log
    frame.to_csv("log.csv", index=False)
    ended = cli("diagnose", model_folder, "log.csv", "--estimator", "glr", "--per-fault")
    assert_same_verdicts(table(ended.out), model.diagnose(frame, "glr", per_fault=True))


def test_a_grid_is_cut_between_time_rows(
    cli, grid_model, grid_model_folder, faulty_grid_log, monkeypatch
):
    monkeypatch.setattr(detect, "_PIECE", 1000)
    faulty_grid_log.to_csv("log.csv", index=False)
    assert (
        cli("diagnose", grid_model_folder, "log.csv", "--out", "v.csv", "--report", "r.html").code
        == 0
    )
    assert_same_verdicts(pd.read_csv("v.csv"), grid_model.diagnose(faulty_grid_log))


def test_events_and_report(cli, model_folder, log, tmp_path):
    ended = cli("diagnose", model_folder, log, "--events", "--report", "report.html")
    assert table(ended.out)["fault"].tolist() == ["flow"]
    assert "<strong>flow reads 0." in (tmp_path / "report.html").read_text()


def test_each_verdict_follows_its_row_on_standard_input(model, model_folder, log, faulty_log):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    header, first, *rows = log.read_text().splitlines(keepends=True)
    with running(["timeout", 120, *FAULTBANK, "diagnose", model_folder, "-"], **pipes) as process:
        process.stdin.write(header + first)
        lines = [process.stdout.readline(), process.stdout.readline()]
        for row in rows[:250]:
            process.stdin.write(row)
            lines.append(process.stdout.readline())
    assert_same_verdicts(table("".join(lines)), model.diagnose(faulty_log)[:251])


def test_diagnosing_and_serving_import_neither_torch_nor_mlflow(model_folder, log):
    script = f"""
import sys, faultbank, faultbank.serving.launch
from faultbank.cli.main import app
app(["diagnose", {str(model_folder)!r}, {str(log)!r}], standalone_mode=False)
faultbank.serving.app.create_app(faultbank.load({str(model_folder)!r}))
print(sorted({{"torch", "mlflow", "sklearn", "fastapi"}} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).endswith(
        "['fastapi']\n"
    )


def test_inspect_shows_how_a_file_was_read_and_what_is_wrong(cli, tmp_path, model_folder):
    (tmp_path / "x.csv").write_text(
        "Export\ntime;a;b\n0;1,5;2\n1;Bad;2\n1;2,5;2\n2;oops;2\n3;1;2\n"
    )
    shown = cli("inspect", "x.csv").out
    for part in (
        "';'",
        "line 2",
        "1 rows repeat a time",
        "line 6, column 'a': 'oops'",
        "'b' is constant",
    ):
        assert part in shown
    assert "level, flow, pressure" in cli("inspect", model_folder).out


def test_inspect_takes_the_url_of_a_database_with_one_table(cli, tmp_path, faulty_log):
    with contextlib.closing(sqlite3.connect(tmp_path / "plant.db")) as connection:
        faulty_log.to_sql("readings", connection, index=False)
    assert "table readings" in cli("inspect", f"sqlite:///{tmp_path / 'plant.db'}").out


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("diagnose MODEL none.csv", "none.csv cannot be opened"),
        ("diagnose none log.csv", "none is not a faultbank model"),
        ("diagnose MODEL narrow.csv", "narrow.csv has no column 'flow'"),
        ("diagnose MODEL text.csv --out kept.csv", "text.csv, line 7, column 'flow': 'oops'"),
        ("diagnose MODEL log.csv --out log.csv", "is the log itself"),
        ("diagnose MODEL log.csv --out v.parquet", "written as CSV"),
        ("diagnose models:/x@y log.csv", "MLFLOW_TRACKING_URI"),
        ("fit short.csv --out m", "short.csv is too short to fit"),
        ("fit log.csv --out kept.csv", "left alone"),
        ("run nothing", "The built-in ones are cascaded-tanks, linear"),
        ("serve MODEL --host 0.0.0.0", "--allow-unauthenticated"),
    ],
)
def test_bad_input_gets_exit_2_and_one_message(
    cli, model_folder, log, faulty_log, command, message
):
    faulty_log.drop(columns="flow").to_csv("narrow.csv", index=False)
    faulty_log.assign(flow=[1] * 5 + ["oops"] * 395).to_csv("text.csv", index=False)
    faulty_log[:30].to_csv("short.csv", index=False)
    log.with_name("kept.csv").write_text("kept")
    ended = cli(*command.replace("MODEL", str(model_folder)).split())
    assert (ended.code, ended.out, ended.err.count("\n")) == (2, "", 1)
    assert message in ended.err
    assert log.with_name("kept.csv").read_text() == "kept"
