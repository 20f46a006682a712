"""The study: everything that decides a dataset and a model."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, field_serializer, model_validator

from faultbank.core.passwords import without_password
from faultbank.core.settings import Settings
from faultbank.estimators.mlp_settings import MlpSettings, Seed
from faultbank.estimators.own_settings import OwnEstimator
from faultbank.logs.options import LogSchema, ReadOptions
from faultbank.logs.treating import Asked
from faultbank.plants.custom import CustomPlant
from faultbank.plants.fmu import FmuSettings
from faultbank.plants.grid import GridPlant, Reactor, Sheet, ThreeSensor
from faultbank.plants.linear import LinearPlant
from faultbank.plants.turbine import Turbine
from faultbank.residuals.bank_settings import BankSettings
from faultbank.studies.equations import EquationSettings

_MOST_RUNS = 10_000_000
Count = Annotated[int, Field(ge=1)]
AnyPlant = (
    LinearPlant | Turbine | GridPlant | Reactor | Sheet | ThreeSensor | CustomPlant | FmuSettings
)


class LogSettings(Settings):
    healthy: tuple[str, ...] = ()
    labelled: tuple[str, ...] = ()  # each FILE or FILE=NAME
    labels: str | None = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    time: str | None = None
    asset: str | None = None
    asset_per_file: bool = False
    position: str | None = None
    wide: bool = False
    positions: tuple[float, ...] = ()
    every: str | float | None = None
    only_when: str | None = None
    counters: tuple[str, ...] = ()
    angles: tuple[str, ...] = ()
    calendar: bool = True  # whether the time of day and of the week may become inputs
    format: ReadOptions = ReadOptions()

    @field_serializer("healthy", "labelled", "labels")
    def _without_passwords(self, paths: tuple[str, ...] | str | None) -> Any:
        """A study is saved with its model, its dataset and its run in MLflow."""
        if isinstance(paths, tuple):
            return tuple(map(without_password, paths))
        return paths and without_password(paths)

    @property
    def log_schema(self) -> LogSchema:
        grid = bool(self.position or self.wide)
        asked = LogSchema.asked(self.time, self.asset, self.asset_per_file)
        columns = *self.inputs, *self.outputs
        return replace(asked, columns=columns, grid=grid, complete=bool(self.outputs))

    @property
    def asked(self) -> Asked:
        return Asked(self.every, self.only_when, self.counters, self.angles)


def file_and_name(text: str, folder: Path = Path()) -> tuple[str, str | None]:
    """FILE=NAME or FILE. A path may hold an equals sign too, so the longest file counts."""
    cuts = [at for at in reversed(range(len(text))) if text[at] == "="]
    for at in (len(text), *cuts):
        if text[:at] == "-" or os.path.exists(folder / os.path.expanduser(text[:at])):  # noqa: PTH110, PTH111
            return text[:at], text[at + 1 :] if at < len(text) else None
    return (text[: cuts[-1]], text[cuts[-1] + 1 :]) if cuts else (text, None)


class FaultSettings(Settings):
    kind: Literal["bias", "gain", "stuck", "noise", "plant", "parameter"] = "bias"
    name: str | None = None
    parameter: str | None = None
    signals: tuple[str, ...] = ()
    size: tuple[PositiveFloat, PositiveFloat] | None = None
    unit: Literal["sigma", "signal"] = "sigma"
    sign: Literal["both", "positive", "negative"] | None = None
    shapes: tuple[Literal["step", "ramp"], ...] = Field(("step", "ramp"), min_length=1)
    extent: tuple[Count, Count] = (1, 3)
    first_position: int = Field(0, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.size and self.size[0] > self.size[1]:
            raise ValueError("size is LOW HIGH, with LOW no larger than HIGH")
        if self.extent[0] > self.extent[1]:
            raise ValueError("extent is the fewest positions, then the most")
        if self.kind == "gain" and self.size and self.size[1] >= 1 and self.sign != "positive":
            raise ValueError("a gain size is a fraction below 1: 0.1 means 10%")
        if self.kind == "plant" and not (self.name and self.size):
            raise ValueError("a plant fault needs a name and a size")
        if self.kind == "parameter" and not (self.parameter and self.size):
            raise ValueError("a parameter fault needs a parameter and a size")
        if self.kind not in ("parameter", "plant") and self.parameter:
            raise ValueError('a fault with a parameter needs kind = "parameter"')
        if self.kind not in ("plant", "parameter") and self.name and len(self.signals) != 1:
            raise ValueError("a sensor fault with a name needs exactly one signal")
        return self


class DatasetSettings(Settings):
    runs: int | None = Field(None, ge=5, le=_MOST_RUNS)
    healthy_share: float = Field(0.25, gt=0, le=0.9)
    simultaneous: float = Field(0.0, ge=0, le=0.9)
    drift: float | None = Field(None, ge=0, le=1)
    seed: Seed | None = None  # by default that of the study


class AlarmSettings(Settings):
    rate: float = Field(0.01, gt=0, le=0.5)
    per: Literal["row", "run"] = "row"
    longest_window: int | None = Field(None, ge=6, le=10_000)
    window_glr: (
        tuple[Annotated[int, Field(ge=1, le=32)], Annotated[int, Field(ge=1, le=9)]] | None
    ) = None


class LimitSettings(Settings):
    shape: Literal["step", "ramp"] = "step"
    delays: tuple[PositiveFloat, ...] = ()
    repeats: int | None = Field(None, ge=1, le=10_000)


class Study(Settings):
    format: Literal[1] = 1
    name: str = Field("study", min_length=1, max_length=200)
    seed: Seed = 0
    keep_data: bool = True  # whether the model keeps a sample of its logs, for an update
    logs: LogSettings | None = None
    plant: Annotated[AnyPlant, Field(discriminator="kind")] | None = None
    equations: EquationSettings | None = None
    faults: tuple[FaultSettings, ...] = Field((), max_length=1000)
    dataset: DatasetSettings = DatasetSettings()
    bank: BankSettings = BankSettings()
    mlp: MlpSettings = MlpSettings()
    alarms: AlarmSettings = AlarmSettings()
    limits: LimitSettings = LimitSettings()
    estimators: tuple[OwnEstimator, ...] = Field((), max_length=32)

    @model_validator(mode="before")
    @classmethod
    def _with_seeds(cls, values: Any) -> Any:
        """Of a list of seeds the first makes the data, and each trains a network."""
        seeds, mlp = values.get("seed"), values.get("mlp", {})
        if isinstance(seeds, list | tuple) and seeds and isinstance(mlp, dict):
            return values | {"seed": seeds[0], "mlp": mlp | {"seeds": seeds}}
        return values

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({own.name for own in self.estimators}) < len(self.estimators):
            raise ValueError("two of the [[estimators]] have the same name")
        if self.logs is not None and self.plant is not None:
            raise ValueError(
                "a study has either [logs] or [plant], and not both; "
                "[equations] can stand beside either"
            )
        if self.logs is None and self.plant is None and self.equations is None:
            raise ValueError("a study needs [logs], [plant] or [equations]")
        for name in () if isinstance(self.plant, FmuSettings) else self.parameter_faults.values():
            if self.equations is None:
                raise ValueError("a parameter fault needs [equations], or an FMU as the plant")
            self.equations.check_quantity(name)
        if self.bank.grid != "identified" and not hasattr(type(self.plant), "boundary_covariance"):
            raise ValueError(f'bank.grid = "{self.bank.grid}" needs a 2-D plant with matrices')
        if self.alarms.window_glr and (self.bank.grid, self.alarms.per) != ("kalman", "row"):
            raise ValueError('alarms.window_glr needs bank.grid = "kalman" and alarms.per = "row"')
        return self

    @property
    def data_seed(self) -> int:
        return self.seed if self.dataset.seed is None else self.dataset.seed

    @property
    def asks_for_training(self) -> bool:
        return self.mlp.asks_for_training or bool(self.estimators)

    @property
    def parameter_faults(self) -> dict[str, str]:
        """By name, which is by default that of what it changes."""
        return {f.name or f.parameter: f.parameter for f in self.faults if f.parameter}

    @property
    def targets(self) -> dict[str, str]:
        """The parameter faults that change a quantity of the equations."""
        known = self.equations.quantities if self.equations else {}
        return {fault: name for fault, name in self.parameter_faults.items() if name in known}

    @property
    def healthy_values(self) -> dict[str, float]:
        """For each of the `targets`, its quantity as the study gives it."""
        known = self.equations.quantities if self.equations else {}
        return {fault: known[name] for fault, name in self.targets.items()}

    def as_plain(self) -> dict[str, Any]:
        """The keys and values of its file."""
        return self.model_dump(mode="json", by_alias=True, exclude_none=True)

    def anchored(self, folder: Path) -> "Study":
        """With its relative paths taken from `folder`, so that it works from anywhere."""

        def absolute(path: str) -> str:
            own = folder / Path(path).expanduser()
            # A path that came with --set may be meant from the current folder.
            return str((own if own.exists() or not Path(path).exists() else Path(path)).absolute())

        return self._with_paths(absolute, folder)

    def relative_to(self, folder: Path) -> "Study":
        """With its absolute paths given from `folder`, which can then move with the project."""

        def relative(path: str) -> str:
            try:
                return Path(os.path.relpath((folder / path).resolve(), folder.resolve())).as_posix()
            except ValueError:  # on another drive
                return path

        return self._with_paths(relative, folder)

    def _with_paths(self, changed: Callable[[str], str], folder: Path) -> "Study":
        def file(path: str | None) -> str | None:
            return path if path is None or path == "-" or "://" in path else changed(path)

        def code(target: str | None) -> str | None:
            where, _, name = (target or "").rpartition(":")
            return f"{changed(where)}:{name}" if where.endswith(".py") else target

        estimators = [
            own.model_copy(update={"target": code(own.target), "regressor": code(own.regressor)})
            for own in self.estimators
        ]
        sections: dict[str, Any] = {"estimators": tuple(estimators)}
        if self.logs is not None:
            paths = {
                "healthy": tuple(map(file, self.logs.healthy)),
                "labelled": tuple(
                    f"{file(path)}" + ("" if name is None else f"={name}")
                    for path, name in (file_and_name(text, folder) for text in self.logs.labelled)
                ),
                "labels": file(self.logs.labels),
            }
            sections["logs"] = self.logs.model_copy(update=paths)
        if isinstance(self.plant, CustomPlant):
            sections["plant"] = self.plant.model_copy(update={"target": code(self.plant.target)})
        if isinstance(self.plant, FmuSettings):
            sections["plant"] = self.plant.model_copy(update={"file": file(self.plant.file)})
        return self.model_copy(update=sections)
