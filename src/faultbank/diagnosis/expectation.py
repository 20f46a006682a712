"""What each output should read: the virtual sensor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.estimators.verdicts import Diagnosis, Verdicts
from faultbank.faults.catalogue import Fault

_BAND = 3.0  # of the model's usual error


class Expectation(NamedTuple):
    """Each is (time, positions, outputs)."""

    value: Array
    band: Array  # how far from it a sound sensor may read


def expectation(
    diagnosis: Diagnosis, said: Verdicts, values: Array, faults: Sequence[Fault]
) -> Expectation:
    """The bank's prediction, which owes nothing to the output's own sensor, with two exceptions.

    A sensor with a named bias or gain still sees what the model misses. So its reading less the
    fault is taken, as far as that lies within the band. And where a prediction rests on a sensor
    that is named as faulty, a sound output's own reading tells better.
    """
    predicted = diagnosis.predicted(values)
    inputs = values.shape[2] - predicted.shape[2]
    unit = diagnosis.scaling.unit(np.dstack([values[:, :, :inputs], predicted]))[:, :, inputs:]
    band = _BAND * diagnosis.usual_errors * diagnosis.noise_scale * unit

    mended, named = values.reshape(-1, values.shape[2]).copy(), np.zeros(values.shape, dtype=bool)
    for index in (said.fault, said.second):
        for cells, fault in _sensor_faults(index, faults):
            size = said.each_size[cells, index[cells]] if fault.is_shift else np.nan
            read = mended[cells, fault.signal]
            mended[cells, fault.signal] = read / (1 + size) if fault.kind == "gain" else read - size
            named.reshape(mended.shape)[cells, fault.signal] = True
    mended = mended.reshape(values.shape)[:, :, inputs:]

    misled = named[:, :, :inputs].any(axis=(1, 2), keepdims=True)
    misled = misled | (named.any(axis=(1, 2), keepdims=True) & np.logical_not(diagnosis.by_inputs))
    mended_within = np.clip(mended, predicted - band, predicted + band)
    value = np.where(named[:, :, inputs:], mended_within, np.where(misled, mended, predicted))
    return Expectation(np.where(np.isnan(value), predicted, value), band)


def _sensor_faults(index: Array, faults: Sequence[Fault]) -> list[tuple[Array, Fault]]:
    present = np.unique(index[index >= 0])
    return [(np.flatnonzero(index == k), faults[k]) for k in present if faults[k].is_sensor]
