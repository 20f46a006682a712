"""The model folder as an MLflow `python_function`. MLflow finds this module by its name."""

import os
from dataclasses import dataclass
from typing import Any

import pandas as pd

from faultbank.core.errors import InputError
from faultbank.diagnosis.model import Model, load

_SET_BY_MLFLOW_SERVER = "__pyfunc_model_path__"


@dataclass(frozen=True)
class _Predictor:
    model: Model

    def predict(self, rows: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        from mlflow.exceptions import MlflowException

        try:
            verdicts = self.model.diagnose(pd.DataFrame(rows), **params or {})
        except InputError as error:  # so that MLflow's server answers 400 with the cause
            raise MlflowException.invalid_parameter_value(str(error)) from error
        if _SET_BY_MLFLOW_SERVER in os.environ:  # it would write NaN, which is not JSON
            return verdicts.astype(object).where(verdicts.notna(), None)
        return verdicts


def _load_pyfunc(path: str) -> _Predictor:
    return _Predictor(load(path))
