"""From what a live source delivers to verdicts."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, warn
from faultbank.core.numerics import Array
from faultbank.diagnosis.events import Writer
from faultbank.diagnosis.model import Model
from faultbank.logs.cells import Cells
from faultbank.logs.options import ReadOptions
from faultbank.logs.sampling import RateError
from faultbank.logs.tidy.assets import asset_name
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.serving.live.gathering import Gatherer, GatheringState
from faultbank.serving.live.pace import Pace, gatherer_for, on_a_grid
from faultbank.serving.live.repeats import Repeats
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
    samples: Array  # as `Piece.samples`


@dataclass
class _Feed:
    """What comes from one asset, or from the one plant."""

    gatherer: Gatherer
    counted: float = -np.inf  # the time that its last row without one was given, and
    arrival: float = np.nan  # when that came

    @property
    def state(self) -> dict[str, Any]:
        return {"counted": self.counted, "gathering": asdict(self.gatherer.state)}

    def resume(self, state: dict[str, Any]) -> None:
        pending = [Reading(*reading) for reading in state["gathering"]["pending"]]
        self.gatherer.state = GatheringState(**state["gathering"] | {"pending": pending})
        self.counted = state["counted"]


class Judge:
    """`choices` are the keywords of `Model.stream`."""

    def __init__(
        self, model: Model, source: Source, pace: Pace, options: ReadOptions, **choices: Any
    ) -> None:
        self._model, self._source, self._pace = model, source, pace
        self._options, self._choices = options, choices
        self._form, self._stream = "", model.stream(**choices)
        self._feeds: dict[str, _Feed] = {}
        self._verdicts, self._after_outage = 0, False
        self._on_trial: list[Judged] | None = None  # held back, after a wrong rate
        self._rows = RowShaper(model, source.name)
        self._accepted = time.monotonic()
        self._repeats = Repeats()

    @property
    def signals(self) -> tuple[str, ...]:
        return self._model.layout.suspects

    @property
    def state(self) -> dict[str, Any]:
        return {
            "form": self._form,
            "stream": self._stream.state,
            "partial": self._rows.partial,
            "repeats": asdict(self._repeats),
            "feeds": {asset: feed.state for asset, feed in self._feeds.items()},
        }

    def resume(self, state: dict[str, Any]) -> None:
        self._repeats = Repeats(**state.get("repeats", {}))
        self._begin(state["form"], state["stream"])
        self._rows.partial = [Row(*row) for row in state["partial"]]
        for asset, own in state.get("feeds", {"": state}).items():  # format 1 has only the one
            self._feed(asset).resume(own)

    def _feed(self, asset: str) -> _Feed:
        if asset not in self._feeds:
            self._feeds[asset] = _Feed(gatherer_for(self._model, self._pace, self._source.vouches))
        return self._feeds[asset]

    def judge(self, delivery: Delivery) -> Iterator[Judged]:
        self._stream.warn_afresh()
        if delivery.rewound and self._model.layout.time:
            self._repeats.expect()
        for table in delivery.tables:
            self._form = _STAMPED
            for verdicts, seconds, written, samples in self._taken(table):
                if (new := self._repeats.are_new(verdicts, seconds, self._source.name)).any():
                    yield Judged(verdicts[new], seconds[new], written, samples[new])
        self._after_outage |= delivery.after_outage
        if delivery.after_outage or delivery.resumed:
            for feed in self._feeds.values():
                feed.arrival = -np.inf
        yield from self._of_rows(delivery.rows)
        readings = delivery.readings if delivery.readings and self._accepts(_TAGS) else []
        if self._form == _TAGS:
            yield from self._of_readings(readings, delivery.after_outage)

    def _of_readings(self, readings: Sequence[Reading], after_outage: bool) -> Iterator[Judged]:
        by_asset: dict[str, list[Reading]] = {asset: [] for asset in self._feeds}
        for reading in readings:
            by_asset.setdefault(reading.asset, []).append(reading)
        waiting, due = not self._source.connected, list[pd.DataFrame]()
        for asset, own in by_asset.items():
            gatherer = self._feed(asset).gatherer
            for part in gatherer.gather(own, after_outage, waiting):
                if part.after_gap:
                    yield from self._of_gathered(due)
                    self._stream.interrupt(asset)
                named = {self._model.layout.asset: asset} if self._model.layout.asset else {}
                due.append(
                    pd.DataFrame(part.values, part.time, pd.Index(gatherer.tags)).assign(**named)
                )
        yield from self._of_gathered(due)

    def _of_gathered(self, due: list[pd.DataFrame]) -> Iterator[Judged]:
        """Empties `due`, whose frames have their times as their index."""
        if due:
            frame, due[:] = pd.concat(due), []
            times = frame.index.to_numpy(float)
            yield from self._on_the_clock(Cells(frame.reset_index(drop=True)), times, times)

    def _accepts(self, form: str) -> bool:
        """A stray message does not end a form that is in use, nor does it decide one for ever."""
        unused = time.monotonic() - self._accepted > self._pace.silence
        stray = self._form == _TAGS and not any(
            own.gatherer.state.values for own in self._feeds.values()
        )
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
            assets = (
                asset_name(cells.get(self._model.layout.asset or "", "")) for cells in records
            )
            times = np.array([*map(self._count, assets, arrivals)])
            yield from self._on_the_clock(table, times, np.array(arrivals))
        else:
            if self._after_outage:
                self._stream.interrupt()
            self._after_outage = False
            yield from self._taken(replace(table, whole=False))

    def _count(self, asset: str, arrival: float) -> float:
        """Rows without a time are consecutive samples, unless a silence or an outage parts them."""
        pace, feed = self._pace, self._feed(asset)
        step = pace.step * pace.unit
        feed.counted += step
        if not np.isfinite(feed.counted) or arrival - feed.arrival > pace.silence:
            self._stream.interrupt(asset)
            feed.counted = float(np.ceil(max(arrival, feed.counted + pace.gap) / step) * step)
        feed.arrival = arrival
        return feed.counted

    def _on_the_clock(self, table: Cells, times: Array, shown: Array) -> Iterator[Judged]:
        """For rows whose times are our own, in seconds since 1970. Verdicts say them as dates."""
        layout, unit, clock = self._model.layout, self._pace.unit, Clock(home="UTC")
        by_the_day = layout.treatment is not None and layout.treatment.cycles
        if by_the_day and layout.conventions.home == LOCAL and not self._options.timezone:
            raise InputError("The model goes by the time of day. Pass the plant's --timezone.")
        stamps = clock.column(times) if layout.conventions.home else times / unit
        frame = table.frame.assign(**{layout.time or "time": stamps})
        options = ReadOptions(timezone=self._options.timezone, missing=self._options.missing)
        options = replace(options, time_format=None if layout.conventions.home else "number")
        table = Cells(frame, self._source.name, options=options, whole=False)
        for verdicts, seconds, _, samples in self._taken(table):
            onset = verdicts["onset"]
            began = onset.to_numpy(float) if onset.dtype.kind == "f" else _seconds(onset)
            now = seconds * unit
            if self._form == _COUNTED:
                order = np.argsort(times, kind="stable")
                now = (
                    np.interp(now, times[order], shown[order])
                    if layout.time
                    else shown[-len(now) :]
                )
            dated = verdicts.assign(time=_dates(now), onset=_dates(now - (seconds - began) * unit))
            yield Judged(dated, now, _dates, samples)

    def _taken(self, table: Cells) -> Iterator[Judged]:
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
        if not len(piece.verdicts):
            return
        judged = [Judged(piece.verdicts, piece.seconds, piece.written, piece.samples)]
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
