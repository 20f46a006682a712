"""Training a user's estimator on the MLP's examples, and turning it into data."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.estimators import examples
from faultbank.estimators.classifier import PRESENT, UNTAUGHT, Classifier, rows_of, unit_of
from faultbank.estimators.examples import Examples
from faultbank.estimators.mlp import Mlp, OutputSettings
from faultbank.estimators.onnx_graph import OnnxGraph
from faultbank.estimators.own_settings import OwnEstimator

_MOST_ROWS = 80_000  # a default forest takes a minute for them
_TRIAL_SHAPE = 600, 112  # rows and columns of noise, as wide as a real table
_CHECKED_ROWS = 500
_ROUNDING, _MOST_DIFFERING = 0.01, 0.02  # in single precision, a few rows may take another branch


def check_storable(own: OwnEstimator) -> None:
    """By a trial on noise, which takes a moment where the training may take long."""
    first, regressor = own.build()
    with _refused(own, "cannot be stored as data"):
        if _is_module(first):
            from faultbank.estimators.train_module import check_exports

            if regressor is not None:
                raise TypeError("a torch module gives the size itself, and takes no regressor")
            check_exports(first)
            return
        rows = np.random.default_rng(0).normal(size=_TRIAL_SHAPE).astype(np.float32)
        _graph(first, "classifier", rows, rows[:, : UNTAUGHT + 1].argmax(axis=1), 0)
        if regressor is not None:
            _graph(regressor, "regressor", rows, rows[:, 0], 0)


def fit_own(
    own: OwnEstimator, like: Mlp, training: Examples, validation: Examples, steps: int, seed: int
) -> Mlp | Classifier:
    """`like` is the MLP of the same plant."""
    first, regressor = own.build()
    with _refused(own, "cannot be trained"):
        if _is_module(first):
            from faultbank.estimators.train_module import train_module

            return train_module(first, like, training, validation, steps, seed)
        rng, faults = np.random.default_rng(seed), len(like.least)

        def drawn(marked: Array) -> tuple[Array, tuple[Array, ...]]:
            chosen = np.sort(rng.permutation(np.flatnonzero(marked))[:_MOST_ROWS])
            pairs = np.unravel_index(chosen, marked.shape)
            return rows_of(training.inputs[pairs][:, None], training.fault[pairs], faults), pairs

        present = training.naming[:, :, examples.PRESENT] > 0
        labels = np.where(training.target[:, 1:2] > 0, UNTAUGHT, PRESENT * present)
        rows, pairs = drawn(np.broadcast_to(training.target.any(axis=1)[:, None], present.shape))
        chances, correction = _graph(first, "classifier", rows, labels[pairs], seed), None
        if regressor is not None:
            rows, pairs = drawn(present)
            size, filtered = training.sizing[pairs][:, [examples.SIZE, examples.FILTERED]].T
            error = (size - filtered) / unit_of(filtered, OutputSettings())
            correction = _graph(regressor, "regressor", rows, error, seed)
    return Classifier(
        chances, correction, like.least, like.recorded, like.growth_time, like.several
    )


def _graph(estimator: Any, role: str, rows: Array, targets: Array, seed: int) -> OnnxGraph:
    """Of the fitted estimator, checked to give the same answers."""
    import skl2onnx
    from sklearn.base import BaseEstimator, is_classifier, is_regressor

    classifies = role == "classifier"
    has_role = is_classifier if classifies else is_regressor
    if not (isinstance(estimator, BaseEstimator) and has_role(estimator)):
        raise TypeError(f"{type(estimator).__name__} is no scikit-learn {role}")
    if classifies and not hasattr(estimator, "predict_proba"):
        raise TypeError("it has no predict_proba; CalibratedClassifierCV gives it one")
    unseeded = [k for k, v in estimator.get_params().items() if "random_state" in k and v is None]
    estimator.set_params(**dict.fromkeys(unseeded, seed)).fit(rows, targets)
    options = {"zipmap": False} if classifies else None
    graph = OnnxGraph.of(skl2onnx.to_onnx(estimator, rows[:1], options=options).SerializeToString())
    some = rows[:: 1 + len(rows) // _CHECKED_ROWS]
    predict = estimator.predict_proba if classifies else estimator.predict
    said = predict(some).reshape(len(some), -1)
    if 1 - (np.abs(graph(some) - said) <= _ROUNDING).all(axis=1).mean() > _MOST_DIFFERING:
        raise ValueError("as ONNX it gives other answers")
    return graph


def _is_module(estimator: Any) -> bool:
    return any(kind.__module__.startswith("torch.nn") for kind in type(estimator).__mro__)


@contextlib.contextmanager
def _refused(own: OwnEstimator, problem: str) -> Iterator[None]:
    """Anything may be raised by the user's code, and by the converters."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:
        cause = " ".join(str(error).split()).partition(" It usually means")[0][:300].rstrip(".")
        raise InputError(
            f"The estimator '{own.name}' {problem}: {cause}. A model holds it as ONNX. Any other "
            "can be scored with `faultbank compare --predictions`."
        ) from error
