"""A new model from an old one: the stages of a fit, on its kept stretches and on new logs."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from faultbank.core.errors import (
    InputError,
    alike_warnings_merged,
    collected_warnings,
    listing,
    warn,
)
from faultbank.core.numerics import Array
from faultbank.datasets.executors import Executor
from faultbank.datasets.labelling import UNSURE, Marks, column_marks
from faultbank.datasets.log_source import LogSource
from faultbank.datasets.merging import Part, first_new_source, merged_source
from faultbank.datasets.recordings import check_healthy, check_rate, labelled_parts, sound_rows
from faultbank.datasets.review import events_by_log, marked_events, reviewed_marks
from faultbank.diagnosis.model import STUDY, Model
from faultbank.diagnosis.piece import Piece
from faultbank.evaluation.compare import compare
from faultbank.faults.catalogue import HEALTHY
from faultbank.logs.cells import Cells
from faultbank.logs.log import Layout, Log
from faultbank.logs.options import ReadOptions
from faultbank.logs.tidy.assets import by_asset
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.logs.tidy.shapes import tidied
from faultbank.logs.tidy.table import Table
from faultbank.studies.study import Study
from faultbank.studies.study_file import study_of_text, with_estimators
from faultbank.training.train import train
from faultbank.workflows.assessment import Assessment
from faultbank.workflows.changes import Differences, side_by_side
from faultbank.workflows.fleet_update import concerns_all, with_own_numbers
from faultbank.workflows.new_normal import new_normal
from faultbank.workflows.stages import Outcome, conclude, generated


@dataclass(frozen=True)
class Update:
    old: Model
    source: LogSource | Model  # a model where only some assets' own numbers change
    differences: Differences  # of the new healthy rows from what `old` expects
    alarms: Sequence[Mapping[str, Any]] = ()  # of stores, that the new model has learned from

    @classmethod
    def plan(
        cls,
        old: Model,
        healthy: Sequence[Cells],
        labelled: Sequence[Cells],
        events: Cells | None,
        logs: Sequence[Cells],
        forget_before: Any = None,
        forget_all: bool = False,
        estimators: Mapping[str, Any] | None = None,
        stored: Sequence[Mapping[str, Any]] = (),
    ) -> "Update":
        """Reads and checks everything, and fits nothing yet. `events` are those of `logs`.

        If they are `stored` alarms, the logs hold the model's own signals, as it has treated them.
        """
        study = _with_own_estimators(study_to_update(old, forget_all), estimators)
        if forget_all and forget_before is not None:
            raise InputError("Give either --forget-before or --forget-all.")
        if (events is None) != (not logs):
            raise InputError(
                "--reviewed and --log go together: the events, and the log they are of."
            )
        if not (healthy or labelled or logs or forget_before is not None):
            raise InputError(
                "There is nothing to learn. Give healthy logs, --labelled, --reviewed or --store."
            )
        since = -np.inf if forget_before is None else _seconds(forget_before, old.layout)

        as_treated = replace(old, layout=replace(old.layout, treatment=None)) if stored else old
        taken = [[*_taken(*own)] for own in ((old, healthy), (old, labelled), (as_treated, logs))]
        tables = [table for own in taken for table, _, _ in own]
        sound, given = len(taken[0]), len(taken[0]) + len(taken[1])
        check_healthy(tables[:sound], tables[sound:])
        pieces = [piece for own in taken for _, piece, _ in own]
        wholes = [whole for own in taken for _, _, whole in own]
        for table, piece in zip(tables, pieces, strict=True):  # a slower log cannot be learned from
            check_rate(old.monitor.sampling, piece.extract.log.time, table.source)
        marks = [Marks.healthy(piece.extract) for piece in pieces[:sound]]
        for whole, piece in zip(wholes[len(marks) : given], pieces[len(marks) :], strict=False):
            marks.append(column_marks(whole, piece.extract, old.layout))
        if events is not None:
            by_log = events_by_log(marked_events(events, old), tables[given:])
            for own, table, piece in zip(by_log, tables[given:], pieces[given:], strict=True):
                marks.append(reviewed_marks(own, table, piece, old))
        normals = [*map(new_normal, pieces, marks)]
        for table, piece, own_marks in zip(tables, pieces, marks, strict=True):
            _check_since(table.source, piece.extract.log.time, since)
            own_marks.names[~np.isin(piece.extract.log.time, piece.log.time)] = UNSURE
            own_marks.names[piece.extract.log.time < since] = UNSURE

        kept = [] if forget_all else [Part.kept(stretch, old) for stretch in old.kept]
        if forget_before is not None and all(part.log.time[0] >= since for part in kept):
            warn(f"The model has kept nothing from before {forget_before}, so it forgets nothing.")
        with alike_warnings_merged([table.source for table in tables if table.asset]):
            new = _parts(tables, pieces, marks, sound, old.layout)
            differences = Differences.of(old, [table.source for table in tables], pieces, marks)
        if tables and not any(len(part.log) for part in new):
            raise InputError(
                "No row is left to learn from. Mark the events that the model got wrong."
            )
        learner, alarms = old, [*old.findings.get("alarms", ()), *stored]
        changes = {t.asset or "": own for t, own in zip(tables, normals, strict=True) if own}
        if old.fleet is None and changes:
            kept, new = ([*map(changes[""].applied, own)] for own in (kept, new))
        if old.fleet is not None:
            new = [p.since(changes[p.asset].since) if p.asset in changes else p for p in new]
            forgets = forget_all or forget_before is not None
            afresh = {p.asset for p in new} if forgets else {*changes}
            learner, new = with_own_numbers(old, new, afresh)
            if not (forgets or concerns_all(old.fleet, new)):
                return cls(old, learner, differences, alarms)
        source = merged_source(learner, study, [part.since(since) for part in kept], new)
        return cls(old, source, differences, alarms)

    @property
    def new_rows(self) -> Counter[str]:
        """How many it learns, for health and for each fault."""
        if isinstance(self.source, Model):
            return Counter()
        names, rows = [*(f.name for f in self.source.subject.faults), HEALTHY], Counter[str]()
        for run in self.source.stretches:
            if run.source >= first_new_source(self.old):
                rows[names[run.label]] += len(run.log)
        return rows

    def carry_out(self, executor: Executor) -> Outcome | Model:
        """The old model takes the place of the outside baselines in the comparison."""
        learned = {"alarms": [*self.alarms]} if self.alarms else {}
        if isinstance(self.source, Model):
            return replace(self.source, findings=dict(self.source.findings) | learned)
        executor = executor.suited_to(self.source.subject)
        with generated(self.source, executor) as dataset:
            training = train(self.source.study, dataset, executor)
            if (default := self.old.estimator) in training.model.monitor.estimators:
                training = replace(training, model=replace(training.model, estimator=default))
            cards = compare([training.swept, self.old], dataset, {}, executor)
            models, mlps = (self.old, training.model), (cards[1, "mlp"], cards[0, "mlp"])
            changes = side_by_side(models, mlps, dataset, first_new_source(self.old))
            tables = {"differences": self.differences.table, "update": changes}
            tables |= {name: pd.DataFrame(records) for name, records in learned.items()}
            own = {key: card for key, card in cards.items() if key[0] == 0}
            return conclude(Assessment(training, dataset, executor, tables, own))


def study_to_update(model: Model, forget_all: bool) -> Study:
    """The model's settings, if it can be updated."""
    again = "Make a new one with `faultbank fit`, from the old logs and the new."
    if model.format < 2:
        raise InputError(f"The model '{model.name}' is of format 1, which keeps no data. {again}")
    if STUDY not in model.documents:
        raise InputError(f"The model '{model.name}' has lost its {STUDY}. Restore that. {again}")
    study = study_of_text(model.documents[STUDY], f"{STUDY} of '{model.name}'")
    if study.logs is None:
        raise InputError(
            f"The model '{model.name}' was trained on a simulator, and keeps no logs. Change its "
            "study and train again, or make a model of the logs with `faultbank fit`."
        )
    if not (model.kept or forget_all):
        raise InputError(
            f"The model '{model.name}' was fitted with --keep-no-data. {again} Or pass "
            "--forget-all, to learn from the new logs alone."
        )
    return study


