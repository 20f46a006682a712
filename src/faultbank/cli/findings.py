"""What fitting found, on the terminal."""

from faultbank.cli.console import show, show_text
from faultbank.diagnosis.model import Model
from faultbank.reports import wording


def show_assets(model: Model) -> None:
    show(
        "The assets that differ most from the typical one, in the healthy logs",
        wording.assets(model),
    )


def show_findings(model: Model) -> None:
    show_assets(model)
    show("Parameters of the equations, and noise levels per row", wording.parameters(model))
    show(
        "Model errors on held-out data (RMS, and % of the signal's spread)",
        wording.model_fit(model),
    )
    show("The least bias that is named on each sensor, in its own units", wording.sensors(model))
    show(
        "Observers: x where one should respond to a signal's fault, and how often it did",
        wording.observers(model),
    )
    show("Comparison on the test split", wording.comparison(model))
    show("The sweep: means over the seeds, and their standard deviation", wording.sweep(model))
    show("Smallest detectable faults, within the stated time", wording.smallest(model))
    show_text("\n".join(filter(None, [wording.isolability(model), wording.confusions(model)])))
    if "update" in model.findings:
        show("\nThe old and the new MLP, on rows that neither was fitted on", wording.update(model))
