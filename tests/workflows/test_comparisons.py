import io
import subprocess
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import mlflow
import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank.reports import wording
from faultbank.studies.study_file import build_study, read_study
from faultbank.tracking import tracker
from faultbank.workflows.documents import Documents
from tests.support import INPUTS, ROOT, SMALL_FLAGS, THOROUGH, assert_same_verdicts, tank_log

pytestmark = pytest.mark.xdist_group("comparisons")
BRIEF = {"mlp.steps": 200, "limits.repeats": 1}
BRIEF_FLAGS = [f"--set={key}={value}" for key, value in BRIEF.items()]


def store_of(run):
    return f"sqlite:///{Path(run.info.artifact_uri).parents[1]}/mlflow.db"


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    out = tmp_path_factory.mktemp("linear") / "data"
    return faultbank.generate("linear", out, runs=100, seed=3, settings={"plant.rows": 200})


@pytest.fixture(scope="module")
def tracked(dataset, tmp_path_factory):
    """A sweep, trained from Python within a run of the caller's."""
    folder = tmp_path_factory.mktemp("store")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", uri := f"sqlite:///{folder}/mlflow.db")
        patch.chdir(ROOT)
        client = mlflow.MlflowClient(uri)
        with mlflow.start_run(experiment_id=client.create_experiment("mine", str(folder))) as run:
            sweep = {"seed": [1, 2], "mlp.learning_rate": [0.01, 1e-7]}
            model = faultbank.train("linear", dataset=dataset, settings=BRIEF | sweep, track=True)
    runs = client.search_runs([run.info.experiment_id])
    return model, run, {own.info.run_name: own for own in runs}


@pytest.fixture(scope="module")
def trained(tracked):
    return tracked[0]


def test_each_trial_of_a_sweep_is_a_run_with_its_settings_and_figures(tracked):
    model, _, runs = tracked
    table = model.table("sweep")
    assert table[["learning_rate", "seed"]].to_numpy().tolist() == [
        [0.01, 1],
        [0.01, 2],
        [1e-7, 1],
        [1e-7, 2],
    ]
    right = table["right_fault_rate"]
    assert right[:2].min() > 0.6 > right[2:].max()
    assert right[table["chosen"]].item() == model.table("comparison")["right_fault_rate"][0]
    assert table["right_fault_rate_spread"][0] == pytest.approx(abs(right[0] - right[1]) / 2**0.5)
    assert table["right_fault_rate_spread"][0] > 0
    child = runs["mlp-48x48 learning_rate=0.01 seed=2"].data
    assert (child.params["seed"], child.metrics["right_fault_rate"]) == ("2", right[1])
    assert "±" in model.documents["report.html"]
    assert [*model.monitor.estimators] == ["mlp", "glr", "threshold"]


def test_a_run_says_where_it_came_from(tracked, dataset):
    model, caller, runs = tracked
    [study] = (run for name, run in runs.items() if name.startswith("linear 20"))
    assert study.data.tags["mlflow.parentRunId"] == caller.info.run_id
    head = subprocess.run(["git", "rev-parse", "HEAD"], cwd=ROOT, capture_output=True, text=True)
    assert study.data.tags.get("mlflow.source.git.commit", "") == head.stdout.strip()
    [used] = study.inputs.dataset_inputs
    assert model.dataset_hash.startswith(used.dataset.digest)
    assert mlflow.data.get_source(used).uri == str(Path(dataset))
    # Its first figure was logged after all the work, so most of its time lies before that.
    client = mlflow.MlflowClient(store_of(caller))
    [figure] = client.get_metric_history(study.info.run_id, "detection_rate")
    assert study.info.start_time - caller.info.start_time < figure.timestamp - study.info.start_time


def test_the_saved_study_makes_its_dataset_again(trained, tmp_path):
    trained.save(tmp_path / "model")
    faultbank.generate(tmp_path / "model/study.toml", tmp_path / "again")
    assert trained.dataset_hash in (tmp_path / "again/manifest.json").read_text()


