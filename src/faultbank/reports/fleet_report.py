"""The report on a fleet: whom to visit, all assets over time, and then each one's signals."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.core.stacks import stacked
from faultbank.diagnosis import sentences
from faultbank.diagnosis.events import EventList
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.piece import Piece, expected_readings
from faultbank.diagnosis.ranking import ranked_by
from faultbank.logs.cells import Cells
from faultbank.logs.options import ASSET
from faultbank.logs.tidy.assets import Owners, asset_name
from faultbank.reports import wording
from faultbank.reports.charts import charts_of
from faultbank.reports.diagnosis_plots import Timeline
from faultbank.reports.pages import ORANGE, RED, figure, pictures, plain, render
from faultbank.reports.review import review_of

_POINTS, _FEWEST_POINTS, _MOST_POINTS = 20_000, 30, 300  # in a line: of all assets, and of each
_SIGNALS = 3  # for each asset
_COLUMNS, _LABELS = 400, 50  # of the heat map
_STATES = {
    "no row": "#ffffff",
    "not judged": "#d0d7de",
    "quiet": "#dafbe1",
    "near the limit": ORANGE,
    "alarm": RED,
}
_NEAR = 0.7  # the score from which a row is shown as near the limit


class FleetReport:
    def __init__(self, model: Model, estimator: str, name: str) -> None:
        self._model, self._estimator, self._name = model, estimator, name
        self._pieces: list[Piece] = []

    def add(self, piece: Piece, log: str | None = None) -> None:
        """A fleet's files are one `log`."""
        self._pieces.append(piece)

    def html(self, warnings: list[str]) -> str:
        model, last = self._model, self._pieces[-1]
        if not any(own.diagnosis for own in self._pieces):
            raise InputError(f"No row of {self._name} was judged, so there is nothing to report.")
        verdicts = pd.concat([own.verdicts for own in self._pieces], ignore_index=True)
        seconds = np.hstack([own.seconds for own in self._pieces])
        found = EventList(model.monitor.faults)
        found.add(verdicts, seconds, last.written)
        events, ranking = found.table(), ranked_by(found, verdicts, seconds, model)
        charts = self._charts(ranking, last.written)
        month = sentences.month_in(model.layout)
        watched = verdicts["judged"].sum() * model.monitor.sampling.step / month
        return render(
            "fleet.html",
            model=model,
            name=self._name,
            estimator=wording.title_of(self._estimator),
            assets=[row | own for row, own in zip(ranking.to_dict("records"), charts, strict=True)],
            alarming=int((ranking["ongoing"] == 1).sum()),
            judged=verdicts["judged"].mean(),
            event_count=len(events),
            monthly=len(events) / watched if watched > 0 else None,
            review=review_of(model, events, self._name),
            warnings=warnings,
            heat_map=pictures(
                _heat_map(verdicts, seconds, [*map(asset_name, ranking[ASSET])], last.dated)
            ),
        )

    def _charts(self, ranking: pd.DataFrame, written: Any) -> list[dict[str, Any]]:
        """For each asset: of the signals that its event points to, and the furthest off."""
        model, outputs = self._model, self._model.layout.outputs
        parts = []
        for piece in self._pieces:
            if piece.diagnosis:
                log = piece.log
                read = log.readings[:, 0, -len(outputs) :]
                expected = expected_readings(log, piece.diagnosis, model.monitor.faults).value
                parts.append((log.owned, log.time, read, piece.said.score, expected[:, 0]))
        owners, time, read, score, expected = stacked(parts)
        names = self._pieces[-1].assets
        rows_of = dict(zip(names, Owners(owners, [*names], owners).rows(), strict=True))
        points = int(np.clip(_POINTS // len(ranking), _FEWEST_POINTS, _MOST_POINTS))
        titles, found, ends = [wording.with_unit(model, n) for n in outputs], [], list[float]()
        for asset, signals in zip(ranking[ASSET], ranking["signals"], strict=True):
            rows = rows_of[asset_name(asset)]
            series = time[rows], read[rows], expected[rows], score[rows] >= 1
            found.append(charts_of(outputs, titles, str(signals), series, _SIGNALS, points))
            ends += time[rows[[0, -1]]].tolist() if len(rows) else [np.nan] * 2
        times = [*map(sentences.moment, written(np.array(ends)))]
        return [{"charts": own, "ends": times[2 * k : 2 * k + 2]} for k, own in enumerate(found)]


def _heat_map(verdicts: pd.DataFrame, seconds: Array, names: list[str], dated: bool) -> Figure:
    """Each cell shows the worst of its rows."""
    owners = Owners.of(Cells(verdicts), ASSET)
    row = pd.Index(names).get_indexer(pd.Index(owners.names))[owners.codes]
    columns = int(min(_COLUMNS, np.bincount(row).max()))
    edges = np.linspace(seconds.min(), seconds.max() + (not np.ptp(seconds)), columns + 1)
    column = np.searchsorted(edges[1:-1], seconds, side="right")
    reached = (verdicts["alarm"] > 0, verdicts["judged"] == 0, verdicts["score"] > _NEAR)
    cells = np.zeros((len(names), columns), np.int8)
    np.maximum.at(cells, (row, column), np.select(reached, [4, 1, 3], 2).astype(np.int8))
    # Each row must be a pixel high, or an alarm could fall between two.
    made, [[axis]] = figure(1, 1, 1.4 + max(min(0.16 * len(names), 6), len(names) / 100))
    line = Timeline.of(edges, dated, {})
    axis.pcolormesh(
        line.time,
        np.arange(len(names) + 1) - 0.5,
        cells,
        cmap=ListedColormap([*_STATES.values()]),
        vmin=-0.5,
        vmax=4.5,
    )
    labelled = range(0, len(names), 1 + len(names) // _LABELS)
    axis.set_yticks(labelled, [plain(names[k], 20) for k in labelled], fontsize=7)
    axis.invert_yaxis()
    line.label(axis)
    handles = [
        Patch(facecolor=colour, edgecolor="0.6", label=state) for state, colour in _STATES.items()
    ]
    made.legend(handles=handles, loc="outside upper right", ncols=3, fontsize=9, frameon=False)
    return made
