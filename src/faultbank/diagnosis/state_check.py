"""A client can change its state and the checksum with it, so the numbers are checked too."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.estimators.verdicts import UNKNOWN_FAULT
from faultbank.storage.token import DAMAGED
from faultbank.validation.notes import RowNote, SignalNote

_LARGEST = 1e150  # its square is still a number
# Elsewhere NaN says that a value is missing. In these it would spread, and never raise an alarm.
_FINITE = {
    "AlarmState": "steadier off_delays",
    "ClassGaussianState": "misfits",
    "Clock": "shift",
    "DecisionState": "belief familiar excess steadier",
    "DoubtState": "means rows",
    "EvidenceState": "visible sums history activity",
    "ExtendedState": "P signals",
    "FadingMean": "mean count",
    "FilterState": "mean covariance chance nis",
    "HealthState": "moments",
    "Kalman2dState": "estimates inputs",
    "KalmanState": "x P",
    "MonitorState": "added_errors blind",
    "MovingMean": "ring total",
    "OnsetState": "traces",
    "PeerState": "common trust",
    "ReadingState": "repeats row_repeats silent",
    "RecordingState": "rounding bending",
    "SignalBankState": "observers simulation tests",
    "SpikeState": "change quiet interval",
    "SummariserState": "levels powers",
    "TrackerState": "theta P",
    "ViewState": "rates",
}


def check_state(state: object, faults: int, signals: int) -> None:
    indices = dict.fromkeys(("fault", "second"), (UNKNOWN_FAULT, faults))
    indices |= dict.fromkeys(("suspects", "twins"), (-1, signals))
    for owner, name, values in _arrays(state, "", ""):
        sound = name not in indices or bool(np.isin(values, range(*indices[name])).all())
        if name in _FINITE.get(owner, "").split():
            sound = not np.isnan(values).any()
        if values.dtype.kind == "f" and (np.abs(values) > _LARGEST).any():
            sound = False
        if name == "notes" and values.size:
            sound = values[:, 0].max() < len(RowNote) and values.max() < len(SignalNote)
        if not sound:
            raise InputError(DAMAGED)


def _arrays(value: Any, owner: str, name: str) -> Iterator[tuple[str, str, Array]]:
    if dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            yield from _arrays(getattr(value, field.name), type(value).__name__, field.name)
    elif isinstance(value, dict | list | tuple):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _arrays(item, owner, name)
    elif isinstance(value, np.ndarray | float):
        yield owner, name, np.asarray(value)
