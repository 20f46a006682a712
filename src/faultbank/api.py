"""The Python calls that stand for the commands which make and compare models."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pandas as pd

from faultbank.core.errors import InputError, warn, warnings_noted
from faultbank.core.logging_state import settings_kept
from faultbank.diagnosis.model import Model, load
from faultbank.logs.cells import Cells
from faultbank.logs.formats.detect import PathLike

if TYPE_CHECKING:
    from faultbank.workflows.frames import OpenDataset
    from faultbank.workflows.stages import Outcome

Frames: TypeAlias = pd.DataFrame | Sequence[pd.DataFrame]


@settings_kept()
@warnings_noted()
def fit(
    frames: Frames,
    *,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    time: str | None = None,
    asset: str | None = None,
    position: str | None = None,
    wide: bool = False,
    positions: Sequence[float] = (),
    every: str | float | None = None,
    only_when: str | None = None,
    counters: Sequence[str] = (),
    angles: Sequence[str] = (),
    calendar: bool = True,
    labelled: Frames | Mapping[str, Frames] = (),
    labels: pd.DataFrame | None = None,
    fault_kind: Literal["bias", "gain"] | None = None,
    fault_size: tuple[float, float] | None = None,
    fault_unit: Literal["sigma", "signal"] = "sigma",
    fault_sensors: Sequence[str] = (),
    equations: Any = None,
    faults: Sequence[Mapping[str, Any]] = (),
    false_alarm_rate: float = 0.01,
    seed: int = 0,
    tune: bool = False,
    estimators: Mapping[str, Any] | None = None,
    keep_no_data: bool = False,
    settings: dict[str, Any] | None = None,
    track: bool = False,
) -> Model:
    """Fit a model to one or several healthy logs. The arguments are those of `faultbank fit`.

    `labelled` may map each fault's name to the logs that are all of it.
    `equations` is a dict with the keys of a study's [equations], a linear system of python-control
    or SciPy, or the name of a study. `faults` are taught too, each with the keys of [[faults]].
    `estimators` maps a name to a scikit-learn classifier, a pair of classifier and regressor, or
    a torch module. Copies of them are trained, beside the model's own three.
    `settings` sets other keys of the study, such as {"dataset.runs": 300}. With `track` the
    study is recorded in MLflow. Where nothing is trained, the model's tables and its report are
    worked out when they are first read or saved.
    """
    from faultbank.datasets.executors import Executor
    from faultbank.datasets.log_source import LogSource
    from faultbank.logs.maintenance import MaintenanceLog
    from faultbank.studies.matrices import keys_of
    from faultbank.studies.study_file import fit_study, read_equations, with_estimators
    from faultbank.workflows.stages import run_study

    healthy, recorded = _tables(frames, "healthy"), _labelled_tables(labelled)
    entries = None if labels is None else MaintenanceLog.of(Cells.of(labels, "labels"))
    logs: dict[str, Any] = {"inputs": _names(inputs), "outputs": _names(outputs), "time": time}
    logs |= {"asset": asset, "position": position, "wide": wide, "positions": list(positions)}
    logs |= {"every": every, "only_when": only_when, "calendar": calendar}
    logs |= {"counters": _names(counters), "angles": _names(angles)}
    fault = {
        "kind": fault_kind,
        "size": fault_size,
        "unit": fault_unit,
        "signals": _names(fault_sensors),
    }
    if isinstance(equations, str | os.PathLike):
        stated = read_equations(os.fspath(equations))
        equations, faults = stated["equations"], [*stated["faults"], *faults]
    elif equations is not None and not isinstance(equations, Mapping):
        equations = keys_of(equations)
    settings = {"keep_data": not keep_no_data, "mlp.tune": tune} | (settings or {})
    labelled_too = bool(recorded or entries)
    study = fit_study(
        "fit", logs, fault, labelled_too, false_alarm_rate, seed, settings, equations, faults
    )
    source = LogSource.read(with_estimators(study, estimators), healthy, recorded, entries)
    return _made(lambda: run_study(source, Executor()), track)


@settings_kept()
@warnings_noted()
def update(
    model: Model | PathLike,
    frames: Frames = (),
    *,
    labelled: Frames | Mapping[str, Frames] = (),
    reviewed: pd.DataFrame | None = None,
    log: Frames | Mapping[str, pd.DataFrame] = (),
    forget_before: Any = None,
    forget_all: bool = False,
    estimators: Mapping[str, Any] | None = None,
    track: bool = False,
) -> Model:
    """A new model that knows these logs too. The arguments are those of `faultbank update`.

    `reviewed` holds the events of `log`, with `fault` corrected. Where they have a column `log`,
    that argument maps its names to the frames. `model` itself does not change.
    """
    from faultbank.datasets.executors import Executor
    from faultbank.workflows.update import Update

    old = model if isinstance(model, Model) else load(model)
    logs = [*map(Cells.of, log.values(), log)] if isinstance(log, Mapping) else _tables(log, "log")
    planned = Update.plan(
        old,
        _tables(frames, "healthy"),
        _labelled_tables(labelled),
        None if reviewed is None else Cells.of(reviewed, "reviewed"),
        logs,
        forget_before,
        forget_all,
        estimators,
    )
    return _made(lambda: planned.carry_out(Executor()), track, old)


@settings_kept()
def generate(
    study: PathLike,
    out: PathLike,
    *,
    runs: int | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
) -> "OpenDataset":
    """Write the labelled runs of a study, which is a TOML file or a built-in name."""
    from faultbank.datasets import generate as generating
    from faultbank.datasets.executors import Executor
    from faultbank.studies.study_file import read_study, with_flags

    chosen = read_study(os.fspath(study), with_flags(settings or {}, seed, runs))
    generating.generate(generating.open_source(chosen), os.fspath(out), Executor())
    return open_dataset(out)


@settings_kept()
def open_dataset(path: PathLike) -> "OpenDataset":
    from faultbank.datasets.dataset import Dataset
    from faultbank.workflows.frames import OpenDataset

    return OpenDataset(Dataset.open(os.fspath(path)))


@settings_kept()
@warnings_noted()
def train(
    study: PathLike,
    *,
    dataset: PathLike | None = None,
    estimators: Mapping[str, Any] | None = None,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    track: bool = False,
) -> Model:
    """Train a study's model on a `dataset`, or on one made on the way. The rest is as in `fit`."""
    from faultbank.datasets.dataset import Dataset
    from faultbank.datasets.executors import Executor
    from faultbank.datasets.generate import open_source
    from faultbank.studies.study_file import read_study, with_estimators, with_flags
    from faultbank.workflows.stages import run_study, train_and_score

    chosen = read_study(os.fspath(study), with_flags(settings or {}, seed))
    chosen = with_estimators(chosen, estimators)
    if dataset is None:
        return _made(lambda: run_study(open_source(chosen), Executor()), track)
    opened = Dataset.open(os.fspath(dataset))
    opened.check_settings(chosen, settings or ())
    return _made(lambda: train_and_score(chosen, opened, Executor()), track)


