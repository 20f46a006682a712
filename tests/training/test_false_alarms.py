"""The requested rate decides the limits, on a plant that is the same tomorrow."""

import numpy as np
import pandas as pd
import pytest

from faultbank.datasets.executors import Executor
from faultbank.datasets.plant_source import PlantSource
from faultbank.plants.plant import Scenario
from faultbank.studies.study_file import build_study
from faultbank.training.train import train
from faultbank.workflows.stages import generated

pytestmark = [
    pytest.mark.xdist_group("rates"),
    pytest.mark.parametrize("estimator", ["mlp", "glr", "threshold"]),
]
RATES = 0.05, 0.01, 0.001
# Its errors are as large as the smallest fault, so that no floor can stand in for a limit.
STUDY = {
    "plant": {
        "kind": "linear",
        "inputs": ["u"],
        "outputs": ["a", "b"],
        "A": [[0.8, 0.0], [0.1, 0.6]],
        "B": [[0.2], [0.3]],
        "C": [[1.0, 0.0], [0.0, 1.0]],
        "process_noise": 0.05,
        "sensor_noise": 0.05,
    },
    "faults": [{"size": (0.02, 0.4), "unit": "signal"}],
    "dataset": {"runs": 400, "healthy_share": 0.5},
    "mlp": {"steps": 600},
}


@pytest.fixture(scope="module")
def models():
    studies = [build_study(STUDY | {"alarms": {"rate": rate}}, "plant") for rate in RATES]
    with generated(PlantSource(studies[0]), Executor()) as dataset:
        return [train(study, dataset, Executor()).model for study in studies]


@pytest.fixture(scope="module")
def later():
    """Runs that no model has seen, with a gap between them."""
    plant, rng = build_study(STUDY, "plant").plant, np.random.default_rng(7)
    runs = np.vstack([plant.simulate(Scenario(plant.rows, rng)) for _ in range(150)])
    time = np.arange(len(runs)) + 100 * (np.arange(len(runs)) // plant.rows)
    return pd.DataFrame(runs, columns=["u", "a", "b"]).assign(time=time)


@pytest.mark.filterwarnings("ignore:.*gaps of over")
def test_the_false_alarm_rate_is_kept(models, later, estimator):
    found = np.array([model.diagnose(later, estimator)["alarm"].mean() for model in models])
    assert (found <= 2 * np.array(RATES)).all()
    assert found[0] >= RATES[0] / 5


@pytest.mark.filterwarnings("ignore:.*gaps of over")
def test_a_higher_rate_finds_smaller_faults(models, later, estimator):
    faint = later[:20_000].assign(a=lambda log: log["a"] + 0.05)
    found = [model.diagnose(faint, estimator)["alarm"].mean() for model in models]
    assert found[0] > found[1] + 0.02 > found[2] + 0.04
