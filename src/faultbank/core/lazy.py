"""Packages that may not be installed: the extras, and SciPy, of which a diagnosis needs none."""

import importlib
from types import ModuleType
from typing import Any

from faultbank.core.errors import InputError


class _Scipy:
    def __getattr__(self, part: str) -> Any:
        if part.startswith("_"):
            raise AttributeError(part)
        return importlib.import_module(f"scipy.{part}")


scipy = _Scipy()


def extra(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"This needs the package {module.partition('.')[0]}. Install faultbank with its extra "
            f"[{name}]."
        ) from error
