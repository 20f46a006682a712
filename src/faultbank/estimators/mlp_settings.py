"""The perceptron's settings, apart from its training so that reading a study needs no torch."""

import itertools
import math
from typing import Annotated, Any, NamedTuple, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from faultbank.core.settings import Settings

LEARNING_RATE = 0.01
_MOST_TRIALS = 256

Width = Annotated[int, Field(ge=1, le=2048)]
Layers = Annotated[tuple[Width, ...], Field(min_length=1, max_length=8)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Trial(NamedTuple):
    layers: tuple[int, ...]
    steps: int | None
    learning_rate: float
    tune: bool  # without, it is the shared network as it stands
    seed: int


class MlpSettings(Settings):
    """Each key lists the values to try. One value stands for a list of one."""

    architectures: tuple[Layers, ...] = Field(((48, 48),), min_length=1, max_length=64)
    steps: tuple[Annotated[int, Field(ge=40, le=10_000_000)], ...] = ()
    learning_rate: tuple[Annotated[float, Field(gt=0, le=1)], ...] = Field(
        (LEARNING_RATE,), min_length=1
    )
    # Whether it trains on this plant where the shared network would do.
    tune: tuple[bool, ...] = Field((False,), min_length=1)
    seeds: tuple[Seed, ...] = ()  # by default that of the study

    @field_validator("steps", "learning_rate", "tune", "seeds", mode="before")
    @classmethod
    def _listed(cls, value: Any) -> Any:
        return () if value is None else value if isinstance(value, list | tuple) else (value,)

    @model_serializer(mode="wrap")
    def _as_given(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        return {
            key: values if values[1:] or key == "architectures" else values[0]
            for key, values in dump(self).items()
            if values
        }

    @model_validator(mode="after")
    def _check(self) -> Self:
        if math.prod(max(len(values), 1) for _, values in self) > _MOST_TRIALS:
            raise ValueError(f"these lists make more than {_MOST_TRIALS} trials")
        return self

    @property
    def asks_for_training(self) -> bool:
        """Each of these settings does."""
        return self.model_dump() != MlpSettings().model_dump()

    def trials(self, seed: int) -> list[Trial]:
        lists = self.architectures, list[int | None](self.steps or [None]), self.learning_rate
        trials = [
            Trial(layers, steps, rate, True, own)
            for layers, steps, rate in itertools.product(*lists)
            for own in self.seeds or [seed]
        ]
        if len({*self.tune}) > 1:
            trials.append(Trial(MlpSettings().architectures[0], None, 0.0, False, seed))
        return list(dict.fromkeys(trials))
