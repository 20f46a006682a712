"""Tables that tell a user what a fitted model knows."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from faultbank.core.errors import listing, warn
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.identification import Identified
from faultbank.datasets.run import TEST_FOLD, Subject
from faultbank.diagnosis.monitor import Monitor
from faultbank.estimators.alarm import MISSED
from faultbank.estimators.threshold import Threshold
from faultbank.evaluation.metrics import Scorecard
from faultbank.faults.catalogue import HEALTHY
from faultbank.logs.log import Log
from faultbank.residuals.bank import run_bank
from faultbank.residuals.physics_bank import FREE_RUN, PhysicsBank
from faultbank.studies.study import AlarmSettings

_CONFUSED = 0.05  # the share of a fault's alarms from which a wrong name is listed


def identification_table(
    identified: Identified, subject: Subject, held_out: list[Log]
) -> pd.DataFrame:
    """RMS errors on healthy test runs, in the signal's units and in % of its spread."""
    bank, signals = identified.banks[TEST_FOLD], subject.layout.signals
    if isinstance(bank, PhysicsBank):  # the user's equations, as they stand
        bank = replace(bank, discrepancy=None)
    settled = [(log, slice(len(log) // 4, None)) for log in held_out]
    residuals = np.concatenate(
        [run_bank(bank, subject.sampling, log)[rows, :, :-1] for log, rows in settled]
    )
    units = np.concatenate([bank.scaling.unit(log.values[rows]) for log, rows in settled])
    residuals = residuals * units[:, :, [channel.signal for channel in bank.channels]]
    error = pd.DataFrame(residuals.reshape(-1, residuals.shape[2]) ** 2).mean() ** 0.5
    watched = sorted({channel.signal for channel in bank.channels})
    table = pd.DataFrame({"output": [signals[signal] for signal in watched]}, watched)
    if identified.orders:
        outputs = table.index[-len(identified.orders) :]
        table["order"] = pd.Series(identified.orders, outputs, dtype=object)
        table["nonlinear"] = pd.Series(identified.nonlinear, outputs, dtype=object)
    for channel, value in zip(bank.channels, error, strict=True):
        if channel.kind in ("innovation", "free_run", "cross", FREE_RUN, "kalman"):
            kind = "one_step" if channel.kind == "innovation" else channel.kind
            table.loc[channel.signal, kind] = value
            percent = 100 * value / subject.scale[channel.signal]
            table.loc[channel.signal, f"{kind}_percent"] = percent
    return table


def signature_table(monitor: Monitor, channels: list[str]) -> pd.DataFrame:
    threshold = getattr(monitor.estimators["threshold"], "estimator", None)
    assert isinstance(threshold, Threshold)
    table = pd.DataFrame(threshold.table(monitor.faults).astype(int), columns=pd.Index(channels))
    table.insert(0, "fault", [fault.name for fault in monitor.faults])
    return table


def confusions(matrix: pd.DataFrame) -> pd.DataFrame:
    """The verdicts that take a noticeable share of another fault's alarms."""
    alarms = matrix.drop(index=HEALTHY, columns=HEALTHY)
    shares = alarms.div(alarms.sum(axis=1).clip(lower=1), axis=0).stack()
    found = [
        (*pair, share)
        for pair, share in shares.items()
        if share >= _CONFUSED and len(set(pair)) > 1
    ]
    return pd.DataFrame(found, columns=["fault", "taken_for", "share"])


def warn_of_single_recordings(dataset: Dataset) -> None:
    """Of each recorded fault whose rows all come from one unbroken recording."""
    subject, recordings = dataset.subject, Counter[int]()
    before = -1, -1, np.nan
    for run in dataset.logged_runs():
        fault = run.label
        follows = 0 < run.log.time[0] - before[2] <= subject.sampling.gap
        recordings[fault] += not (follows and before[:2] == (fault, run.source))
        before = fault, run.source, run.log.time[-1]
    if single := [fault.name for k, fault in enumerate(subject.faults) if recordings[k] == 1]:
        warn(
            f"There is only one recording of {listing(single)}. The model's own test comes from "
            "that same recording, so its figures for such a fault are optimistic. A second "
            "recording, from another day, would show what to expect."
        )


def warn_of_missed_rate(card: Scorecard, alarms: AlarmSettings) -> None:
    mlp = card.summary()
    found = mlp["false_alarm_rate"]
    if alarms.per == "run":
        found = mlp["healthy_runs_with_alarm"] / max(mlp["healthy_runs"], 1)
    if found > MISSED * alarms.rate:
        warn(
            f"On its own test the model raised a false alarm in {found:.1%} of healthy "
            f"{alarms.per}s, where {100 * alarms.rate:g}% was asked for. The plant does things "
            "there that the other data does not show. Give more healthy data that covers its "
            "operating points, and add to --inputs whatever else drives it."
        )
