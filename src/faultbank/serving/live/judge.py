"""From what a live source delivers to verdicts."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import Array
from faultbank.diagnosis.events import Writer
from faultbank.diagnosis.model import Model
from faultbank.logs.options import ReadOptions
from faultbank.logs.sampling import RateError
from faultbank.logs.table import Table
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.serving.live.gathering import GatheringState
from faultbank.serving.live.pace import Pace, gatherer_for, on_a_grid
from faultbank.serving.live.rows import RowShaper
from faultbank.serving.live.source import Delivery, Reading, Row, Source
from faultbank.serving.messages import table_of_records

_TRIAL_ROWS = 10  # within which a wrong rate shows
# A stream takes its rows in one of these forms throughout.
_STAMPED, _COUNTED, _TAGS = "rows with times", "rows without times", "single tags"


class Judged(NamedTuple):
    verdicts: pd.DataFrame
    seconds: Array
    written: Writer


class Judge:
    """`choices` are the keywords of `Model.stream`."""

    def __init__(
        self, model: Model, source: Source, pace: Pace, options: ReadOptions, **choices: Any
    ) -> None:
        self._model, self._source, self._pace = model, source, pace
        self._options, self._choices = options, choices
        self._form, self._stream = "", model.stream(**choices)
        self._counted, self._arrival, self._verdicts = -np.inf, np.nan, 0
        self._on_trial: list[Judged] | None = None  # held back, after a wrong rate
        self._rows = RowShaper(model, source.name)
        self._accepted = time.monotonic()
        self._gatherer = gatherer_for(model, pace, source.vouches)

    @property
    def signals(self) -> tuple[str, ...]:
        return self._model.layout.suspects

    @property
    def state(self) -> dict[str, Any]:
        return {
            "form": self._form,
            "stream": self._stream.state,
            "counted": self._counted,
            "partial": self._rows.partial,
            "gathering": asdict(self._gatherer.state),
        }

    def resume(self, state: dict[str, Any]) -> None:
        self._begin(state["form"], state["stream"])
        pending = [Reading(*reading) for reading in state["gathering"]["pending"]]
        self._gatherer.state = GatheringState(**state["gathering"] | {"pending": pending})
        self._counted, self._rows.partial = (
            state["counted"],
            [Row(*row) for row in state["partial"]],
        )

    def judge(self, delivery: Delivery) -> Iterator[Judged]:
        self._stream.warn_afresh()
        for table in delivery.tables:
            self._form = _STAMPED
            yield from self._taken(table)
        if delivery.after_outage:
            self._arrival = -np.inf
        yield from self._of_rows(delivery.rows)
        readings = delivery.readings if delivery.readings and self._accepts(_TAGS) else []
        if self._form == _TAGS:
            waiting = not self._source.connected
            for part in self._gatherer.gather(readings, delivery.after_outage, waiting):
                if part.after_gap:
                    self._stream.interrupt()
                frame = pd.DataFrame(part.values, columns=pd.Index(self._gatherer.tags))
                yield from self._on_the_clock(Table(frame), part.time, part.time)

    def _accepts(self, form: str) -> bool:
        """A stray message does not end a form that is in use, nor does it decide one for ever."""
        unused = time.monotonic() - self._accepted > self._pace.silence
        stray = self._form == _TAGS and not self._gatherer.state.values
        if form != self._form and (unused or stray or not self._form):
            self._begin(form, None)
        if form == self._form:
            self._accepted = time.monotonic()
        else:
            warn(f"{self._source.name} sends {self._form}, so its {form} are left out.")
        return form == self._form

    def _begin(self, form: str, state: str | None) -> None:
        model = (
            on_a_grid(self._model, self._pace, self._source.vouches)
            if form == _TAGS
            else self._model
        )
        self._form, self._stream = form, model.stream(state=state, **self._choices)

    def _of_rows(self, rows: Sequence[Row]) -> Iterator[Judged]:
        records, arrivals = [], []
        for cells, arrival in self._rows.shaped(rows):
            if self._accepts(_STAMPED if self._rows.has_time(cells) else _COUNTED):
                records.append(cells)
                arrivals.append(arrival)
        if not records:
            return
        table = replace(table_of_records(records, self._options), source=self._source.name)
        if self._form == _COUNTED:
            yield from self._on_the_clock(table, self._count(arrivals), np.array(arrivals))
        else:
            if self._arrival == -np.inf:
                self._stream.interrupt()
            self._arrival = np.nan
            yield from self._taken(replace(table, whole=False))

    def _count(self, arrivals: Sequence[float]) -> Array:
        """Rows without a time are consecutive samples, unless a silence or an outage parts them."""
        pace, times = self._pace, []
        for arrival in arrivals:
            self._counted += pace.step * pace.unit
            if not np.isfinite(self._counted) or arrival - self._arrival > pace.silence:
                self._stream.interrupt()
                begun = max(arrival, self._counted + pace.gap) / (pace.step * pace.unit)
                self._counted = np.ceil(begun) * pace.step * pace.unit
            self._arrival = arrival
            times.append(self._counted)
        return np.array(times)

    def _on_the_clock(self, table: Table, times: Array, shown: Array) -> Iterator[Judged]:
        """For rows whose times are our own, in seconds since 1970. Verdicts say them as dates."""
        layout, unit, clock = self._model.layout, self._pace.unit, Clock(home="UTC")
        by_the_day = layout.treatment is not None and layout.treatment.cycles
        if by_the_day and layout.conventions.home == LOCAL and not self._options.timezone:
            raise InputError("The model goes by the time of day. Pass the plant's --timezone.")
        stamps = clock.column(times) if layout.conventions.home else times / unit
        frame = table.frame.assign(**{layout.time or "time": stamps})
        options = ReadOptions(timezone=self._options.timezone, missing=self._options.missing)
        options = replace(options, time_format=None if layout.conventions.home else "number")
        table = Table(frame, self._source.name, options=options, whole=False)
        for verdicts, seconds, _ in self._taken(table):
            onset = verdicts["onset"]
            began = onset.to_numpy(float) if onset.dtype.kind == "f" else _seconds(onset)
            now = seconds * unit
            if self._form == _COUNTED:
                now = np.interp(now, times, shown) if layout.time else shown[-len(now) :]
            dated = verdicts.assign(time=_dates(now), onset=_dates(now - (seconds - began) * unit))
            yield Judged(dated, now, _dates)

    def _taken(self, table: Table) -> Iterator[Judged]:
        """A row that cannot be read is left out. A file that is wrong as a whole is refused."""
        width = self._model.layout.width
        try:
            piece = self._stream.take(table)
        except InputError as error:
            of_a_line = str(error).startswith(f"{table.source}, line ")
            if table.lines is not None and not (self._verdicts or of_a_line):
                raise
            if isinstance(error, RateError):
                warn(f"No verdicts until the rate is right. {error}")
                self._begin(self._form, None)
                self._on_trial = []
            elif half := len(table) // width // 2 * width:
                yield from self._taken(table.rows(slice(half)))
                yield from self._taken(table.rows(slice(half, None)))
            else:
                warn(f"A row gets no verdict. {error}")
            return
        self._verdicts += len(piece.verdicts)
        judged = [Judged(piece.verdicts, piece.seconds, piece.written)] * bool(len(piece.verdicts))
        if self._on_trial is None:
            yield from judged
            return
        self._on_trial += judged
        if sum(len(own.verdicts) for own in self._on_trial) >= _TRIAL_ROWS * width:
            judged, self._on_trial = self._on_trial, None
            yield from judged


def _seconds(dates: pd.Series) -> Array:
    return np.asarray((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds())


def _dates(seconds: Array) -> Any:
    return pd.to_datetime(np.round(seconds * 1000), unit="ms", utc=True).array
