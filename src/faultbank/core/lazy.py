"""SciPy for the modules that a diagnosis imports: it needs none, and may be installed without."""

import importlib
from typing import Any


class _Scipy:
    def __getattr__(self, part: str) -> Any:
        if part.startswith("_"):
            raise AttributeError(part)
        return importlib.import_module(f"scipy.{part}")


scipy = _Scipy()