def _with_own_estimators(study: Study, given: Mapping[str, Any] | None) -> Study:
    """A model may come from anyone, so no class that it names is called but scikit-learn's."""
    safe = [own for own in study.estimators if own.is_of_scikit_learn]
    if lost := {own.name for own in study.estimators if own not in safe} - {*(given or ())}:
        warn(
            f"A model holds no code, so {listing(sorted(lost))} cannot be trained again, and a "
            "model that is fitted anew lacks them. Pass them to faultbank.update as `estimators`."
        )
    return with_estimators(study.model_copy(update={"estimators": tuple(safe)}), given)


def _taken(model: Model, tables: Sequence[Cells]) -> Iterator[tuple[Table, Piece, Table]]:
    """For each log, or each asset in one: its table, its diagnosis, and the table it is part of."""
    tidy = [tidied(table, model.log_schema) for table in tables]
    if model.layout.asset is None or not all(map(len, tidy)):
        yield from ((table, model.stream().take(table), table) for table in tidy)
        return
    for table in tidy:
        with collected_warnings():  # of new assets and missing peers, which an update is for
            pieces = dict(model.stream().take(table).by_asset())
        for own in by_asset(table, model.layout.asset):
            if own.asset in pieces:
                yield own, pieces[own.asset], table


def _parts(
    tables: Sequence[Table],
    pieces: Sequence[Piece],
    marks: Sequence[Marks],
    healthy: int,
    layout: Layout,
) -> list[Part]:
    """As in a fit, the `healthy` first logs are cleaned and the others taken as they are."""
    sound = [own.names[:, 0] == HEALTHY for own in marks[:healthy]]
    extracts = [piece.extract for piece in pieces]
    logs = sound_rows(extracts[:healthy], sound, layout, tables[:healthy]) if healthy else []
    found: list[tuple[int, Log, Array | slice]] = [(k, log, sound[k]) for k, log in enumerate(logs)]
    for k in range(healthy, len(tables)):
        log = Log(extracts[k].log.time, extracts[k].log.values)
        found += [(k, log[rows], rows) for rows in labelled_parts(marks[k], False)]
    return [Part(log, marks[k].rows(rows), asset=tables[k].asset or "") for k, log, rows in found]


def _check_since(source: str, time: Array, since: float) -> None:
    if len(time) and time[-1] < since:
        raise InputError(
            f"All of {source} lies before --forget-before. Leave it out; or, if each log counts "
            "its time anew, pass --forget-all instead."
        )
    if early := np.count_nonzero(time < since):
        warn(f"{source}: {early:,} rows lie before --forget-before, and are left out.")


def _seconds(time: Any, layout: Layout) -> float:
    """A date without a zone is on the plant's own clocks."""
    if layout.time is None:
        raise InputError("--forget-before needs logs with a time column. Pass --forget-all.")
    home, clock = layout.conventions.home, Clock.after(layout.conventions, exact=True)
    options = ReadOptions(timezone=None if home in ("", LOCAL) else home)
    table = Cells(pd.DataFrame({"time": [time]}), "--forget-before", options=options)
    seconds = clock.read(table, "time")[0]
    if bool(clock.home) != bool(home) or (home == LOCAL and clock.zone):
        form = "a date without a zone" if home == LOCAL else "a date" if home else "a number"
        raise InputError(
            f"--forget-before takes {form}, as the logs give their time, not '{time}'."
        )
    return float(seconds[0])