def test_a_models_study_moves_with_its_project(cli, tmp_path):
    Path("project/logs").mkdir(parents=True)
    tank_log(600, 0).to_csv("project/logs/h.csv", index=False)
    flags = "--inputs=pump,valve", "--out=project/model", "--no-track", *SMALL_FLAGS
    assert cli("fit", tmp_path / "project/logs/h.csv", *flags).code == 0
    assert str(tmp_path) not in Path("project/model/study.toml").read_text()
    Path("project").rename("moved")
    [log] = read_study("moved/model/study.toml", {}).logs.healthy
    assert Path(log).samefile("moved/logs/h.csv")


def test_a_study_saved_from_python_is_read_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = build_study({"logs": {"healthy": ["h.csv"]}}, "study").anchored(Path())
    documents = Documents(None, SimpleNamespace(training=SimpleNamespace(study=study)))
    Path("model").mkdir()
    Path("model/study.toml").write_text(documents["study.toml"])
    monkeypatch.chdir("model")
    assert read_study("study.toml", {}).logs.healthy == (str(tmp_path / "h.csv"),)


def test_a_models_run_is_found_beyond_the_first_page_of_experiments(tracked, monkeypatch):
    model, caller, runs = tracked
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store_of(caller))
    monkeypatch.setattr(tracker, "_PAGE", 1)
    found = tracker.Tracker.connect()._run_of(model)  # that makes a later experiment
    assert [found] == [run.info.run_id for name, run in runs.items() if name.startswith("linear")]


@pytest.mark.parametrize(
    "setting", ["plant.sensor_noise=0.5", "faults.0.size=[1,2]", "dataset.runs=7"]
)
def test_a_setting_that_a_dataset_cannot_follow_is_refused(cli, dataset, setting):
    ended = cli("train", "linear", "--dataset", Path(dataset), "--out", "m", "--set", setting)
    assert ended.code == 2
    assert f"{setting.partition('=')[0]} decides the data" in ended.err


def test_an_alias_goes_only_to_a_model_that_is_no_worse(cli, dataset, monkeypatch):
    monkeypatch.setenv("MLFLOW_REGISTRY_URI", registry := f"sqlite:///{Path.cwd()}/registry.db")
    command = "train", "linear", "--dataset", Path(dataset), "--out", "m", *BRIEF_FLAGS
    command += "--register", "tanks", "--promote", "live"
    assert "is no alias" in cli(*command[:-1], "v2").err
    failed = cli(*command, "--set=mlp.learning_rate=1e-7").err
    assert "'live' is not moved. The training has failed" in failed
    assert "hardly" not in failed
    assert "Promoted" in cli(*command).err
    assert "'live' is not moved. At an equal rate" in cli(*command, "--set=mlp.steps=40").err
    client = mlflow.MlflowClient(registry, registry)
    assert int(client.get_model_version_by_alias("tanks", "live").version) == 2
    assert faultbank.load("models:/tanks@live").fingerprint != faultbank.load("m").fingerprint


def test_a_datasets_frames_are_what_its_model_sees(dataset, trained):
    signals = dataset.frame("test", "signals")
    run = signals["run"] == signals["run"].iloc[-1]
    for kind in ("residuals", "evidence"):
        frame, own = dataset.frame("test", kind), trained.features(signals[run], kind)
        assert [*frame][:5] == ["run", "split", "time", "fault", "size"]
        assert (frame[run][own.columns] - own).abs().median().max() < 0.2


@pytest.fixture(scope="module")
def truth(dataset):
    rows = dataset.frame(kind="signals").query("split != 'train'")
    noise = np.random.default_rng(0).normal(size=(2, len(rows)))
    off = 1 + 0.1 * noise[1]
    return rows.assign(
        noise=noise[0], score=noise[0] + 9 * (rows["fault"] != "healthy"), size=rows["size"] * off
    )


