"""What format 1 saved must open and agree in every later release. Never regenerate these files.

They are from `faultbank run tests/format1/study.toml` and the same for grid.toml. Each log is a
simulated test run, and its verdicts are those of the release that made the model.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import faultbank
from faultbank.datasets.dataset import Dataset
from faultbank.studies.study_file import read_study
from tests.support import assert_same_verdicts

FOLDER = Path(__file__).with_name("format1")


@pytest.mark.parametrize("estimator", ["mlp", "glr", "threshold"])
@pytest.mark.parametrize("name", ["model", "grid-model"])
def test_a_model_gives_its_verdicts(name, estimator):
    expected = pd.read_parquet(FOLDER / f"{name}-verdicts.parquet").query("estimator == @estimator")
    log = pd.read_parquet(FOLDER / f"{name}-log.parquet")
    verdicts = faultbank.load(FOLDER / name).diagnose(log, estimator)
    assert verdicts["alarm"].any()
    assert_same_verdicts(verdicts, expected.drop(columns="estimator"), tolerance=1e-6)


def test_the_dataset_and_the_study_still_train_and_compare(cli):
    study = read_study(str(FOLDER / "model/study.toml"), {})
    assert study.model_dump() == Dataset.open(FOLDER / "dataset").study.model_dump()
    dataset = shutil.copytree(FOLDER / "dataset", "dataset")
    assert (
        cli("train", FOLDER / "study.toml", "--dataset", dataset, "--out", "new", "--no-track").code
        == 0
    )
    Path("again.csv").write_text(cli("compare", FOLDER / "model", "--dataset", dataset).out)
    again, saved = (
        pd.read_csv(path)[:3] for path in ("again.csv", FOLDER / "model/comparison.csv")
    )
    pd.testing.assert_frame_equal(again.drop(columns="model"), saved.drop(columns="model"))
