import io
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from torch import nn

import faultbank
from faultbank.workflows import stages
from faultbank.workflows.update import _with_own_estimators, study_to_update
from tests.support import FAULTBANK, INPUTS, assert_same_verdicts, serving, tank_log

pytestmark = pytest.mark.xdist_group("own estimators")
SETTINGS = {"dataset.runs": 80, "mlp.steps": 240, "limits.repeats": 1}
OWN = ["trees", "linear", "net"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    layers = nn.LazyLinear(16), nn.BatchNorm1d(16), nn.Tanh(), nn.Dropout(0.05)
    estimators = {
        "trees": (HistGradientBoostingClassifier(max_iter=30, l2_regularization=1.0), Ridge()),
        "linear": make_pipeline(StandardScaler(), LogisticRegression(max_iter=30)),
        "net": nn.Sequential(*layers),
    }
    model = faultbank.fit(
        tank_log(2000, 0), inputs=INPUTS, estimators=estimators, settings=SETTINGS
    )
    assert not hasattr(estimators["trees"][0], "classes_")
    model.save(path := tmp_path_factory.mktemp("own") / "model")
    return path


@pytest.mark.parametrize("name", OWN)
def test_it_is_a_peer_of_the_three(folder, faulty_log, name):
    model = faultbank.load(folder)
    row = model.table("comparison").set_index("estimator").loc[name]
    assert row["right_fault_rate"] > 0.7
    assert name in {*model.table("limits")["estimator"]}
    said = model.diagnose(faulty_log, name)
    assert not said["alarm"][:200].any()
    assert (said["fault"][220:] == "flow").all()
    assert said["size"][250:].median() == pytest.approx(0.8, rel=0.1)
    assert ((said["size_low"] < 0.8) & (said["size_high"] > 0.8))[250:].mean() > 0.6
    stream = model.stream(name)
    pieces = pd.concat(stream.update(faulty_log[at : at + 70]) for at in range(0, 400, 70))
    assert_same_verdicts(pieces, said, 1e-4)


def test_a_saved_one_needs_neither_torch_nor_scikit_learn(folder, faulty_log, cli):
    faulty_log.to_csv("log.csv", index=False)
    assert cli("configure", folder, "--estimator", "net", "--out", "net").code == 0
    blocked = "import sys; sys.modules.update(torch=None, sklearn=None, onnx=None)"
    program = f"{blocked}; from faultbank.__main__ import main; main()"
    out = subprocess.check_output([sys.executable, "-c", program, "diagnose", "net", "log.csv"])
    expected = faultbank.load(folder).diagnose(faulty_log, "net")
    assert_same_verdicts(pd.read_csv(io.BytesIO(out)), expected, 1e-4)
    with serving([*FAULTBANK, "serve", "net"]) as client:
        body = {"content": faulty_log.to_csv(index=False), "headers": {"content-type": "text/csv"}}
        scores = pd.DataFrame(client.post("/invocations", **body).json()["predictions"])["score"]
        np.testing.assert_allclose(scores, expected["score"], 1e-4)
        assert "trees estimator" in client.post("/report?estimator=trees", **body).text
        assert "Choose mlp" in client.post("/invocations?estimator=none", **body).text


class Homemade(ClassifierMixin, BaseEstimator):
    def fit(self, rows, labels):
        self.classes_ = np.unique(labels)
        return self

    def predict_proba(self, rows):
        return np.ones((len(rows), 3)) / 3


class AcrossRows(nn.Module):
    def forward(self, rows):
        return rows.cumsum(0)


@pytest.mark.parametrize(
    ("estimators", "cause"),
    [
        ({"mine": Homemade()}, "'mine' cannot be stored as data: .*Homemade"),
        ({"svm": LinearSVC()}, "no predict_proba"),
        ({"ridge": Ridge()}, "Ridge is no scikit-learn classifier"),
        ({"twice": (LogisticRegression(), LogisticRegression())}, "no scikit-learn regressor"),
        ({"peeks": AcrossRows()}, "on each row by itself"),
        ({"glr": LogisticRegression()}, "built-in"),
        ({"a/b": LogisticRegression()}, "name"),
        ([LogisticRegression()], "maps a name"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_any_work(estimators, cause, monkeypatch):
    monkeypatch.delattr(stages, "generated")
    with pytest.raises(faultbank.InputError, match=cause):
        faultbank.train("linear", estimators=estimators)


def test_an_update_calls_no_class_that_a_model_names_but_scikit_learns(folder):
    model = faultbank.load(folder)
    model.documents["study.toml"] += """
[[estimators]]
name = "shell"
class = "subprocess:Popen"
"""
    with pytest.warns(faultbank.DataWarning, match="net, shell cannot be trained again"):
        study = _with_own_estimators(study_to_update(model, False), {"linear": LinearSVC()})
    assert [own.name for own in study.estimators] == ["trees", "linear"]
    classifier, regressor = study.estimators[0].build()
    assert (classifier.max_iter, type(regressor)) == (30, Ridge)


def test_the_features_are_what_the_network_reads(model, faulty_log):
    log = faulty_log.set_axis(faulty_log.index + 1000)
    features, mlp = model.features(log), model.monitor.estimators["mlp"].estimator
    assert features.index.equals(log.index)
    assert features.shape == (400, 1 + 3 * len(mlp.low))
    assert features["flow.slow.odds"][220:].min() > max(features["flow.slow.odds"][20:200].max(), 0)
    assert (features["flow.history.sign"][220:] > 0).all()
    pd.testing.assert_frame_equal(model.features(log[:250]), features[:250], atol=1e-5)

    residuals = model.features(log, "residuals")
    shift = residuals["free_run.flow"][220:].mean() - residuals["free_run.flow"][50:200].mean()
    assert shift * tank_log(3000, 0)["flow"].std() == pytest.approx(0.8, rel=0.1)
    with pytest.raises(faultbank.InputError, match="Choose evidence, residuals"):
        model.features(log, "other")


def test_features_keep_the_rows_of_fleets_and_grids(
    fleet, faulty_fleet_log, grid_model, faulty_grid_log
):
    features = fleet.features(faulty_fleet_log, "residuals")
    assert features["asset"].tolist() == faulty_fleet_log["tank"].tolist()
    assert features.query("time > 60").groupby("asset")["free_run.level"].mean().idxmax() == "T3"
    features = grid_model.features(faulty_grid_log)
    assert features["position"].tolist() == faulty_grid_log["x"].tolist()
    assert features.query("time > 80").groupby("position")["heat.slow.size"].mean().idxmax() == 3.5


def test_a_notebook_shows_a_models_names_as_text(model):
    shown = replace(model, name="<b>&")._repr_html_()
    assert "&lt;b&gt;&amp;" in shown
    assert "Trees on residuals" in shown
