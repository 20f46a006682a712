"""What a release saved must open and agree in every later one. Never regenerate these files.

They are from `tests/formatN/study.toml`, the other studies, and fits on made-up logs. Each
log is a simulated test run, and its verdicts are those of the release that made the model. Each
state is that of the MLP's stream after half of the log. A trial is a longer log with long gaps,
a spike, and taught and untaught faults; it holds the truth, and what the release said.

Format 1 has code of its own, and gives exactly its verdicts. Later formats run on today's code.
"""

import contextlib
import shutil
import sqlite3
from pathlib import Path

import pandas as pd
import pytest

import faultbank
from faultbank.datasets.dataset import Dataset
from faultbank.studies.study_file import read_study
from tests.support import assert_same_verdicts

MODELS = [(1, "model"), (1, "grid-model"), (2, "model"), (2, "grid-model")]
MODELS += [(2, "logged-model"), (2, "equations-model"), (2, "treated-model")]
TRIALS = [(2, f"{kind}model") for kind in ("", "grid-", "logged-", "equations-", "default-")]
TRIALS += [(3, f"{kind}model") for kind in ("", "default-", "fleet-")]
KEPT = 0.97
ESTIMATORS = [(*model, name) for model in MODELS for name in ("mlp", "glr", "threshold")]


def folder_of(version):
    return Path(__file__).with_name(f"format{version}")


def case(version, name, estimator):
    folder = folder_of(version)
    verdicts = pd.read_parquet(folder / f"{name}-verdicts.parquet")
    expected = verdicts[verdicts["estimator"] == estimator].drop(columns="estimator")
    return faultbank.load(folder / name), pd.read_parquet(folder / f"{name}-log.parquet"), expected


def assert_as_released(verdicts, expected):
    """A row that is not judged no longer has a probability."""
    assert list(verdicts) == [*dict.fromkeys([*expected, "judged", "note"])]
    judged = verdicts["judged"].to_numpy() == 1
    assert judged.mean() > 0.5
    expected = expected.assign(probability=expected["probability"].where(judged))
    if "judged" in expected:
        expected = expected.assign(judged=expected["judged"] * judged)
    assert_same_verdicts(verdicts[list(expected)], expected, tolerance=1e-6)


@pytest.mark.parametrize(
    ("version", "name", "estimator"), [*ESTIMATORS, (2, "grid-model", "window_glr")]
)
def test_a_model_gives_its_verdicts(version, name, estimator):
    model, log, expected = case(version, name, estimator)
    verdicts = model.diagnose(log, estimator)
    assert verdicts["alarm"].any()
    assert_as_released(verdicts, expected)


@pytest.mark.parametrize(("version", "name"), MODELS)
def test_a_stream_goes_on_from_its_state_also_after_saving_again(version, name, tmp_path):
    model, log, expected = case(version, name, "mlp")
    model.save(tmp_path / "again")
    state = (folder_of(version) / f"{name}-state.txt").read_text()
    later = (log["time"] > log["time"].median()).to_numpy()
    verdicts = faultbank.load(tmp_path / "again").stream(state=state).update(log[later])
    rest = expected[expected["time"] > log["time"][~later].max()]
    assert_as_released(verdicts, rest)


def assert_no_less_right(fault, said, truth):
    right, was_right = fault.to_numpy() == truth.to_numpy(), (said == truth).to_numpy()
    assert right[was_right].mean() >= KEPT
    assert right.sum() >= was_right.sum()


@pytest.mark.parametrize(("version", "name"), TRIALS)
def test_a_model_stays_right_through_gaps_and_untaught_faults(version, name):
    model = faultbank.load(folder_of(version) / name)
    trial = pd.read_parquet(folder_of(version) / f"{name}-trial.parquet")
    estimators = [column[5:] for column in trial if column.startswith("said.")]
    assert {"mlp", "glr", "threshold"} <= {*estimators}
    for estimator in estimators:
        verdicts = model.diagnose(trial, estimator)
        assert_no_less_right(verdicts["fault"], trial[f"said.{estimator}"], trial["truth"])


@pytest.mark.parametrize(("version", "name"), TRIALS)
def test_a_stream_goes_on_in_the_middle_of_a_fault(version, name):
    trial = pd.read_parquet(folder_of(version) / f"{name}-trial.parquet")
    rest = trial[trial["time"] > trial["time"].median()]
    state = (folder_of(version) / f"{name}-trial-state.txt").read_text()
    verdicts = faultbank.load(folder_of(version) / name).stream(state=state).update(rest)
    assert_no_less_right(verdicts["fault"], rest["said.mlp"], rest["truth"])


def test_a_store_keeps_its_alarms_and_its_watcher_s_place(cli):
    """It has seen 500 rows of the trial, and the second alarm goes on."""
    folder, log = folder_of(3), Path("log.csv").absolute()
    trial = pd.read_parquet(folder / "default-model-trial.parquet")
    trial.loc[:699, "time":"pressure"].to_csv(log, index=False)
    with contextlib.closing(sqlite3.connect("alarms.db")) as store:
        store.executescript((folder / "store.sql").read_text().replace("{log}", str(log)))
        ended = cli("watch", folder / "default-model", log, "--once", "--store", "alarms.db")
        assert (ended.err, len(ended.out.splitlines())) == ("", 1 + 200)
        alarms = store.execute("SELECT fault, state FROM faultbank_alarms ORDER BY id").fetchall()
    assert alarms == [("flow", "closed"), ("level", "cleared")]


def test_a_dataset_of_format_3_scores_its_model():
    folder = folder_of(3)
    again = faultbank.compare([folder / "model"], folder / "dataset").set_index("estimator")
    saved = pd.read_csv(folder / "model/comparison.csv", index_col="estimator")
    own = ["mlp", "glr", "threshold", "logistic"], "right_fault_rate"
    assert (again.loc[own] >= KEPT * saved.loc[own]).all()


@pytest.mark.parametrize(("version", "name"), MODELS)
def test_a_model_is_shown_and_reported_on(version, name, cli):
    folder = folder_of(version)
    assert f"(format {version})" in cli("inspect", folder / name).out
    ended = cli("diagnose", folder / name, folder / f"{name}-log.parquet", "--report", "a.html")
    assert ended.code == 0, ended.err
    assert "data:image/png" in Path("a.html").read_text()


@pytest.mark.parametrize("version", [1, 2])
def test_the_dataset_and_the_study_still_train_and_compare(cli, version):
    folder = folder_of(version)
    study = read_study(str(folder / "model/study.toml"), {})
    assert study.model_dump() == Dataset.open(folder / "dataset").study.model_dump()
    dataset = shutil.copytree(folder / "dataset", "dataset")
    ended = cli("train", folder / "study.toml", "--dataset", dataset, "--out", "new", "--no-track")
    assert ended.code == 0, ended.err
    Path("again.csv").write_text(cli("compare", folder / "model", "--dataset", dataset).out)
    again, saved = (
        pd.read_csv(path)[:3] for path in ("again.csv", folder / "model/comparison.csv")
    )
    assert list(again)[: len(saved.columns)] == list(saved)  # later columns come after these
    # The saved intervals were too narrow for so few runs, and are corrected.
    kept = [name for name in saved.columns[2:] if not name.endswith(("_low", "_high"))]
    pd.testing.assert_frame_equal(again[kept].astype(float), saved[kept].astype(float))
    assert (again["false_alarm_rate_high"] > saved["false_alarm_rate_high"]).all()
