"""The tables of what a model does on the test split, and the warnings that follow from them."""

import itertools
import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import pandas as pd

from faultbank.core.errors import warn
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.plant_source import PlantSource
from faultbank.datasets.run import TEST, Run
from faultbank.datasets.schedule import shares_network
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor
from faultbank.estimators.verdicts import Verdicts
from faultbank.evaluation import choices, findings
from faultbank.evaluation.compare import Cards, compare, comparison_table, logged_card, verdicts_on
from faultbank.evaluation.fit_baselines import fit_baselines
from faultbank.evaluation.isolability import isolability_table
from faultbank.evaluation.metrics import Scorecard
from faultbank.evaluation.observer_signatures import observer_table
from faultbank.evaluation.physics_findings import parameter_table, warn_of_weak_equations
from faultbank.evaluation.sensor_table import sensor_table, warn_of_weak_sensors
from faultbank.evaluation.smallest_faults import Trials, smallest_faults
from faultbank.evaluation.unlike_assets import asset_table
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.reports import wording
from faultbank.residuals.grid_banks import ObserverGridBank
from faultbank.training.train import Training

_HELD_OUT_RUNS = 20
_EXAMPLES = 3
_SEARCHED_RUNS = 300

Records = list[dict[str, object]]


class Showcase(NamedTuple):
    """Of the test split: healthy logs, and a run for each of the first few faults."""

    healthy: list[Log]
    faulty: list[Run]

    @classmethod
    def of(cls, dataset: Dataset) -> "Showcase":
        healthy, faulty = list[Log](), dict[int, Run]()
        searched = dataset.manifest["logged_runs"] + _SEARCHED_RUNS
        for run in itertools.islice(dataset.every_run(), searched):
            if run.split == TEST and run.is_reference and len(healthy) < _HELD_OUT_RUNS:
                healthy.append(run.log)
            elif run.split == TEST and not run.is_healthy and len(faulty) < _EXAMPLES:
                faulty.setdefault(run.label, run)
        longest = max(map(len, healthy))
        return cls([log for log in healthy if 2 * len(log) >= longest], list(faulty.values()))


@dataclass(eq=False)
class Assessment(Mapping[str, Records]):
    """The tables by name. Each is worked out when it is first read."""

    training: Training
    dataset: Dataset
    executor: Executor
    more: dict[str, pd.DataFrame] = field(default_factory=dict)
    scored: Cards | None = None  # of `training.swept`, and of the baselines
    holder: Model | None = None  # of an alias that the model is to take

    def __post_init__(self) -> None:
        self._found: dict[str, Records] = {}

    def __getitem__(self, name: str) -> Records:
        if name not in self._found:
            self._found[name] = records_of(self._makers[name]())
        return self._found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)

    @property
    def cards(self) -> dict[str, Scorecard]:
        """By estimator."""
        return {name: card for (_, name), card in self._compared().items()}

    @cached_property
    def shown(self) -> Showcase:
        return Showcase.of(self.dataset)

    @cached_property
    def examples(self) -> list[tuple[Log, Labels, Verdicts]]:
        model, dataset = self.training.model, self.dataset
        return [
            (run.log, run.labels, verdicts_on(model, run, dataset, ["mlp"])["mlp"])
            for run in self.shown.faulty
        ]

    @cached_property
    def shortfall(self) -> str:
        """Why the model should take no alias; empty if it may."""
        rate = self.training.model.false_alarm_rate
        if self._failure or self.holder is None:
            return self._failure
        return choices.shortfall(self.cards["mlp"], rate, self.holder, self.dataset, self.executor)

    def finish(self) -> None:
        """Work out all that needs the dataset or the executor, which may then go."""
        _ = self._scored(), dict(self), self.examples, self.shortfall

    def warn(self) -> None:
        """These do not wait for a table to be read."""
        model, dataset = self.training.model, self.dataset
        card = self.cards["mlp"] if self.scored else logged_card(model, dataset)
        if "parameters" in self._makers:
            parameters, errors = (pd.DataFrame(self[n]) for n in ("parameters", "identification"))
            warn_of_weak_equations(parameters, errors)
        findings.warn_of_missed_rate(card, self.training.study.alarms)
        findings.warn_of_single_recordings(dataset)
        if self._failure:
            warn(self._failure)
        else:
            warn_of_weak_sensors(self._tested, dataset.subject, self.shown.healthy, self.executor)
        for trouble in wording.lookalikes(replace(model, findings=self)):
            warn(trouble)

    @property
    def _failure(self) -> str:
        if shares_network(self.training.study, self.dataset.subject):
            return ""
        return choices.training_failure(self.cards, self.training.model.false_alarm_rate)

    def _compared(self) -> Cards:
        others = self.training.fitted.others
        return {key: card for key, card in self._scored().items() if key[1] not in others}

    def _scored(self) -> Cards:
        if self.scored is None:
            self.executor.report("Fitting the baselines", 0, 1)
            baselines = fit_baselines(
                self.dataset, self.training.identified, self.training.study.alarms
            )
            self.executor.report("Fitting the baselines", 1, 1)
            self.scored = compare([self.training.swept], self.dataset, baselines, self.executor)
        return self.scored

    @cached_property
    def _tested(self) -> Monitor:
        monitor = self.training.model.monitor.as_tested()
        assert isinstance(monitor, Monitor)
        return monitor

    @cached_property
    def _makers(self) -> dict[str, Callable[[], pd.DataFrame]]:
        study, identified, executor = self.training.study, self.training.identified, self.executor
        subject, logs, tested = self.dataset.subject, self.shown.healthy, self._tested
        hosts = logs if study.logs is not None else PlantSource(self.dataset.study)
        trials = Trials(tested, subject, hosts, study.limits, study.seed)
        names, channels = self.training.model.faults, identified.channel_names(subject)[:-1]
        makers: dict[str, Callable[[], pd.DataFrame]] = {
            "identification": partial(findings.identification_table, identified, subject, logs),
            "sensors": partial(sensor_table, tested, subject, logs, executor),
            "comparison": lambda: comparison_table(
                self._compared(), [study.name], self.training.model
            ),
            "limits": partial(smallest_faults, trials, executor),
            "confusions": lambda: findings.confusions(self.cards["mlp"].confusion_matrix(names)),
            "signatures": partial(findings.signature_table, tested, channels),
        }
        makers |= {name: table.copy for name, table in self.more.items()}
        if self.training.fitted.others:
            makers["sweep"] = lambda: choices.sweep_table(self.training, self._scored())
        if subject.fleet is not None:
            makers["assets"] = partial(asset_table, subject.fleet, subject.layout)
        if subject.physics and (box := identified.grey_box):
            makers["parameters"] = partial(parameter_table, subject.physics, box)
            makers["isolability"] = partial(isolability_table, subject, logs)
        if isinstance(bank := tested.bank, ObserverGridBank):
            makers["observers"] = partial(observer_table, bank, subject, logs, study.alarms.rate)
        return makers


def records_of(table: pd.DataFrame) -> Records:
    """Plain JSON, with null for NaN."""
    return [
        {str(key): None if pd.isna(value) else value for key, value in row.items()}
        for row in json.loads(json.dumps(table.to_dict("records")))
    ]
