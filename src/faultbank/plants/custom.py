"""A user's own simulator, named in a study."""

import importlib
import importlib.util
import sys
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from faultbank.core.errors import InputError, listing
from faultbank.core.settings import Settings
from faultbank.plants.plant import Plant


class CustomPlant(Settings):
    """Building it runs the user's code, as running a script would. Saved models never do."""

    kind: Literal["python"]
    target: str = Field(alias="class", pattern=r"^.+:\w+$")
    parameters: dict[str, Any] = {}

    def build(self) -> Plant:
        where, _, name = self.target.rpartition(":")
        try:
            plant: Plant = getattr(_module(where), name)(**self.parameters)
        except (ImportError, OSError, AttributeError, TypeError, SyntaxError) as error:
            raise InputError(
                f"plant.class '{self.target}' cannot be built: {error}. "
                "Write it as 'file.py:Class' or 'package.module:Class'."
            ) from error
        needed = "inputs", "outputs", "faults", "step", "rows", "simulate"
        if lacking := [attribute for attribute in needed if not hasattr(plant, attribute)]:
            raise InputError(f"plant.class '{self.target}' lacks {listing(lacking)}. Add them.")
        return plant


def _module(where: str) -> object:
    if not where.endswith(".py"):
        return importlib.import_module(where)
    spec = importlib.util.spec_from_file_location(f"faultbank_plant_{Path(where).stem}", where)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
