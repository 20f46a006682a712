"""A user's own simulator, named in a study."""

from typing import Any, Literal

from pydantic import Field

from faultbank.core.classes import built
from faultbank.core.errors import InputError, listing
from faultbank.core.settings import Settings
from faultbank.plants.plant import Plant


class CustomPlant(Settings):
    """Building it runs the user's code, as running a script would. Saved models never do."""

    kind: Literal["python"]
    target: str = Field(alias="class", pattern=r"^.+:\w+$")
    parameters: dict[str, Any] = {}

    def build(self) -> Plant:
        plant: Plant = built("plant.class", self.target, self.parameters)
        needed = "inputs", "outputs", "faults", "step", "rows", "simulate"
        if lacking := [attribute for attribute in needed if not hasattr(plant, attribute)]:
            raise InputError(f"plant.class '{self.target}' lacks {listing(lacking)}. Add them.")
        return plant
