"""The commands that make a model from an old one: `update` and `configure`."""

import contextlib
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from faultbank.cli import console, options
from faultbank.cli.making import make_model
from faultbank.core.errors import InputError
from faultbank.faults.catalogue import HEALTHY
from faultbank.logs.cells import Cells
from faultbank.logs.options import ReadOptions
from faultbank.storage.atomic import MANIFEST, check_replaceable

if TYPE_CHECKING:
    from faultbank.diagnosis.model import Model


@options.reads_logs
def update(
    model: options.ModelArgument,
    out: options.ModelOut,
    reading: ReadOptions,
    healthy: Annotated[
        list[str] | None, Argument(metavar="[HEALTHY...]", help="New logs of the healthy plant.")
    ] = None,
    labelled: options.Labelled = None,
    reviewed: Annotated[
        str | None,
        Option(
            metavar="EVENTS",
            help="The file of `diagnose --events`, with healthy or a name in its column fault.",
        ),
    ] = None,
    log: Annotated[
        list[str] | None,
        Option("--log", metavar="LOG", help="The log of those events. May be repeated."),
    ] = None,
    store: options.Store = None,
    forget_before: Annotated[
        str | None, Option(metavar="TIME", help="Drop what the plant did before this time.")
    ] = None,
    forget_all: Annotated[
        bool, Option("--forget-all", help="Learn from the new logs alone, as after an overhaul.")
    ] = False,
    track: options.Track = True,
    register: options.Register = None,
) -> None:
    """Make a model with the same settings that also knows new logs, marked events or closed alarms.

    It first says how the new healthy rows differ, and ends with old and new side by side.

    Example: faultbank update models/pump winter.csv --out models/pump-2
    """
    from faultbank.datasets.log_source import read_labelled
    from faultbank.diagnosis import sentences
    from faultbank.diagnosis.model import load
    from faultbank.logs.maintenance import read_entries
    from faultbank.logs.read import read_logs
    from faultbank.reports import wording
    from faultbank.workflows.update import Update, study_to_update

    old = load(model)
    study_to_update(old, forget_all)
    check_replaceable(out, "model")
    if Path(model).resolve() in out.resolve().parents:
        raise InputError(f"{out} would lie within the old model. Choose another --out.")
    events = None if reviewed is None else read_entries(reviewed, reading)
    stored: list[dict[str, Any]] = []
    logs: Sequence[Cells] = read_logs(log or [], reading, old.log_schema)
    if store is not None:
        from faultbank.alarms.closed import closed_alarms
        from faultbank.alarms.store import Store

        if reviewed or log:
            raise InputError("Give either --store or --reviewed, and the other in a second update.")
        with contextlib.closing(Store(store, create=False)) as opened:
            events, logs, stored = closed_alarms(opened, old)
    planned = Update.plan(
        old,
        read_logs(healthy or [], reading, old.log_schema),
        read_labelled(labelled or [], reading, old.log_schema),
        events,
        logs,
        forget_before,
        forget_all,
        stored=stored,
    )
    console.show(
        "How the new healthy rows differ from what the model expects, in each signal's units. "
        f"It alarms on {sentences.percent(planned.differences.alarms)} of them.",
        wording.differences(planned.differences.table),
    )
    for name, rows in planned.new_rows.items():
        novel = "" if name in (*old.faults, HEALTHY) else ", a new fault"
        console.say(f"Learning {rows:,} rows as '{name}'{novel}.")
    if (out / MANIFEST).exists() and Path(model).exists() and out.samefile(model):
        console.say(f"The old model is kept in {_set_aside(old, out)}.")
    make_model(
        lambda executor, _: planned.carry_out(executor), out, None, track, register, updated=old
    )


def configure(
    model: options.ModelArgument,
    out: options.ModelOut,
    estimator: Annotated[
        str | None, Option(metavar="NAME", help="The one that is to answer by default.")
    ] = None,
    false_alarm_rate: Annotated[
        float | None, Option(metavar="RATE", help="The share of healthy rows that may alarm.")
    ] = None,
) -> None:
    """Change a model's default estimator or its false-alarm rate, without fitting it again.

    Example: faultbank configure models/pump --false-alarm-rate 0.001 --out models/pump-calm
    """
    from faultbank.diagnosis.model import load
    from faultbank.workflows.configure import configured

    changed = configured(load(model), estimator, false_alarm_rate)
    changed.save(out)
    console.say(
        f"Saved the model in {out}. It answers with {changed.estimator}, at a false-alarm rate "
        f"of {changed.false_alarm_rate:g}."
    )


def _set_aside(model: "Model", folder: Path) -> Path:
    folder = folder.resolve()
    names = (folder.with_name(f"{folder.name}.{number}") for number in itertools.count(1))
    free = next(name for name in names if not name.exists())
    model.save(free)
    return free
