"""The tables of what a model does on the test split, and the warnings that follow from them."""

import itertools
import json
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from faultbank.core.errors import warn
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.executors import Executor
from faultbank.datasets.identification import Identified
from faultbank.datasets.plant_source import PlantSource
from faultbank.datasets.run import TEST, Run
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.monitor import Monitor
from faultbank.evaluation import findings
from faultbank.evaluation.compare import Cards, comparison_table
from faultbank.evaluation.isolability import isolability_table
from faultbank.evaluation.observer_signatures import observer_table
from faultbank.evaluation.physics_findings import parameter_table, warn_of_weak_equations
from faultbank.evaluation.sensor_table import sensor_table, warn_of_weak_sensors
from faultbank.evaluation.smallest_faults import Trials, smallest_faults
from faultbank.logs.log import Log
from faultbank.reports import wording
from faultbank.residuals.grid_banks import ObserverGridBank
from faultbank.studies.study import Study

_HELD_OUT_RUNS = 20
_EXAMPLES = 3
_SEARCHED_RUNS = 300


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


def assessed(
    model: Model,
    study: Study,
    dataset: Dataset,
    identified: Identified,
    shown: Showcase,
    cards: Cards,
    executor: Executor,
    more: dict[str, pd.DataFrame],
) -> Model:
    subject, logs, tested = dataset.subject, shown.healthy, model.monitor.as_tested()
    assert isinstance(tested, Monitor)
    hosts = logs if study.logs is not None else PlantSource(dataset.study)
    trials = Trials(tested, subject, hosts, study.limits, study.seed)
    tables = {
        "identification": findings.identification_table(identified, subject, logs),
        "sensors": sensor_table(tested, subject, logs, executor),
        "comparison": comparison_table(cards, [study.name]),
        "limits": smallest_faults(trials, executor),
        "confusions": findings.confusions(cards[0, "mlp"].confusion_matrix(model.faults)),
        "signatures": findings.signature_table(tested, identified.channel_names(subject)[:-1]),
    } | more
    if subject.physics and (box := identified.grey_box):
        tables["parameters"] = parameter_table(subject.physics, box)
        tables["isolability"] = isolability_table(subject, logs)
        warn_of_weak_equations(tables["parameters"], tables["identification"])
    if isinstance(tested.bank, ObserverGridBank):
        tables["observers"] = observer_table(tested.bank, subject, logs, study.alarms.rate)
    findings.warn_of_missed_rate(tables["comparison"], study.alarms)
    findings.warn_of_single_recordings(findings.recording_counts(dataset))
    warn_of_weak_sensors(tables["sensors"], subject)
    model = replace(model, findings={name: _records(table) for name, table in tables.items()})
    for trouble in wording.lookalikes(model):
        warn(trouble)
    return model


def _records(table: pd.DataFrame) -> list[dict[str, object]]:
    """Plain JSON, with null for NaN."""
    return [
        {str(key): None if pd.isna(value) else value for key, value in row.items()}
        for row in json.loads(json.dumps(table.to_dict("records")))
    ]
