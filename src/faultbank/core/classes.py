"""A class that a study names. Importing it runs the user's code, as running a script would."""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from faultbank.core.errors import InputError


def _class_named(target: str) -> Any:
    """By 'file.py:Class', 'package.module:Class' or 'package.module.Class'."""
    where, _, name = target.rpartition(":" if ":" in target else ".")
    if not where.endswith(".py"):
        return getattr(importlib.import_module(where), name)
    spec = importlib.util.spec_from_file_location(f"faultbank_plant_{Path(where).stem}", where)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, name)


def built(key: str, target: str, parameters: Mapping[str, Any]) -> Any:
    try:
        return _class_named(target)(**parameters)
    except (ImportError, OSError, AttributeError, TypeError, ValueError, SyntaxError) as error:
        raise InputError(
            f"{key} '{target}' cannot be built: {error}. "
            "Write it as 'file.py:Class' or 'package.module:Class'."
        ) from error
