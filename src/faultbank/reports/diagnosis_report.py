"""The report on one log: its events first, then the signals and statistics behind them."""

from collections import Counter

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.diagnosis.events import EventList, joined_events
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.piece import Piece, expected_readings
from faultbank.estimators.verdicts import UNKNOWN_FAULT
from faultbank.reports import diagnosis_plots, wording
from faultbank.reports.diagnosis_plots import Timeline
from faultbank.reports.fleet_report import FleetReport
from faultbank.reports.pages import pictures, render
from faultbank.reports.review import most_urgent_first, review_of, told
from faultbank.reports.sketch import Sketch

_MOST_ONGOING = 3
_MOST_SIGNALS = 6
_MOST_SIZES = 3
_MINOR = 20  # times; an output that is named so much less often than another is not shown
_FEW = 0.05  # of the rows may go unjudged, and a report without an alarm still be green


def report_on(model: Model, estimator: str, name: str) -> "DiagnosisReport | FleetReport":
    return (DiagnosisReport if model.fleet is None else FleetReport)(model, estimator, name)


class DiagnosisReport:
    """Takes a diagnosis a piece at a time, so that its memory does not grow with the log."""

    def __init__(self, model: Model, estimator: str, name: str) -> None:
        self._model, self._estimator, self._name = model, estimator, name
        self._events, self._counts = EventList(model.monitor.faults), Counter[str]()
        self._suspected = np.zeros(len(model.layout.suspects), dtype=int)  # rows for each
        self._sketches: dict[str, Sketch] = {}
        self._dated, self._ended = False, list[pd.DataFrame]()
        self._log: dict[str, str] = {}
        self._unjudged = Counter[str]()  # rows, by the first word of their note

    def add(self, piece: Piece, log: str | None = None) -> None:
        """Where there are several recordings, `log` names that of the piece."""
        if self._log and self._log["log"] != log:
            self._ended.append(self._events.table().assign(**self._log))
            self._events = EventList(self._model.monitor.faults)
        self._log = {} if log is None else {"log": log}
        self._add(piece)

    def _add(self, piece: Piece) -> None:
        table, log, diagnosis = piece.verdicts, piece.log, piece.diagnosis
        self._events.add(table, piece.seconds, piece.written)
        self._counts.update(rows=len(table), **table[["alarm", "outside"]].sum().astype(int))
        reasons = table["note"][table["judged"] == 0].str.split("[+:]", regex=True).str[0]
        self._unjudged.update(reasons.value_counts().to_dict())
        if diagnosis is None:
            return
        said, width = diagnosis.verdicts[self._estimator], self._model.layout.width
        faults = len(self._model.faults)
        self._suspected += np.bincount(
            said.suspects[said.suspects >= 0], None, len(self._suspected)
        )
        self._dated = piece.dated
        series = {"time": log.time, "score": said.score}
        if width > 1:
            # `unknown` is drawn as one more fault.
            shown = np.select(
                [said.fault >= 0, said.fault == UNKNOWN_FAULT], [said.fault, faults], np.nan
            )
            series |= {"residual": diagnosis.errors / diagnosis.usual_errors, "fault": shown}
        else:
            value, band = expected_readings(log, diagnosis, self._model.monitor.faults)
            series |= {"read": log.values[:, :, -value.shape[2] :], "expected": value}
            series |= {"band_low": value - band, "band_high": value + band}
        # On a grid the largest size in a time row is written last, and stands for the row.
        cells = np.argsort(np.abs(np.nan_to_num(said.size)), kind="stable")
        cells = cells[said.fault[cells] >= 0]
        for column, side in (("size", 0), ("size_low", -1), ("size_high", 1)):
            series[column] = sizes = np.full((len(log), faults), np.nan)
            sizes[cells // width, said.fault[cells]] = (said.size + side * said.half_width)[cells]
        for key, values in series.items():
            rows = values.reshape(len(log), -1)
            self._sketches.setdefault(key, Sketch(rows.shape[1])).add(rows)

    def html(self, warnings: list[str]) -> str:
        model = self._model
        events = joined_events([*self._ended, self._events.table().assign(**self._log)])
        if not self._sketches:
            raise InputError(f"No row of {self._name} was judged, so there is nothing to report.")
        line = Timeline.of(self._sketches["time"].low[:, 0], self._dated, self._sketches)
        outputs, shown = model.layout.outputs, self._shown_outputs()
        sized = np.isfinite(self._sketches["size"].high).sum(axis=0)
        faults = [int(f) for f in np.argsort(-sized)[:_MOST_SIZES] if sized[f]]
        if model.layout.positions:
            figures = {"maps": diagnosis_plots.heat_maps(model, line, shown)}
        else:
            figures = {"signals": diagnosis_plots.signals(model, line, shown)}
        figures["score"] = diagnosis_plots.score_and_sizes(model, line, faults)
        longest = events.sort_values("rows", ascending=False, kind="stable")
        urgent = most_urgent_first(events)
        main = pd.concat([urgent[urgent["ongoing"] == 1][:_MOST_ONGOING], longest[:1]])
        unwatched = self._unjudged.total() - self._unjudged["off"]
        return render(
            "diagnosis.html",
            model=model,
            name=self._name,
            estimator=wording.title_of(self._estimator),
            counts=self._counts,
            unjudged=dict(self._unjudged.most_common()),
            is_watched=unwatched <= _FEW * self._counts["rows"],
            event_count=len(events),
            main=[told(model, own) for own in main[~main.index.duplicated()].to_dict("records")],
            review=review_of(model, events, self._name),
            warnings=warnings,
            hidden=len(outputs) - len(shown),
            stride=self._sketches["time"].stride,
            plots={name: pictures(figure) for name, figure in figures.items()},
        )

    def _shown_outputs(self) -> list[int]:
        """Those that carry the alarms, the most often named first; or else the first few."""
        layout = self._model.layout
        rows = self._suspected[len(layout.inputs) : len(layout.signals)]
        ranked = sorted(range(len(rows)), key=lambda index: -rows[index])
        return [index for index in ranked if rows[index] >= max(rows) / _MINOR][:_MOST_SIGNALS]
