import io

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import faultbank
from faultbank.estimators.own_settings import BASELINES

MODEST = ["--set=dataset.runs=250", "--set=mlp.steps=1200", "--set=limits.repeats=1"]
EVERY_METHOD = [
    '--set=bank.residuals=["innovation","free_run","observer","parameters","cusum","whiteness"]',
    "--set=bank.method=frisch",
    "--set=bank.criterion=fpe",
]
SHORT_TURBINE = ["--set=plant.duration=30", "--set=limits.delays=[10]", "--set=alarms.per=row"]
NARROW = ["--set=plant.width=8"]


@pytest.mark.parametrize(
    ("study", "flags"),
    [
        ("linear", EVERY_METHOD),
        ("turbine-noise-free", SHORT_TURBINE),
        ("three-sensor", []),
        ("reactor", NARROW),
        ("sheet", NARROW),
    ],
)
def test_a_built_in_study_beats_the_baselines(cli, full_baselines, tmp_path, study, flags):
    ended = cli("run", study, "--out", "out", "--no-track", *MODEST, *flags)
    assert ended.code == 0, ended.err
    table = pd.read_csv(tmp_path / "out/comparison.csv", index_col="estimator")
    if study in ("reactor", "sheet"):  # the threshold is calculated for 1%, and not calibrated
        assert 0.005 < table.loc["window_glr", "false_alarm_rate"] < 0.02
        assert table.loc["window_glr", "right_fault_rate"] > 0.45
        table = table.drop(index="window_glr")
        assert cli("configure", "out/model", "--false-alarm-rate=0.05", "--out", "loose").code == 0
        strict, loose = (
            faultbank.load(name).monitor.estimators["window_glr"] for name in ("out/model", "loose")
        )
        freedom = (np.abs(strict.projection).sum(axis=2) > 0).sum(axis=1)
        np.testing.assert_allclose(loose.limits, scipy.stats.chi2.isf(0.05, freedom))
    assert ("MLP in 10 seconds" in ended.out) == (study == "turbine-noise-free")
    if study == "three-sensor":
        found = faultbank.load(tmp_path / "out/model").table("observers")
        blind = found[~found["expected"]]
        assert blind["observer"].tolist() == [
            "y1, y2",
            "y1, y3",
            "y2, y3",
            "y1, y2, y3, blind to u",
        ]
        assert blind["signal"].tolist() == ["y3", "y2", "y1", "u"]
        assert (found["responds"] - found["expected"]).abs().max() < 0.02
        assert "blind to u" in ended.out
    assert list(table.index) == ["mlp", "glr", "threshold", *BASELINES]
    right, fairly = table["right_fault_rate"], table["right_at_rate"]
    assert right["mlp"] > max(0.6, *right[["pca", "aakr", "nbm", "raw_classifier"]])
    assert fairly["mlp"] > fairly.drop(["mlp", "residual_classifier"]).max()
    # Trees on the same residuals win on some, by up to eight points.
    assert fairly["mlp"] > fairly["residual_classifier"] - 0.1
    assert table.loc["mlp", "false_alarm_rate"] < 0.03
    assert ("Singularity surfaces" in (tmp_path / "out/report.html").read_text()) == (
        study == "linear"
    )

    # The saved model, given a test run as a user's log, agrees with the comparison.
    runs = pd.read_parquet(tmp_path / "out/dataset/runs").query("split == 'test'")
    model = faultbank.load(tmp_path / "out/model")
    said = pd.concat(model.diagnose(run) for _, run in runs.groupby("run"))["fault"].to_numpy()
    right = (said == runs["fault"])[runs["fault"] != "healthy"].mean()
    assert right == pytest.approx(table.loc["mlp", "right_fault_rate"])


def test_the_stages_one_by_one(cli, tmp_path):
    assert "60 runs" in cli("generate", "linear", "--out", "data", "--runs", 60).out
    for name, seed in (("a", 1), ("b", 2)):
        flags = ["--dataset", "data", "--out", name, "--seed", seed, "--no-track"]
        flags += ["--set=mlp.steps=200", "--set=limits.repeats=1"]
        assert "Smallest detectable faults" in cli("train", "linear", *flags).out
    table = pd.read_csv(io.StringIO(cli("compare", "a", "b", "--dataset", "data").out))
    assert table["model"].tolist() == [*"aaabbb", *["baseline"] * 5]
    own = pd.read_csv(tmp_path / "b/comparison.csv")
    assert table["right_fault_rate"][3:].tolist() == own["right_fault_rate"].tolist()
    assert "leak" in cli("inspect", "data").out
    assert (
        "another plant"
        in cli("train", "turbine", "--dataset", "data", "--out", "c", "--no-track").err
    )
