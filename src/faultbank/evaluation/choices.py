"""Which of several models or trials to keep, from their records on the same test runs."""

from collections.abc import Mapping

import pandas as pd

from faultbank.core.errors import InputError
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.sentences import percent
from faultbank.estimators.alarm import MISSED
from faultbank.estimators.mlp_settings import Trial
from faultbank.evaluation.compare import Cards, compare
from faultbank.evaluation.metrics import Scorecard
from faultbank.evaluation.operating_curve import RIGHT
from faultbank.training.train import Training

_FAILED = 0.5  # of what an estimator that learns nothing gets right
_SPREAD = ["false_alarm_rate", "detection_rate", "right_fault_rate", "right_at_rate", "size_error"]


def sweep_table(training: Training, scored: Cards) -> pd.DataFrame:
    """A row for each trial. `_spread` is the standard deviation over the seeds of its settings."""
    fitted, rate = training.fitted, training.model.false_alarm_rate
    cards = {t: scored[0, "mlp" if t == fitted.chosen else str(t)] for t in fitted.networks}
    table = pd.DataFrame(
        trial._asdict()
        | {"layers": "x".join(map(str, trial.layers)), "steps": trial.steps or "usual"}
        | {"chosen": trial == fitted.chosen, "best_validation_loss": network.validation_loss}
        | cards[trial].summary()
        | {"right_at_rate": float(cards[trial].curve.at(rate, RIGHT))}
        for trial, network in fitted.networks.items()
    )
    spreads = table.groupby([*Trial._fields[:-1]], sort=False)[_SPREAD].transform("std")
    return table.join(spreads.add_suffix("_spread"))


def training_failure(cards: Mapping[str, Scorecard], rate: float) -> str:
    """Empty unless the network falls far short of what the same evidence gives without training."""
    right = {name: float(cards[name].curve.at(rate, RIGHT)) for name in ("mlp", "glr", "threshold")}
    rival = max(right, key=right.__getitem__)
    if not right["mlp"] < _FAILED * right[rival]:
        return ""
    return (
        f"The training has failed: at an equal rate of false alarms the MLP names the right fault "
        f"on {percent(right['mlp'])} of faulty rows, and '{rival}' on {percent(right[rival])}. "
        "Lower mlp.learning_rate, or raise mlp.steps and dataset.runs."
    )


def shortfall(
    new: Scorecard, rate: float, holder: Model, dataset: Dataset, executor: Executor
) -> str:
    """Why a new model may not take the `holder`'s place; empty if it is no worse."""
    try:
        old = compare([holder], dataset, {}, executor)[0, holder.estimator]
    except InputError as error:
        return f"They cannot be compared. {error}"
    right, was_right = (float(card.curve.at(rate, RIGHT)) for card in (new, old))
    false, was_false = (card.summary()["false_alarm_rate"] for card in (new, old))
    if not right >= was_right:
        return (
            f"At an equal rate of false alarms the new model is right on {right:.2%} of faulty "
            f"rows, and the holder on {was_right:.2%}."
        )
    if false > max(was_false, MISSED * holder.false_alarm_rate):
        return f"The holder alarms on {was_false:.2%} of healthy rows, and the new one {false:.2%}."
    return ""
