"""What the healthy readings looked like, apart from any model: their range, gaps and noise."""

import itertools
from dataclasses import replace

import numpy as np

from faultbank.datasets.dataset import Dataset
from faultbank.diagnosis.envelope import Envelope
from faultbank.validation.readings import ReadingLimits

_SIMULATED_RUNS = 1000
_ROWS_PER_RUN = 1000
_MOST_VALUES = 5_000_000  # so that memory stays bounded


def survey(dataset: Dataset) -> tuple[Envelope, ReadingLimits]:
    """The inputs' range also counts faulty runs, unless it is an input's sensor that fails."""
    subject = dataset.subject
    inputs = len(subject.layout.inputs)
    misreads = [i for i, f in enumerate(subject.faults) if f.is_sensor and (f.signal or 0) < inputs]
    extremes, healthy, driven, room = [], [], [], _MOST_VALUES
    runs = dataset.manifest["logged_runs"] or _SIMULATED_RUNS
    for run in itertools.islice(dataset.every_run(), runs):
        rows = run.log.values.reshape(-1, run.log.values.shape[2])
        if run.is_healthy:
            extremes += [np.fmin.reduce(rows), np.fmax.reduce(rows)]
            healthy += [run.log.values] * (room > 0)
            room -= rows.size
        if not np.isin(run.labels.fault, misreads).any():
            driven.append(rows[:: 1 + len(rows) // _ROWS_PER_RUN, :inputs].copy())
    # A broken sensor is left out, unless a fault that is taught may look like one.
    leaves_out = not any(fault.kind in ("stuck", "noise", "recorded") for fault in subject.faults)
    if (fleet := subject.fleet) is not None:  # it is each asset's own readings that are checked
        low, high, limits = fleet.low, fleet.high, replace(fleet.readings, leaves_out=leaves_out)
    else:
        low, high = np.fmin.reduce(extremes), np.fmax.reduce(extremes)
        limits = ReadingLimits.fit(healthy, inputs, leaves_out)
    return Envelope.fit(low, high, np.vstack(driven)), limits
