"""The files for people in a model's folder: its study, its comparison and its report."""

import contextlib

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.identification import Identified
from faultbank.diagnosis.model import COMPARISON, REPORT, STUDY, Model
from faultbank.errors import InputError
from faultbank.evaluation.metrics import Scorecard
from faultbank.logs.write import csv_text
from faultbank.reports import method_plots, pages, study_report
from faultbank.studies.study import Study
from faultbank.studies.study_file import study_text
from faultbank.training.assessment import Showcase
from faultbank.training.compare import verdicts_on
from faultbank.training.fit_estimators import Fitted


def plots_of(
    model: Model,
    study: Study,
    dataset: Dataset,
    identified: Identified,
    shown: Showcase,
    cards: dict[str, Scorecard],
    fitted: Fitted,
) -> dict[str, bytes]:
    examples = [
        study_report.Example(run.log, run.labels, verdicts_on(model, run, dataset)["mlp"])
        for run in shown.faulty
    ]
    curves = {network.layers: network.curve for network in fitted.networks}
    figures = study_report.study_plots(model, cards, examples, curves)
    if (cost := identified.pole_cost) is not None:
        figures["pole-cost"] = method_plots.plot_pole_cost(cost, model.layout.outputs)
    if study.bank.method == "frisch" and identified.orders:
        inputs, seen = len(model.layout.inputs), [log.values[:, 0] for log in shown.healthy]
        u, y = [values[:, :inputs] for values in seen], [values[:, inputs] for values in seen]
        with contextlib.suppress(InputError):  # the test runs may be too few to draw from
            figures["frisch"] = method_plots.plot_singularity_surfaces(u, y, identified.orders[0])
    return {name: pages.png(figure) for name, figure in figures.items()}


def documents_of(model: Model, study: Study, plots: dict[str, bytes]) -> dict[str, str]:
    return {
        STUDY: study_text(study),
        COMPARISON: csv_text(model.table("comparison")),
        REPORT: study_report.study_report(model, plots, study.alarms.per, study.limits.shape),
    }
