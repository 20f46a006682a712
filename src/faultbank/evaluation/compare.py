"""Scoring models, and the baselines, on a dataset's test split."""

from collections.abc import Mapping, Sequence

import pandas as pd

from faultbank.core.errors import InputError, listing
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.run import TEST, Run
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.sentences import month_in
from faultbank.estimators.verdicts import Verdicts
from faultbank.evaluation.fit_baselines import Baseline
from faultbank.evaluation.metrics import Scorecard
from faultbank.evaluation.operating_curve import RIGHT
from faultbank.evaluation.predictions import Predictions
from faultbank.logs.log import Log

Cards = dict[tuple[int, str], Scorecard]  # by a model's index and its estimator
BASELINE, PREDICTIONS = -1, -2  # in the place of that index
Rivals = Mapping[str, Baseline | Predictions]


def compare(models: Sequence[Model], dataset: Dataset, rivals: Rivals, executor: Executor) -> Cards:
    for model in models:
        check_fits(model, dataset)
    cards: Cards = {}
    job = models, dataset, rivals
    for found in executor.map("Comparing", _score_shard, job, dataset.shards):
        for key, card in found.items():
            cards.setdefault(key, Scorecard()).merge(card)
    return cards


def logged_card(model: Model, dataset: Dataset) -> Scorecard:
    """The MLP on the test split's stretches as they were logged."""
    card = Scorecard()
    for run in (run for run in dataset.logged_runs() if run.split == TEST):
        said = verdicts_on(model, run, dataset, ["mlp"])["mlp"]
        card.add(run.log.time, run.labels, model.faults, said, model.faults)
    return card


def comparison_table(cards: Cards, names: Sequence[str], first: Model) -> pd.DataFrame:
    """The equal rate is that of the `first` model, and the lead is over its default estimator."""
    month, rate = month_in(first.layout), first.false_alarm_rate
    rows = []
    for (model, estimator), card in cards.items():
        low, high = card.curve.lead_over(cards[0, first.estimator].curve, rate)
        rows.append(
            {"model": [*names, "predictions", "baseline"][model], "estimator": estimator}
            | card.summary()
            | {"false_events_per_month": card.false_event_rate * month}
            | {"detection_at_rate": float(card.curve.at(rate))}
            | {"right_at_rate": float(card.curve.at(rate, RIGHT))}
            | {"lead_low": low, "lead_high": high}
        )
    return pd.DataFrame(rows)


def verdicts_on(
    model: Model, run: Run, dataset: Dataset, estimators: Sequence[str] = ()
) -> dict[str, Verdicts]:
    """Of the model as it was before its last fit, which took in the test split."""
    columns = [dataset.subject.layout.signals.index(name) for name in model.layout.signals]
    log, monitor = Log(run.log.time, run.log.values[:, :, columns]), model.monitor.as_tested()
    return monitor.advance(monitor.start(estimators or [*monitor.estimators]), log).verdicts


def check_fits(model: Model, dataset: Dataset) -> None:
    subject = dataset.subject
    if lacking := [name for name in model.layout.signals if name not in subject.layout.signals]:
        raise InputError(
            f"The model '{model.name}' needs {listing(lacking)}, which {dataset.place} lacks. "
            "Compare on a dataset of the same plant."
        )
    same_rate = 0.8 < model.monitor.sampling.step / subject.sampling.step < 1.25
    if model.layout.positions != subject.layout.positions or not same_rate:
        raise InputError(
            f"The model '{model.name}' has another grid or sampling rate than {dataset.place}. "
            "Compare on a dataset of the same plant."
        )


def _score_shard(job: tuple[Sequence[Model], Dataset, Rivals], shard: int) -> Cards:
    models, dataset, rivals = job
    taught = [fault.name for fault in dataset.subject.faults]
    cards: Cards = {}
    runs = [run for run in dataset.runs(shard) if run.split == TEST]
    if not runs:
        return cards
    said = {
        (BASELINE if isinstance(rival, Baseline) else PREDICTIONS, name): rival.verdicts(runs)
        for name, rival in rivals.items()
    }
    for number, run in enumerate(runs):
        answers = [
            ((index, name), verdicts, model.faults)
            for index, model in enumerate(models)
            for name, verdicts in verdicts_on(model, run, dataset).items()
        ]
        answers += [(key, verdicts[number], taught) for key, verdicts in said.items()]
        for key, verdicts, known in answers:
            cards.setdefault(key, Scorecard()).add(
                run.log.time, run.labels, taught, verdicts, known, run.number
            )
    return cards
