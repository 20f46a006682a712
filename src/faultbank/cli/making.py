"""What all commands that make a model do around the work: show it, save it and track it."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from faultbank.cli import console
from faultbank.core.errors import InputError
from faultbank.storage.mlflow_store import check_name

if TYPE_CHECKING:
    from faultbank.datasets.executors import Executor
    from faultbank.diagnosis.model import Model
    from faultbank.workflows.stages import Outcome


def make_model(
    work: "Callable[[Executor], Outcome | Model]",
    out: Path,
    scheduler: str | None,
    track: bool,
    register: str | None,
    updated: "Model | None" = None,
) -> "Model":
    from faultbank.cli.findings import show_assets, show_findings
    from faultbank.datasets import executors
    from faultbank.diagnosis.model import REPORT
    from faultbank.tracking.tracker import Tracker
    from faultbank.workflows.stages import Outcome

    if register and not track:
        raise InputError("--register needs MLflow. Leave --no-track out.")
    if register is not None:
        check_name(register)
    tracker = Tracker.connect() if track else None
    with console.progress() as report, executors.connect(scheduler, report) as executor:
        outcome = work(executor)
        if isinstance(outcome, Outcome):
            outcome.assessment.finish()
    console.say("Writing the report...")
    model = outcome.model if isinstance(outcome, Outcome) else outcome
    model.save(out)
    (show_findings if isinstance(outcome, Outcome) else show_assets)(model)
    console.say(f"Saved the model in {out}. Its report is {out / REPORT}.")
    if tracker is not None:
        parent = tracker.record(outcome, updated)
        console.say(f"Tracked as runs:/{parent}/model")
        if register:
            console.say(f"Registered as models:/{register}/{tracker.register(parent, register)}")
    return model
