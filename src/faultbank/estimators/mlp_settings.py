"""The perceptron's settings, apart from its training so that reading a study needs no torch."""

from typing import Annotated

from pydantic import Field

from faultbank.core.settings import Settings

Width = Annotated[int, Field(ge=1, le=2048)]
Layers = Annotated[tuple[Width, ...], Field(min_length=1, max_length=8)]


class MlpSettings(Settings):
    architectures: tuple[Layers, ...] = Field(((48, 48),), min_length=1, max_length=64)
    steps: int | None = Field(None, ge=40, le=10_000_000)
    learning_rate: float = Field(0.01, gt=0, le=1)
    tune: bool = False  # whether it trains on this plant where the shared network would do

    @property
    def asks_for_training(self) -> bool:
        """Each of these settings does."""
        return self.model_dump() != MlpSettings().model_dump()
