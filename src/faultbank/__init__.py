"""Fault diagnosis: from a plant's healthy logs to a model that names and sizes its faults."""

import importlib
from typing import TYPE_CHECKING, Any

from faultbank.core.errors import DataWarning, InputError
from faultbank.core.logging_state import settings_kept

if TYPE_CHECKING:
    from faultbank.api import compare, fit, generate, open_dataset, train, update
    from faultbank.diagnosis.events import events
    from faultbank.diagnosis.model import Model, load
    from faultbank.diagnosis.ranking import ranking
    from faultbank.diagnosis.stream import Stream
    from faultbank.logs.read import read_log

__all__ = [
    "DataWarning",
    "InputError",
    "Model",
    "Stream",
    "compare",
    "events",
    "fit",
    "generate",
    "load",
    "open_dataset",
    "ranking",
    "read_log",
    "train",
    "update",
]
# Each is imported when it is first used, so that a command loads only what it needs.
_MODULES = {
    **dict.fromkeys(("compare", "fit", "generate", "open_dataset", "train", "update"), "api"),
    "events": "diagnosis.events",
    "ranking": "diagnosis.ranking",
    "Model": "diagnosis.model",
    "load": "diagnosis.model",
    "Stream": "diagnosis.stream",
    "read_log": "logs.read",
}
_ON_ARRAYS = "systems", "identify", "residuals"


def __getattr__(name: str) -> Any:
    if name in _ON_ARRAYS:
        importlib.import_module("faultbank.api")  # which loads most of their modules
        return importlib.import_module(f"faultbank.{name}")
    if name not in _MODULES:
        raise AttributeError(f"module 'faultbank' has no attribute '{name}'")
    with settings_kept():
        globals()[name] = getattr(importlib.import_module(f"faultbank.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
