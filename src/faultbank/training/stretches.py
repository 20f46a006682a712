"""The logged stretches of a study with recorded faults, as series of inputs and residuals."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.stacks import stacked
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.training.material import Material

_LEAD_IN = 300  # rows
_CELLS_PER_LABEL = 40_000


class Stretch(NamedTuple):
    fault: int  # or NO_FAULT
    split: str
    fold: int
    labels: Labels
    series: Array  # (lead-in + time, positions, inputs + channels + 1), the noise scale last

    @property
    def own(self) -> slice:
        """The rows after the lead-in, which only brings the filters up to date."""
        return slice(len(self.series) - len(self.labels.fault), None)


def read_stretches(material: Material) -> list[Stretch]:
    """Each through the bank that never saw its fold. Long logs are thinned evenly.

    That holds for faulty ones too, or the bank's own quirks would tell them from health.
    """
    dataset, inputs = material.dataset, len(material.dataset.subject.layout.inputs)
    cells, met = Counter[int](), Counter[tuple[int, int, str]]()
    for run in dataset.logged_runs():
        cells[run.label] += run.labels.fault[:, :, 0].size
    stretches, log, source = [], None, -1
    for run in sorted(dataset.logged_runs(), key=lambda run: (run.source, run.log.time[0])):
        gap = np.inf if log is None or run.source != source else run.log.time[0] - log.time[-1]
        log = with_lead_in(log, run.log) if log and gap <= dataset.subject.sampling.gap else run.log
        fault, fold, source = run.label, run.held_out_fold, run.source
        met[fault, fold, run.split] += 1
        thinned = (met[fault, fold, run.split] - 1) % (1 + cells[fault] // _CELLS_PER_LABEL)
        if not thinned:
            series = np.dstack([log.values[:, :, :inputs], material.residuals(fold, log)])
            stretches.append(Stretch(fault, run.split, fold, run.labels, series))
    return stretches


def with_lead_in(before: Log, log: Log) -> Log:
    return stacked([before[-_LEAD_IN:], log])
