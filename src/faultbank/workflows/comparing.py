"""Saved models, the baselines and others' predictions, side by side on one dataset."""

from collections.abc import Mapping, Sequence

import pandas as pd

from faultbank.core.errors import InputError
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.diagnosis.model import Model
from faultbank.estimators.own_settings import BASELINES, BUILT_IN
from faultbank.evaluation.compare import check_fits, compare, comparison_table
from faultbank.evaluation.fit_baselines import fit_baselines
from faultbank.evaluation.predictions import Predictions
from faultbank.logs.cells import Cells
from faultbank.training.material import Material


def comparison_of(
    models: Sequence[Model],
    names: Sequence[str],
    dataset: Dataset,
    predictions: Mapping[str, Cells],
    executor: Executor,
) -> pd.DataFrame:
    """All that is calibrated here gets the false-alarm rate of the first model."""
    if not models:
        raise InputError("Give at least one model to compare.")
    for model in models:
        check_fits(model, dataset)
    for name in predictions:
        if not name or name in (*BUILT_IN, *BASELINES):
            raise InputError(f"Predictions need a name of their own, and '{name}' is none.")
    alarms = dataset.study.alarms.model_copy(update={"rate": models[0].false_alarm_rate})
    given = {name: Predictions.of(table, dataset, alarms) for name, table in predictions.items()}
    baselines = fit_baselines(dataset, Material.of(dataset.study, dataset).identified, alarms)
    return comparison_table(compare(models, dataset, baselines | given, executor), names, models[0])
