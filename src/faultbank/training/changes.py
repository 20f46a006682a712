"""What an update changes: how its logs differ from what was known, and how the two models do."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.datasets.dataset import Dataset
from faultbank.datasets.labelling import Marks
from faultbank.datasets.run import TEST, Run
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.stream import Piece
from faultbank.errors import listing, warn
from faultbank.estimators.verdicts import NO_FAULT
from faultbank.evaluation.metrics import Scorecard
from faultbank.faults.catalogue import HEALTHY, UNKNOWN
from faultbank.logs.log import Log
from faultbank.numerics import Array
from faultbank.reports.wording import fault_size, percent
from faultbank.training.stretches import after

_SUSPICIOUS = 5.0  # times the false-alarm rate; chance explains fewer alarms in one log
_COLUMNS = ["signal", "offset", "error", "error_before", "blamed", "beyond_range"]


class Differences(NamedTuple):
    """What a model makes of rows that it is about to be told are healthy."""

    model: Model
    table: pd.DataFrame  # a row for each signal; empty without such rows
    verdicts: pd.DataFrame  # a row for each cell, with `fault` and `size`

    @classmethod
    def of(cls, model: Model, pieces: Sequence[Piece], marks: Sequence[Marks]) -> "Differences":
        found = [
            _sound_cells(*pair) for pair in zip(pieces, marks, strict=True) if len(pair[0].log)
        ]
        if not sum(len(own[0]) for own in found):
            return cls(model, pd.DataFrame(columns=pd.Index(_COLUMNS)), pd.DataFrame())
        values, predicted, fault, size, suspect = map(np.concatenate, zip(*found, strict=True))
        layout, known = model.layout, model.monitor.envelope
        inputs = len(layout.inputs)
        errors = pd.DataFrame(values[:, inputs:] - predicted).rename(columns=lambda k: k + inputs)
        columns = (
            pd.Series(layout.signals),
            errors.median(),
            (errors**2).mean() ** 0.5,
            model.table("sensors")["error"].set_axis(errors.columns).astype(float),
            pd.Series((suspect[:, None] == np.arange(len(layout.signals))).mean(axis=0)),
            pd.Series(((values < known.low) | (values > known.high)).mean(axis=0)),
        )
        names = np.array([*model.faults, UNKNOWN, HEALTHY], dtype=object)[fault]
        table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
        return cls(model, table, pd.DataFrame({"fault": names, "size": size}))

    @property
    def alarms(self) -> float:
        return float((self.verdicts["fault"] != HEALTHY).mean()) if len(self.verdicts) else 0.0

    def warn_of_faults(self) -> None:
        if self.alarms <= min(_SUSPICIOUS * self.model.false_alarm_rate, 0.5):
            return
        raised = self.verdicts[self.verdicts["fault"] != HEALTHY]
        sizes, causes = raised.groupby("fault")["size"].median(), []
        for name, count in raised["fault"].value_counts().items():
            size = fault_size(self.model, str(name), sizes[name])
            share = percent(count / len(self.verdicts))
            causes.append(f"{name} ({share}{'' if pd.isna(sizes[name]) else f', size {size}'})")
        warn(
            f"The old model alarms on {percent(self.alarms)} of the rows that are given as "
            f"healthy: {listing(causes, 5)}. The new one will take all that for health. If it is "
            "a real fault, keep the old model."
        )


def _sound_cells(piece: Piece, marks: Marks) -> tuple[Array, ...]:
    assert piece.diagnosis is not None
    said, values = piece.diagnosis.verdicts["mlp"], piece.log.values
    sound = (marks.names[np.isin(piece.extract.log.time, piece.log.time)] == HEALTHY).all(axis=1)
    cells = np.repeat(sound, values.shape[1])
    by_cell = (own.reshape(len(cells), -1) for own in (values, piece.diagnosis.predicted(values)))
    return tuple(own[cells] for own in (*by_cell, said.fault, said.size, said.suspects[:, 0]))


def side_by_side(
    models: Sequence[Model], cards: Sequence[Scorecard], dataset: Dataset, first_new: int
) -> pd.DataFrame:
    """Old and new MLP on the test split. Logs with a source from `first_new` on are the new."""
    names, counts = [fault.name for fault in dataset.subject.faults], dict[str, Counter[int]]()
    for run, log in _logged_tests(dataset):
        origin = "new" if run.source >= first_new else "earlier"
        figure = "false alarms" if run.is_healthy else f"{names[run.label]} is named"
        tally, cells = counts.setdefault(f"{figure}, in the {origin} logs", Counter()), run.labels
        scored = (cells.fault[:, :, 0] == run.label).ravel()
        tally[-1] += int(scored.sum())
        for index, model in enumerate(models):
            monitor = model.monitor.as_tested()
            said = (
                monitor.advance(monitor.start(["mlp"]), log).verdicts["mlp"].fault[-len(scored) :]
            )
            own = model.faults.index(name) if (name := names[run.label]) in model.faults else np.nan
            tally[index] += int((said != NO_FAULT if run.is_healthy else said == own)[scored].sum())
    rows = [(text, n[-1], n[0] / n[-1], n[1] / n[-1]) for text, n in counts.items()]
    faulty, summaries = (
        sum(run["faulty_cells"] for run in cards[0].runs),
        [c.summary() for c in cards],
    )
    for key, text in (("right_fault_rate", "right fault"), ("size_error", "size error")):
        rows.append((f"{text}, in all faulty runs", int(faulty), *(own[key] for own in summaries)))  # type: ignore[arg-type]
    return pd.DataFrame(rows, columns=pd.Index(["figure", "rows", "old", "new"]))


def _logged_tests(dataset: Dataset) -> Iterator[tuple[Run, Log]]:
    """Each with the end of the stretch before it, which brings the filters up to date."""
    before: Run | None = None
    for run in dataset.logged_runs():
        if run.split == TEST:
            follows = (
                before and before.source == run.source and before.log.time[-1] < run.log.time[0]
            )
            yield run, after(before.log, run.log) if before and follows else run.log
        before = run
