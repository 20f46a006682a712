"""A dataset's healthy runs as they were logged: neighbouring stretches joined again.

Cutting restarts the filters, which hides the errors that a model builds up slowly.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from faultbank.core.stacks import stacked
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.run import FOLDS, TEST, Run
from faultbank.logs.log import Log
from faultbank.logs.sampling import Sampling, between
from faultbank.residuals.channels import BRIDGED_ROWS
from faultbank.validation.health import fill_gaps

_LEAD_IN = 600  # rows: twice the slowest input filter
_LONGEST = 10_000  # rows; no more is held at once, so that a long log can be thinned
_SHORTEST_RECORD = 10  # rows


class Reference(NamedTuple):
    fold: int
    log: Log
    lead_in: int  # rows from the stretch before, which only bring the filters up to date


def references(dataset: Dataset, most_cells: int) -> Iterator[Reference]:
    """About `most_cells` at most. A long log is thinned evenly, and each fold keeps a part."""
    subject, logged = dataset.subject, dataset.manifest["logged_runs"]
    most_runs = max(most_cells // (subject.rows * subject.layout.width), 2 * FOLDS)
    if not logged:  # simulated runs are all alike, so the first will do
        runs = (run for run in dataset.every_run() if run.is_healthy and run.split != TEST)
        yield from (Reference(run.fold, run.log, 0) for run in itertools.islice(runs, most_runs))
        return
    stride, taken = max(1, round(logged / most_runs)), [0] * (FOLDS + 1)
    longest = min(_LONGEST, most_runs * subject.rows // (2 * FOLDS)) if stride > 1 else _LONGEST
    for reference in _joined(dataset, longest):
        if taken[reference.fold] % stride == 0:
            yield reference
        taken[reference.fold] += 1


def records(healthy: Iterable[Reference], sampling: Sampling, inputs: int) -> list[list[Log]]:
    """To identify from: without a gap in time, for each fold and then for the test split."""
    folds: list[list[Log]] = [[] for _ in range(FOLDS + 1)]
    for fold, log, lead_in in healthy:
        values = log.values.copy()
        values[:lead_in, :, inputs:] = np.nan  # those outputs are another fold's
        for rows in between(sampling.breaks(log.time)):
            if rows.stop - (own := max(rows.start, lead_in)) >= _SHORTEST_RECORD:
                kept = slice(rows.start if inputs else own, rows.stop)
                folds[fold].append(Log(log.time[kept], fill_gaps(values[kept], BRIDGED_ROWS)))
    return folds


def _joined(dataset: Dataset, longest: int) -> Iterator[Reference]:
    gap = dataset.subject.sampling.gap
    parts, fold, lead_in = list[Log](), 0, 0
    before: Run | None = None
    for run in (run for run in dataset.logged_runs() if run.is_healthy):
        own = run.held_out_fold
        same_log = before is not None and before.source == run.source
        follows = same_log and 0 < run.log.time[0] - parts[-1].time[-1] <= gap
        if parts and not (follows and own == fold and sum(map(len, parts)) < longest):
            whole = stacked(parts)
            yield Reference(fold, whole, lead_in)
            lead_in = min(_LEAD_IN, len(whole)) if follows else 0
            parts = [whole[len(whole) - lead_in :]]
        parts.append(run.log)
        fold, before = own, run
    if parts:
        yield Reference(fold, stacked(parts), lead_in)
