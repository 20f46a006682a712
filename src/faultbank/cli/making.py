"""What all commands that make a model do around the work: show it, save it and track it."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from faultbank.cli import console
from faultbank.core.errors import InputError, warn
from faultbank.storage.mlflow_store import check_alias, check_name

if TYPE_CHECKING:
    from faultbank.datasets.executors import Executor
    from faultbank.diagnosis.model import Model
    from faultbank.workflows.stages import Outcome


# The second argument is the model that now holds the alias of --promote, if any does.
Work: TypeAlias = "Callable[[Executor, Model | None], Outcome | Model]"


@contextlib.contextmanager
def working(scheduler: str | None) -> "Iterator[Executor]":
    """An executor that shows its progress."""
    from faultbank.datasets import executors

    with console.progress() as report, executors.connect(scheduler, report) as executor:
        yield executor


def make_model(
    work: Work,
    out: Path,
    scheduler: str | None,
    track: bool,
    register: str | None,
    promote: str | None = None,
    updated: "Model | None" = None,
) -> "Model":
    from faultbank.cli.findings import show_assets, show_findings
    from faultbank.diagnosis.model import REPORT
    from faultbank.tracking.tracker import Tracker
    from faultbank.workflows.stages import Outcome

    if register and not track:
        raise InputError("--register needs MLflow. Leave --no-track out.")
    if register is not None:
        check_name(register)
    if promote is not None:
        check_alias(promote, register)
    tracker = Tracker.connect() if track else None
    holder = tracker.holder(register, promote) if tracker and register and promote else None
    with working(scheduler) as executor:
        outcome = work(executor, holder)
        if isinstance(outcome, Outcome):
            outcome.assessment.finish()
            outcome = outcome.for_folder(out)
    console.say("Writing the report...")
    model = outcome.model if isinstance(outcome, Outcome) else outcome
    model.save(out)
    (show_findings if isinstance(outcome, Outcome) else show_assets)(model)
    console.say(f"Saved the model in {out}. Its report is {out / REPORT}.")
    if tracker is not None:
        parent = tracker.record(outcome, updated)
        console.say(f"Tracked as runs:/{parent}/model")
        if register:
            version = tracker.register(parent, register)
            console.say(f"Registered as models:/{register}/{version}")
            if promote and isinstance(outcome, Outcome):
                if shortfall := outcome.assessment.shortfall:
                    warn(f"The alias '{promote}' is not moved. {shortfall}")
                else:
                    tracker.promote(register, version, promote)
                    console.say(f"Promoted to models:/{register}@{promote}")
    return model
