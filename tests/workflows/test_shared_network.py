import pickle
import subprocess
import sys

import mlflow
import numpy as np
import pandas as pd
import pytest

import faultbank
from faultbank.cli.pretraining import pretrain
from faultbank.datasets.dataset import Dataset
from faultbank.estimators.shared_network import SharedNetwork, shared_network
from faultbank.storage.mlflow_store import Store
from faultbank.workflows import assessment
from faultbank.workflows.pretrain import Pretraining
from tests.support import INPUTS, SMALL, SMALL_FLAGS, tank_log


def first_weights(model):
    return model.monitor.estimators["mlp"].estimator.weights[0]


def test_a_fit_needs_no_torch_and_no_written_dataset(cli, full_baselines):
    tank_log(600, 0).to_csv("h.csv", index=False)
    fit = ["fit", "h.csv", "--inputs=pump,valve", "--no-track", *SMALL_FLAGS]
    script = (
        "import sys; sys.modules['torch.nn'] = None; from faultbank.__main__ import main; main()"
    )
    subprocess.run([sys.executable, "-c", script, *fit, "--out", "a/m"], check=True)
    assert cli(*fit, "--out", "b/m", "--keep-dataset", "data").code == 0
    quick, kept = map(faultbank.load, ("a/m", "b/m"))
    np.testing.assert_array_equal(first_weights(quick), shared_network().network.weights[0])
    assert quick.dataset_hash == Dataset.open("data").manifest["content_hash"]
    assert (quick.fingerprint, quick.findings) == (kept.fingerprint, kept.findings)


def test_tables_wait_until_they_are_read_and_survive_pickling(monkeypatch):
    with monkeypatch.context() as patched:
        patched.delattr(assessment, "fit_baselines")
        model = faultbank.fit(tank_log(600, 0), inputs=INPUTS, settings=SMALL)
        assert model.table("identification")["free_run"].between(0.02, 0.04).all()
    copy = pickle.loads(pickle.dumps(model))
    assert len(copy.table("comparison")) == 8
    pd.testing.assert_frame_equal(copy.table("sensors"), model.table("sensors"))
    assert "<html" in copy.documents["report.html"]


def test_tuning_starts_from_the_shared_weights(faulty_log):
    model = faultbank.fit(tank_log(1000, 0), inputs=INPUTS, tune=True, settings=SMALL)
    weights = first_weights(model).ravel(), shared_network().network.weights[0].ravel()
    assert 0.3 < np.corrcoef(weights)[0, 1] < 0.9999
    said = model.diagnose(faulty_log)
    assert (said["fault"][:200] == "healthy").all()
    assert (said["fault"][210:] == "flow").all()


def test_the_weights_say_what_made_them():
    origin = dict(shared_network().origin)
    assert int(origin.pop("commit"), 16)  # and so not of a tree with changes
    assert Pretraining(**origin | {"layers": tuple(origin["layers"])}) == Pretraining()


def test_pretraining_learns_and_is_tracked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pretrain(tmp_path / "net.npz", "abc123", plants=4, steps=200, seed=2)
    made = SharedNetwork.from_bytes((tmp_path / "net.npz").read_bytes())
    assert made.curve[-1, 1] < made.curve[0, 1] / 2
    client = mlflow.MlflowClient(Store.find().uri)
    [run] = client.search_runs([client.get_experiment_by_name("faultbank").experiment_id])
    assert (run.data.params["commit"], run.data.params["seed"]) == ("abc123", "2")
    assert run.data.metrics["validation_loss"] == pytest.approx(made.curve[-1, 2])
    assert run.data.metrics["right_fault_rate"] > 0.5
    assert [file.path for file in client.list_artifacts(run.info.run_id)] == ["net.npz"]
