"""An estimator of the user's own, as a study names it or as Python gives it."""

import copy
from collections.abc import Mapping
from typing import Any, Self

from pydantic import Field, PrivateAttr, model_validator

from faultbank.core.classes import built
from faultbank.core.errors import InputError
from faultbank.core.settings import Settings

BUILT_IN = "mlp", "glr", "threshold", "window_glr"
BASELINES = "pca", "aakr", "nbm", "raw_classifier", "residual_classifier"
NAME = r"^\w([\w .+-]{0,58}\w)?$"


class OwnEstimator(Settings):
    name: str = Field(pattern=NAME)
    target: str | None = Field(None, alias="class")  # none for what a study cannot describe
    parameters: dict[str, Any] = {}
    regressor: str | None = None
    regressor_parameters: dict[str, Any] = {}
    _given: tuple[Any, Any] | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.name in (*BUILT_IN, *BASELINES):
            raise ValueError(f"the name '{self.name}' is that of a built-in estimator")
        return self

    def holding(self, given: Any) -> "OwnEstimator":
        held = self.model_copy()
        held._given = _pair(given)
        return held

    def build(self) -> tuple[Any, Any]:
        """A fresh classifier or module, and a regressor or None."""
        if self._given is not None:
            return copy.deepcopy(self._given)
        if self.target is None:
            raise InputError(
                f"The estimator '{self.name}' has no class. Name one in [[estimators]], or pass "
                "the object in Python's `estimators`."
            )
        return (
            built("estimators.class", self.target, self.parameters),
            self.regressor
            and built("estimators.regressor", self.regressor, self.regressor_parameters),
        )

    @property
    def is_of_scikit_learn(self) -> bool:
        """Whether building it calls nothing but that library's estimators."""
        from sklearn.utils import all_estimators

        known = {_path(kind) for _, kind in all_estimators()}
        targets = [self.target or "", *filter(None, [self.regressor])]
        return all(target.replace(":", ".") in known for target in targets)


def described(name: Any, given: Any) -> dict[str, Any]:
    """The keys of [[estimators]] for an object, as far as they can rebuild it."""
    keys: dict[str, Any] = {"name": name}
    places = ("class", "parameters"), ("regressor", "regressor_parameters")
    for own, (kind, settings) in zip(_pair(given), places, strict=True):
        if own is not None:
            if (changed := _changed_parameters(own)) is None:
                return {"name": name}
            keys |= {kind: _path(type(own)), settings: changed}
    return keys


def _pair(given: Any) -> tuple[Any, Any]:
    is_pair = isinstance(given, tuple | list) and len(given) == 2
    return (given[0], given[1]) if is_pair else (given, None)


def _path(kind: type) -> str:
    return f"{kind.__module__.partition('._')[0]}.{kind.__name__}"


def _changed_parameters(estimator: Any) -> Mapping[str, Any] | None:
    """None unless it is scikit-learn's, and TOML can hold them."""
    if not type(estimator).__module__.startswith("sklearn."):
        return None
    try:
        usual = type(estimator)().get_params(deep=False)
    except (TypeError, AttributeError):
        return None
    given = estimator.get_params(deep=False)
    changed = {key: value for key, value in given.items() if repr(value) != repr(usual[key])}
    plain = all(type(value) in (bool, int, float, str) for value in changed.values())
    return changed if plain else None
