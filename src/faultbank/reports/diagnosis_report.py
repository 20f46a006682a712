"""The report on one log: its events first, then the signals and statistics behind them."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from faultbank.diagnosis.events import EventList
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.stream import Piece
from faultbank.faults.catalogue import UNKNOWN
from faultbank.logs.log import Log
from faultbank.numerics import Array
from faultbank.reports import diagnosis_plots, wording
from faultbank.reports.diagnosis_plots import Timeline
from faultbank.reports.pages import png, render
from faultbank.reports.sketch import Sketch
from faultbank.residuals.bank import BankState, run_bank

_MOST_EVENTS = 50
_MOST_SIGNALS = 6
_MOST_SIZES = 3


class DiagnosisReport:
    """Takes a diagnosis a piece at a time, so that its memory does not grow with the log."""

    def __init__(self, model: Model, estimator: str, name: str) -> None:
        self._model, self._estimator, self._name = model, estimator, name
        self._bank_state = BankState.start(model.monitor.bank)
        self._events, self._counts = EventList(), Counter[str]()
        self._suspected = Counter[str]()
        self._sketches: dict[str, Sketch] = {}
        self._dated = False

    def add(self, piece: Piece) -> None:
        verdicts, log, width = piece.verdicts, piece.extract.log, self._model.layout.width
        self._events.add(verdicts, piece.seconds)
        self._counts.update(rows=len(verdicts), **verdicts[["alarm", "outside"]].sum().astype(int))
        for names, rows in verdicts["signals"].value_counts().items():
            self._suspected.update(dict.fromkeys(names.split("+"), rows))
        self._dated = verdicts["time"].dtype.kind not in "fium" and log.time[0] > 1e8
        _, first = np.unique(piece.extract.cells, return_index=True)
        verdicts = verdicts.iloc[first]
        named = self._first_faults(verdicts["fault"])
        expected, residuals = self._expected(log)
        series = {"time": log.time, "score": verdicts["score"].to_numpy()}
        if width > 1:
            series |= {"residual": residuals, "fault": np.where(verdicts["alarm"], named, np.nan)}
        else:
            series |= {"read": log.values[:, :, -expected.shape[2] :], "expected": expected}
        # On a grid the largest size in a time row is written last, and stands for the row.
        cells = np.argsort(np.abs(np.nan_to_num(verdicts["size"].to_numpy())), kind="stable")
        cells = cells[named[cells] < len(self._model.faults)]
        for column in ("size", "size_low", "size_high"):
            sizes = np.full((len(log), len(self._model.faults)), np.nan)
            sizes[cells // width, named[cells]] = verdicts[column].to_numpy()[cells]
            series[column] = sizes
        for key, values in series.items():
            rows = values.reshape(len(log), -1)
            self._sketches.setdefault(key, Sketch(rows.shape[1])).add(rows)

    def html(self, warnings: list[str]) -> str:
        model, events = self._model, self._events.table()
        time = self._sketches["time"].low[:, 0]
        line = Timeline(
            (time * 1e6).astype("datetime64[us]") if self._dated else time, self._sketches
        )
        outputs, shown = model.layout.outputs, self._shown_outputs()
        sized = np.isfinite(self._sketches["size"].high).sum(axis=0)
        faults = [int(f) for f in np.argsort(-sized)[:_MOST_SIZES] if sized[f]]
        if model.layout.positions:
            figures = {"maps": diagnosis_plots.heat_maps(model, line, shown)}
        else:
            figures = {"signals": diagnosis_plots.signals(model, line, shown)}
        figures["score"] = diagnosis_plots.score_and_sizes(model, line, faults)
        longest = events.sort_values("rows", ascending=False, kind="stable")
        return render(
            "diagnosis.html",
            model=model,
            name=self._name,
            estimator=wording.ESTIMATORS[self._estimator],
            counts=self._counts,
            event_count=len(events),
            main=wording.event_table(model, longest[:1]).to_dict("records"),
            events=wording.event_table(model, longest[:_MOST_EVENTS].sort_index()),
            unknown=(events["fault"] == UNKNOWN).any(),
            warnings=warnings[:20],
            hidden=len(outputs) - len(shown),
            stride=self._sketches["time"].stride,
            plots={name: png(figure) for name, figure in figures.items()},
            percent=wording.percent,
        )

    def _shown_outputs(self) -> list[int]:
        """Those that carry the alarms, the most often named first; or else the first few."""
        rows = [self._suspected[name] for name in self._model.layout.outputs]
        ranked = sorted(range(len(rows)), key=lambda index: -rows[index])
        return [index for index in ranked if rows[index] >= max(rows) / 20][:_MOST_SIGNALS]

    def _first_faults(self, verdicts: pd.Series) -> Array:
        """The index of each verdict's first fault; one past the last where it names none."""
        faults = self._model.faults
        which, names = pd.factorize(verdicts)

        def index(name: Any) -> int:
            starts = [i for i, fault in enumerate(faults) if f"{name}+".startswith(f"{fault}+")]
            return max(starts, key=lambda i: len(faults[i]), default=len(faults))

        return np.array([index(name) for name in names])[which]

    def _expected(self, log: Log) -> tuple[Array, Array]:
        """What each output should have read, and its residual in healthy deviations.

        A one-step prediction follows a faulty sensor, so it is the last choice.
        """
        monitor, layout = self._model.monitor, self._model.layout
        kinds = ["free_run", "cross"] if layout.inputs else ["cross", "free_run"]
        channels, outputs = monitor.bank.channels, range(len(layout.inputs), len(layout.signals))

        def rank(index: int) -> int:
            return [*kinds, channels[index].kind].index(channels[index].kind)

        chosen = [
            min((i for i, c in enumerate(channels) if c.signal == s), key=rank) for s in outputs
        ]
        residuals = run_bank(monitor.bank, monitor.sampling, log, self._bank_state)[:, :, chosen]
        errors = np.dstack([np.zeros_like(log.values[:, :, : outputs.start]), residuals])
        expected = monitor.bank.scaling.corrected(log.values, errors)[:, :, outputs.start :]
        return expected, residuals / monitor.evidence.spread[:, chosen]
