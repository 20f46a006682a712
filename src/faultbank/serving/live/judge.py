"""From what a live source delivers to verdicts."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.diagnosis.events import Writer
from faultbank.diagnosis.model import Model
from faultbank.errors import InputError, listing, warn
from faultbank.logs.names import TIME, is_only
from faultbank.logs.options import ReadOptions
from faultbank.logs.sampling import RateError
from faultbank.logs.table import Table, key_of
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.logs.tidy.holding import step_of
from faultbank.logs.tidy.treatment import Treatment
from faultbank.logs.treating import seconds_per_unit
from faultbank.numerics import Array
from faultbank.serving.live.gathering import Gatherer, GatheringState
from faultbank.serving.live.source import Delivery, Reading, Row, Source
from faultbank.serving.messages import table_of_records

_LEAST_SILENCE = 10.0  # seconds; a network hiccups for less
_VOUCHED_STEPS = 1000  # for which a plant may stand still before its source is doubted
_TRIAL_ROWS = 10  # within which a wrong rate shows
_TRUSTED_STEPS = 10  # for which an output holds, where nobody vouches for it
# A stream takes its rows in one of these forms throughout.
_STAMPED, _COUNTED, _TAGS = "rows with times", "rows without times", "single tags"


class Judged(NamedTuple):
    verdicts: pd.DataFrame
    seconds: Array
    written: Writer


class Pace(NamedTuple):
    """A model's time against the clock's."""

    step: float  # in the model's unit of time
    unit: float  # seconds in that unit
    gap: float  # seconds
    known: bool

    @classmethod
    def of(cls, model: Model, every: str | None) -> "Pace":
        layout, sampling = model.layout, model.monitor.sampling
        step = (layout.treatment and layout.treatment.every) or sampling.step
        unit = (
            seconds_per_unit(layout.time, layout.habits) if every is None else step_of(every) / step
        )
        if layout.habits.home and not 0.8 < unit < 1.25:
            raise InputError(f"The model has a row every {step:g} s. Leave --every out.")
        unit = 1.0 if layout.habits.home else unit
        return cls(step, unit, sampling.gap * unit, bool(layout.time or every))

    @property
    def silence(self) -> float:
        return max(self.gap, _LEAST_SILENCE)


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
        self._partial: list[Row] = []  # of a grid's latest time
        self._accepted = time.monotonic()
        layout = model.layout
        self._names = {key_of(name): name for name in (*model.needs.columns, *model.needs.optional)}
        stale = layout.treatment.stale_after.values() if layout.treatment else ()
        patience = max(stale, default=0) if not source.vouches else _VOUCHED_STEPS * pace.step
        tags = list(self._names.values())
        self._gatherer = Gatherer(
            tags,
            model.needs.columns,
            [name for name in tags if source.vouches or name not in layout.outputs],
            pace.gap,
            max(pace.silence, patience * pace.unit),
        )

    @property
    def state(self) -> dict[str, Any]:
        return {
            "form": self._form,
            "stream": self._stream.state,
            "counted": self._counted,
            "partial": self._partial,
            "gathering": asdict(self._gatherer.state),
        }

    def resume(self, state: dict[str, Any]) -> None:
        self._begin(state["form"], state["stream"])
        pending = [Reading(*reading) for reading in state["gathering"]["pending"]]
        self._gatherer.state = GatheringState(**state["gathering"] | {"pending": pending})
        self._counted, self._partial = state["counted"], [Row(*row) for row in state["partial"]]

    def judge(self, delivery: Delivery) -> Iterator[Judged]:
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
        model = self._on_a_grid() if form == _TAGS else self._model
        self._form, self._stream = form, model.stream(state=state, **self._choices)

    def _on_a_grid(self) -> Model:
        """The model as if it had been fitted with --every, where it was not."""
        layout, pace = self._model.layout, self._pace
        if layout.positions:
            raise InputError("A 2-D model takes whole rows, and no single tags.")
        if not pace.known:
            raise InputError(
                "The model's logs had no time. Say how often a row comes, with --every."
            )
        own = layout.treatment or Treatment(
            (*layout.signals, *layout.constants), (*layout.constants,)
        )
        if own.every is None:
            trusted = max(_TRUSTED_STEPS * pace.step, pace.silence / pace.unit)
            own = replace(own, every=pace.step, trusted_for=dict.fromkeys(layout.outputs, trusted))
        if self._source.vouches:
            own = replace(own, stale_after={}, trusted_for={})
        return replace(
            self._model, layout=replace(layout, time=layout.time or "time", treatment=own)
        )

    def _of_rows(self, rows: Sequence[Row]) -> Iterator[Judged]:
        records, arrivals = [], []
        for row in self._whole_times(rows):
            cells = self._completed(row.cells)
            stamped = any(is_only(key, TIME) for key in cells)
            stamped |= key_of(self._model.layout.time or "time") in map(key_of, cells)
            if cells and self._accepts(_STAMPED if stamped else _COUNTED):
                records.append(cells)
                arrivals.append(row.arrival)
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

    def _whole_times(self, rows: Sequence[Row]) -> list[Row]:
        """On a grid, a time waits until it has a row for each position."""
        layout = self._model.layout
        if not layout.positions or not layout.time:
            return list(rows)
        place, stamp, whole = (
            key_of(layout.position or "position"),
            key_of(layout.time),
            list[Row](),
        )
        rows, self._partial = [*self._partial, *rows], []
        spelt = [{key_of(name): cell for name, cell in row.cells.items()} for row in rows]
        for _, group in itertools.groupby(zip(rows, spelt, strict=True), lambda p: p[1].get(stamp)):
            if self._partial:
                warn(f"{self._source.name}: a time that lacks some positions is left out.")
            own, cells = zip(*group, strict=True)
            complete = place not in cells[0] or len(own) >= layout.width
            whole, self._partial = whole + [*own] * complete, [*own] * (not complete)
        return whole

    def _completed(self, cells: dict[str, Any]) -> dict[str, Any]:
        """A signal that a row lacks is missing in it. One that has none of them is left out."""
        given = {key_of(name) for name in cells}
        if not given & self._names.keys():
            wanted = listing(self._model.needs.columns)
            warn(f"{self._source.name}: a row that has none of {wanted} is left out.")
            return {}
        spelt = {self._names.get(key_of(name), name): cell for name, cell in cells.items()}
        return dict.fromkeys(self._model.needs.columns) | spelt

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
        if by_the_day and layout.habits.home == LOCAL and not self._options.timezone:
            raise InputError("The model goes by the time of day. Pass the plant's --timezone.")
        stamps = clock.column(times) if layout.habits.home else times / unit
        frame = table.frame.assign(**{layout.time or "time": stamps})
        options = ReadOptions(timezone=self._options.timezone, missing=self._options.missing)
        options = replace(options, time_format=None if layout.habits.home else "number")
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
