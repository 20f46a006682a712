"""The signature table of a finite-memory bank: as theory has it, and as trials show it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array
from faultbank.datasets.run import Subject
from faultbank.logs.log import Log
from faultbank.residuals.finite_memory import FiniteMemoryObserver
from faultbank.residuals.grid_banks import ObserverGridBank


def observer_table(
    bank: ObserverGridBank, subject: Subject, healthy: Sequence[Log], rate: float
) -> pd.DataFrame:
    """A row for each observer and signal.

    An observer responds in a window whose largest residual passes what healthy ones reach at the
    `rate`. A trial is a window centred on a bias of the largest size taught; one on a logged input
    stands for its actuator's fault.
    """
    signals, inputs = subject.layout.signals, len(subject.layout.inputs)
    deviations = [log.values - bank.nominal for log in healthy]
    middle = subject.layout.width // 2
    biases = {f.signal: f.high for f in subject.faults if f.kind == "bias"}
    rows = []
    for observer in bank.observers:
        first = min(
            max(middle - observer.window[1] // 2, 0), len(bank.nominal) - observer.window[1] - 1
        )
        limit = np.quantile(_largest(observer, deviations, inputs)[:, first], 1 - rate)
        name = ", ".join(signals[inputs + sensor] for sensor in observer.sensors)
        name += "".join(f", blind to {signals[index]}" for index in observer.blind_to)
        for index, signal in enumerate(signals):
            bias = np.zeros(bank.nominal.shape)
            bias[middle, index] = biases.get(index, subject.scale[index])
            found = _largest(observer, [own + bias for own in deviations], inputs)[:, first]
            # Without noise the limit is one of rounding, which a large bias would pass by itself.
            responds = float(np.mean(found > limit + 1e-9 * bias.max()))
            rows.append((name, signal, bool(observer.sensitive[index]), responds))
    return pd.DataFrame(rows, columns=["observer", "signal", "expected", "responds"])


def _largest(observer: FiniteMemoryObserver, logs: Sequence[Array], inputs: int) -> Array:
    found = [observer.run(own[..., :inputs], own[..., inputs:]).residual for own in logs]
    return np.abs(np.concatenate(found)).max(axis=(2, 3, 4))