@settings_kept()
def compare(
    models: Model | PathLike | Sequence[Model | PathLike] | Mapping[str, Model | PathLike],
    dataset: PathLike,
    *,
    predictions: Mapping[str, pd.DataFrame | PathLike] | None = None,
) -> pd.DataFrame:
    """The comparison on a dataset's test split, with a row for each estimator and baseline.

    `models` may map a name to each. `predictions` maps one to verdicts that were made elsewhere.
    """
    from faultbank.datasets.dataset import Dataset
    from faultbank.datasets.executors import Executor
    from faultbank.logs.options import ReadOptions
    from faultbank.logs.read import read_cells
    from faultbank.workflows.comparing import comparison_of

    if isinstance(models, Mapping):
        names, listed = [*models], [*models.values()]
    else:
        listed = [models] if isinstance(models, Model | str | os.PathLike) else [*models]
        names = [own.name if isinstance(own, Model) else os.fspath(own) for own in listed]
    tables = {
        name: Cells.of(own, name)
        if isinstance(own, pd.DataFrame)
        else read_cells(own, ReadOptions())
        for name, own in (predictions or {}).items()
    }
    loaded = [own if isinstance(own, Model) else load(own) for own in listed]
    return comparison_of(loaded, names, Dataset.open(os.fspath(dataset)), tables, Executor())


def _made(
    work: "Callable[[], Outcome | Model]", track: bool, updated: Model | None = None
) -> Model:
    from faultbank.tracking.tracker import Tracker

    tracker = Tracker.connect() if track else None
    outcome = work()
    if tracker is not None:
        try:
            tracker.record(outcome, updated)
        except InputError as error:  # the caller must still get the model
            warn(str(error))
    return outcome if isinstance(outcome, Model) else outcome.model


def _labelled_tables(labelled: Frames | Mapping[str, Frames]) -> list[Cells]:
    from faultbank.datasets.labelling import named

    if not isinstance(labelled, Mapping):
        return _tables(labelled, "labelled")
    return [
        named(table, str(name))
        for name, own in labelled.items()
        for table in _tables(own, f"'{name}'")
    ]


def _tables(frames: Frames, role: str) -> list[Cells]:
    if isinstance(frames, str | os.PathLike):
        raise InputError(
            f"The {role} logs are DataFrames. Pass faultbank.read_log('{Path(frames)}')."
        )
    listed = list(frames) if isinstance(frames, list | tuple) else [frames]
    return [Cells.of(frame, f"{role} frame {index + 1}") for index, frame in enumerate(listed)]


def _names(names: Sequence[str]) -> list[str]:
    return names.split(",") if isinstance(names, str) else [str(name) for name in names]
