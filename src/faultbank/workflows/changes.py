"""What an update changes: how its logs differ from what was known, and how the two models do."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import listing, warn
from faultbank.core.numerics import Array, run_lengths
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.labelling import Marks
from faultbank.datasets.run import TEST, Run
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.piece import Piece
from faultbank.diagnosis.sentences import fault_size, percent
from faultbank.estimators.verdicts import NO_FAULT
from faultbank.evaluation.metrics import Scorecard
from faultbank.faults.catalogue import HEALTHY, UNKNOWN
from faultbank.logs.log import Log
from faultbank.training.stretches import with_lead_in

_SUSPICIOUS = 5.0  # times the false-alarm rate; chance explains fewer alarms in one log
_LASTING = 100  # rows; an alarm as long is worth a look, however long the log
_COLUMNS = ["signal", "offset", "error", "error_before", "blamed", "beyond_range"]


class Differences(NamedTuple):
    """What a model makes of rows that it is about to be told are healthy."""

    table: pd.DataFrame  # a row for each signal; empty without such rows
    alarms: float  # their share

    @classmethod
    def of(
        cls, model: Model, sources: Sequence[str], pieces: Sequence[Piece], marks: Sequence[Marks]
    ) -> "Differences":
        """It warns of each log that looks faulty."""
        found = []
        for source, piece, own in zip(sources, pieces, marks, strict=True):
            if len(piece.log) and (own.names == HEALTHY).all(axis=1).any():
                found.append(_sound_cells(piece, own))
                _warn_of_faults(model, source, *found[-1][2:4])
        if not found:
            return cls(pd.DataFrame(columns=pd.Index(_COLUMNS)), 0.0)
        values, predicted, fault, _, suspect = map(np.concatenate, zip(*found, strict=True))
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
        table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
        return cls(table, float((fault != NO_FAULT).mean()))


def _warn_of_faults(model: Model, source: str, fault: Array, size: Array) -> None:
    alarm = fault != NO_FAULT
    rows = alarm.reshape(-1, model.layout.width).any(axis=1)
    longest = run_lengths(rows).max(initial=0)
    if alarm.mean() <= min(_SUSPICIOUS * model.false_alarm_rate, 0.5) and longest < _LASTING:
        return
    causes = []
    for index, count in Counter(fault[alarm].tolist()).most_common():
        name, usual = [*model.faults, UNKNOWN, HEALTHY][index], np.median(size[fault == index])
        sized = "" if np.isnan(usual) else f", size {fault_size(model, name, usual)}"
        causes.append(f"{name} ({percent(count / len(fault))}{sized})")
    warn(
        f"{source}: the old model alarms on {percent(alarm.mean())} of the rows that are given as "
        f"healthy, and on up to {longest:,} in succession: {listing(causes, 5)}. The new one will "
        "take all that for health. If it is a real fault, keep the old model."
    )


def _sound_cells(piece: Piece, marks: Marks) -> tuple[Array, ...]:
    assert piece.diagnosis is not None
    said, values = piece.said, piece.log.values
    sound = (marks.names[np.isin(piece.extract.log.time, piece.log.time)] == HEALTHY).all(axis=1)
    cells = np.repeat(sound, values.shape[1])
    by_cell = (own.reshape(len(cells), -1) for own in (values, piece.diagnosis.predicted(values)))
    return tuple(own[cells] for own in (*by_cell, said.fault, said.size, said.suspects[:, 0]))


def side_by_side(
    models: Sequence[Model], cards: Sequence[Scorecard], dataset: Dataset, first_new: int
) -> pd.DataFrame:
    """Old and new MLP on the test split. Logs with a source from `first_new` on are the new."""
    names, counts = [fault.name for fault in dataset.subject.faults], dict[str, Array]()
    for run, log in _logged_tests(dataset):
        origin, name = "new" if run.source >= first_new else "earlier", names[run.label]
        figure = "false alarms" if run.is_healthy else f"{name} is named"
        scored = (run.labels.fault[:, :, 0] == run.label).ravel()
        tally = counts.setdefault(f"{figure}, in the {origin} logs", np.zeros(3, int))
        tally[-1] += scored.sum()  # after the hits of the old and the new model
        for index, model in enumerate(models):
            monitor = model.monitor.as_tested()
            said = monitor.advance(monitor.start(["mlp"]), log).verdicts["mlp"].fault
            own = model.faults.index(name) if name in model.faults else np.nan
            hits = said != NO_FAULT if run.is_healthy else said == own
            tally[index] += hits[-len(scored) :][scored].sum()
    rows = [(text, cells, old / cells, new / cells) for text, (old, new, cells) in counts.items()]
    faulty = int(sum(run["faulty_cells"] for run in cards[0].runs))
    old, new = (card.summary() for card in cards)
    for key, text in (("right_fault_rate", "right fault"), ("size_error", "size error")):
        rows.append((f"{text}, in all faulty runs", faulty, old[key], new[key]))
    return pd.DataFrame(rows, columns=pd.Index(["figure", "rows", "old", "new"]))


def _logged_tests(dataset: Dataset) -> Iterator[tuple[Run, Log]]:
    """Each with the end of the stretch before it, which brings the filters up to date."""
    before: Run | None = None
    for run in dataset.logged_runs():
        if run.split == TEST:
            follows = (
                before and before.source == run.source and before.log.time[-1] < run.log.time[0]
            )
            yield run, with_lead_in(before.log, run.log) if before and follows else run.log
        before = run
