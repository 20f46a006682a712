"""Choosing the bounded sample of its logs that a model keeps for an update."""

from collections import Counter

from faultbank.datasets.dataset import Dataset
from faultbank.diagnosis.kept import KeptStretch

_MOST_ROWS = 100_000  # of health; more no longer improve the models
_MOST_VALUES = 2_000_000  # of health, and again of all recorded faults together
_FEWEST_ROWS = 500  # of each label, however many signals there are


def stretches_to_keep(dataset: Dataset) -> tuple[KeptStretch, ...]:
    """Whole stretches at even distances, from each label and split, and always the latest.

    Each keeps its split, so that old and new model share rows that neither was fitted on.
    """
    layout, rows = dataset.subject.layout, Counter[tuple[int, str]]()
    for run in dataset.logged_runs():
        rows[run.label, run.split] += len(run.log)
    affordable = _MOST_VALUES // (layout.width * len(layout.signals))
    faults = len({label for label, _ in rows}) - 1
    shares = {}
    for label, _ in rows:
        most = min(affordable // (faults if label >= 0 else 1), _MOST_ROWS)
        whole = sum(count for (own, _), count in rows.items() if own == label)
        shares[label] = min(max(most, _FEWEST_ROWS) / whole, 1.0)

    kept, owed = [], dict.fromkeys(rows, 0.0)
    for run in dataset.logged_runs():
        group, length = (run.label, run.split), len(run.log)
        rows[group] -= length
        owed[group] += shares[run.label] * length
        if owed[group] >= length or not rows[group]:
            last = slice(-int(min(max(owed[group], _FEWEST_ROWS / 5), length)), None)
            kept.append(KeptStretch.of(run.split, run.source, run.log[last], run.labels[last]))
            owed[group] -= length
    return tuple(kept)