def test_predictions_are_calibrated_and_scored(cli, full_baselines, dataset, trained, truth):
    trained.save("model")
    truth.sample(frac=1, random_state=0).to_csv("oracle.csv", index=False)
    truth.assign(score=1 / (1 + np.exp(-truth["noise"]))).to_parquet("blind.parquet")
    flags = "--predictions=oracle=oracle.csv", "--predictions=blind=blind.parquet"
    ended = cli("compare", "model", "--dataset", Path(dataset), *flags)
    table = pd.read_csv(io.StringIO(ended.out), index_col="estimator")
    oracle, blind = table.loc["oracle"], table.loc["blind"]
    assert oracle["right_fault_rate"] > 0.97
    assert oracle["size_error"] == pytest.approx(0.0674, abs=0.01)  # the median of |N(0, 0.1)|
    assert 0.85 < oracle["interval_coverage"] < 0.98
    assert oracle["lead_low"] > 0 > blind["lead_high"]
    assert 0.002 < blind["false_alarm_rate"] < 0.02
    assert blind["detection_at_rate"] == pytest.approx(0.01, abs=0.01)
    assert table.loc["residual_classifier", "right_at_rate"] > 2 * table.loc["pca", "right_at_rate"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda rows: rows.query("split == 'test'"), "needs all calibration and test runs"),
        (lambda rows: rows.drop(columns="score"), "no column score"),
        (lambda rows: rows.assign(time=rows["time"] + 0.5), "has no time"),
        (lambda rows: pd.concat([rows, rows[:1]]), "twice"),
        (lambda rows: rows.assign(fault="Leak"), "names Leak"),
        (lambda rows: rows.assign(score="high"), "'high' is not a number"),
    ],
)
def test_predictions_that_do_not_fit_are_refused(dataset, trained, truth, spoil, cause):
    with pytest.raises(faultbank.InputError, match=cause):
        faultbank.compare(trained, dataset, predictions={"mine": spoil(truth)})


def test_another_estimator_is_recommended_only_where_the_test_shows_it_better(trained):
    def advice(**of_glr):
        rows = [*trained.findings["comparison"]]
        rows[2] = rows[0] | {"estimator": "threshold"}
        rows[1] = rows[0] | {"estimator": "glr", "right_fault_rate": 1, "right_at_rate": 1} | of_glr
        return wording.recommendation(replace(trained, findings={"comparison": rows[:3]}))[0]

    assert advice(lead_low=0.05) == "glr"
    assert advice(lead_low=-0.01) is None
    assert advice(lead_low=None) is None
    assert advice(lead_low=0.05, false_alarm_rate=0.3) is None


@pytest.mark.parametrize("estimator", ["mlp", "glr"])
def test_configure_gives_the_alarms_of_a_fit_at_that_rate(cli, model_folder, estimator):
    flags = "--false-alarm-rate=0.2", f"--estimator={estimator}"
    assert cli("configure", model_folder, *flags, "--out", "new").code == 0
    new, old, log = faultbank.load("new"), faultbank.load(model_folder), tank_log(600, 5)
    fitted = faultbank.fit(
        tank_log(3000, 0), inputs=INPUTS, settings=THOROUGH, false_alarm_rate=0.2
    )
    scores = fitted.diagnose(log, estimator)["score"]
    np.testing.assert_allclose(new.diagnose(log)["score"], scores, rtol=0.03, atol=1e-3)
    assert scores.mean() > 1.2 * old.diagnose(log, estimator)["score"].mean()
    assert read_study("new/study.toml", {}).alarms.rate == new.false_alarm_rate == 0.2
    assert cli("configure", "new", "--false-alarm-rate=0.01", "--out", "new").code == 0
    assert_same_verdicts(faultbank.load("new").diagnose(log), old.diagnose(log, estimator))
    assert Path("new/report.html").read_text().count("Since this report") == 1


def test_configure_says_what_it_cannot_do(cli, model_folder):
    earlier = next((ROOT / "tests/format2").glob("**/model.json")).parent
    for model, flag, cause in [
        (model_folder, "--estimator=trees", "Choose mlp"),
        (model_folder, "--false-alarm-rate=0.9", "between"),
        (earlier, "--false-alarm-rate=0.2", "format 2"),
    ]:
        assert cause in cli("configure", model, flag, "--out", "new").err
    assert cli("configure", earlier, "--estimator=glr", "--out", "new").code == 0
    assert (faultbank.load("new").estimator, faultbank.load("new").format) == ("glr", 2)
