"""The [bank] section of a study."""

from typing import Annotated, Literal

from pydantic import Field

from faultbank.core.settings import Settings
from faultbank.identify.arx import Criterion

Kind = Literal[
    "innovation",
    "free_run",
    "cross",
    "observer",
    "parameters",
    "mean",
    "variance",
    "cusum",
    "whiteness",
]


class BankSettings(Settings):
    residuals: tuple[Kind, ...] = Field(("innovation", "free_run", "cross"), min_length=1)
    method: Literal["least-squares", "frisch"] = "least-squares"
    order: int | None = Field(None, ge=1, le=30)
    max_order: int = Field(8, ge=1, le=30)
    criterion: Criterion = "mdl"
    nonlinear: bool = True
    operating_points: int = Field(1, ge=1, le=20)
    schedule: str | None = None
    observer_poles: tuple[Annotated[float, Field(gt=-1, lt=1)], ...] = ()
    tracker_memory: float = Field(100.0, ge=2)
    grid: Literal["identified", "kalman", "finite-memory"] = "identified"
    window: tuple[Annotated[int, Field(ge=1, le=12)], Annotated[int, Field(ge=1, le=12)]] = (2, 2)
    window_weights: tuple[Annotated[float, Field(gt=0)], ...] = ()
