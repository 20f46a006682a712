import io
import json
import subprocess

import mlflow
import pandas as pd
import pytest

import faultbank
from tests.support import BIN, assert_same_verdicts, serving

QUIET = {"stderr": subprocess.DEVNULL}


@pytest.fixture(scope="module")
def awkward_log(faulty_log):
    """Shuffled columns, whole numbers and nulls."""
    log = faulty_log.iloc[:, ::-1].assign(valve=faulty_log["valve"].round().astype(int))
    return log.assign(level=log["level"].mask(log.index.isin([5, 6, 300])))


def test_the_folder_is_a_pyfunc_model(model, model_folder, awkward_log):
    loaded = mlflow.pyfunc.load_model(str(model_folder))
    assert_same_verdicts(loaded.predict(awkward_log), model.diagnose(awkward_log))
    assert_same_verdicts(
        loaded.predict(awkward_log, {"estimator": "glr"}), model.diagnose(awkward_log, "glr")
    )


def test_mlflows_own_server_gives_the_same_answers(model, model_folder, awkward_log, tmp_path):
    command = [BIN / "mlflow", "models", "serve", "-m", model_folder, "--env-manager", "local"]
    with serving(command, cwd=tmp_path, **QUIET) as client:
        for body in (
            {"json": {"dataframe_split": json.loads(awkward_log.to_json(orient="split"))}},
            {"json": {"dataframe_records": json.loads(awkward_log.to_json(orient="records"))}},
            {"content": awkward_log.to_csv(index=False), "headers": {"Content-Type": "text/csv"}},
        ):
            reply = client.post("/invocations", **body)
            assert "NaN" not in reply.text
            assert_same_verdicts(
                pd.DataFrame(reply.json()["predictions"]), model.diagnose(awkward_log)
            )
        assert (
            client.post("/invocations", json={"dataframe_records": [{"a": 1}]}).status_code == 400
        )


def test_tracking_and_the_registry_on_a_real_server(cli, tmp_path, monkeypatch):
    command = [
        BIN / "mlflow",
        "server",
        "--backend-store-uri",
        f"sqlite:///{tmp_path}/store.db",
        "--workers",
        1,
    ]
    environment = {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with serving(command, "/health", cwd=tmp_path, env=environment, **QUIET) as server:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri := str(server.base_url))
        small = (
            "--set=dataset.runs=40",
            "--set=mlp.steps=80",
            "--set=mlp.architectures=[[4],[16,8]]",
        )
        ended = cli("run", "linear", "--out", "out", "--register", "tanks", *small)
        assert "Registered as models:/tanks/1" in ended.err

        client, model = mlflow.MlflowClient(uri, uri), faultbank.load("out/model")
        found = client.search_runs([client.get_experiment_by_name("faultbank").experiment_id])
        runs = {run.info.run_name: run for run in found}
        [name] = (name for name in runs if name.startswith("linear 20"))
        parent = runs.pop(name).info.run_id
        assert set(runs) == {
            "mlp",
            "glr",
            "threshold",
            "pca",
            "aakr",
            "nbm",
            "raw_classifier",
            "residual_classifier",
            "mlp-4",
            "mlp-16x8",
        }
        assert {run.data.tags["mlflow.parentRunId"] for run in runs.values()} == {parent}
        assert runs["glr"].data.params["dataset_hash"] == model.dataset_hash
        assert (
            runs["glr"].data.metrics["detection_rate"]
            == model.table("comparison")["detection_rate"][1]
        )
        assert len(client.get_metric_history(runs["mlp"].info.run_id, "validation_loss")) > 10
        best = min(
            ("mlp-4", "mlp-16x8"), key=lambda n: runs[n].data.metrics["best_validation_loss"]
        )
        assert runs[best].data.params["chosen"] == "True"
        assert "plots/confusion.png" in [
            file.path for file in client.list_artifacts(parent, "plots")
        ]

        client.set_registered_model_alias("tanks", "live", "1")
        log = pd.read_parquet("out/dataset/runs").query("run == 3")
        log.to_parquet("log.parquet")
        for address in ("models:/tanks@live", f"runs:/{parent}/model"):
            verdicts = pd.read_csv(io.StringIO(cli("diagnose", address, "log.parquet").out))
            assert_same_verdicts(verdicts, model.diagnose(log))
        assert cli("diagnose", "models:/tanks@none", "log.parquet").code == 2
