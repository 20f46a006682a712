"""The plots of a diagnosis, drawn from sketches."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from faultbank.core.numerics import Array
from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import UNKNOWN
from faultbank.reports import wording
from faultbank.reports.pages import BLUE, GREY, ORANGE, RED, colours, figure, plain
from faultbank.reports.sketch import Sketch

_SCORE_TITLE = "Score (1 is the alarm limit)"
_ALARM_SHADE = "#ffe3e0"
_MOST_MAP_COLUMNS = 400  # so that each is at least a pixel wide


class Timeline(NamedTuple):
    time: Array  # of each bucket's first row
    sketches: dict[str, Sketch]

    @classmethod
    def of(cls, seconds: Array, dated: bool, sketches: dict[str, Sketch]) -> "Timeline":
        return cls((seconds * 1e6).astype("datetime64[us]") if dated else seconds, sketches)

    def draw(self, axis: Any, key: str, series: int, **style: Any) -> None:
        """A line through each bucket's least and greatest value."""
        sketch = self.sketches[key]
        ends = np.column_stack([sketch.low[:, series], sketch.high[:, series]])
        axis.plot(np.repeat(self.time, 2), ends.ravel(), **{"linewidth": 0.9} | style)

    def shade_alarms(self, axis: Any) -> None:
        """With an edge, which keeps the shortest alarm visible."""
        alarm, whole = self.sketches["score"].high.max(axis=1) >= 1, axis.get_xaxis_transform()
        axis.fill_between(self.time, 0, 1, alarm, color=_ALARM_SHADE, linewidth=2, transform=whole)

    def label(self, axis: Any) -> None:
        axis.set_xlabel("time")
        axis.margins(x=0.005)
        if self.time.dtype.kind != "M":
            axis.ticklabel_format(axis="x", style="plain", useOffset=False)
        else:
            ticks: Any = AutoDateLocator(minticks=3, maxticks=6)  # type: ignore[no-untyped-call]
            labels: Any = ConciseDateFormatter(ticks)  # type: ignore[no-untyped-call]
            axis.xaxis.set(major_locator=ticks, major_formatter=labels)


def signals(model: Model, line: Timeline, outputs: list[int]) -> Figure:
    made, axes = figure(len(outputs), 1, 0.8 + 1.35 * len(outputs), sharex=True)
    for [axis], output in zip(axes, outputs, strict=True):
        line.shade_alarms(axis)
        line.draw(axis, "read", output, color=BLUE, label="read")
        line.draw(axis, "expected", output, color=ORANGE, label="expected", alpha=0.8)
        # The lines set the scale: while the model settles, its band is wide enough to flatten them.
        axis.margins(y=0.15)
        axis.set_ylim(axis.get_ylim())
        low, high = line.sketches["band_low"].low, line.sketches["band_high"].high
        band = low[:, output], high[:, output]
        axis.fill_between(line.time, *band, color=ORANGE, alpha=0.2, lw=0, label="band of health")
        _title(axis, plain(wording.with_unit(model, model.layout.outputs[output]), 70))
    line.label(axis)
    handles = [*axis.get_legend_handles_labels()[0], Patch(color=_ALARM_SHADE, label="alarm")]
    made.legend(
        handles=handles,
        loc="outside upper right",
        ncols=4,
        fontsize=8,
        frameon=False,
        columnspacing=1,
    )
    return made


def score_and_sizes(model: Model, line: Timeline, faults: list[int]) -> Figure:
    made, [[score], *others] = figure(1 + len(faults), 1, 2.2 + 1.5 * len(faults), sharex=True)
    line.shade_alarms(score)
    draw_score(score, line.time, line.sketches["score"].high.max(axis=1), linewidth=0.9)
    score.set_ylim(0, max(3, 1.5 * line.sketches["score"].high.max()))
    _title(score, _SCORE_TITLE)
    for [axis], index in zip(others, faults, strict=True):
        low, high = line.sketches["size_low"].low, line.sketches["size_high"].high
        axis.axhline(0, color=GREY, linewidth=0.8)
        axis.fill_between(line.time, low[:, index], high[:, index], color=BLUE, alpha=0.2)
        line.draw(axis, "size", index, color=BLUE, marker=".", markersize=1)
        if model.monitor.faults[index].kind == "gain":
            axis.yaxis.set_major_formatter(PercentFormatter(1))
        _title(
            axis, f"Size of {plain(wording.sized_name(model, index), 50)}, with its 90% interval"
        )
    line.label(made.axes[-1])
    return made


def draw_score(axis: Any, time: Array, score: Array, **style: Any) -> None:
    """With the alarm limit, above which the scale is logarithmic."""
    axis.plot(time, score, color=BLUE, **style)
    axis.axhline(1, color=RED, linewidth=0.8)
    axis.set_yscale("symlog", linthresh=1)
    axis.yaxis.set_major_formatter("{x:g}")


def heat_maps(model: Model, line: Timeline, outputs: list[int]) -> Figure:
    layout, count = model.layout, len(outputs) + 2
    made, axes = figure(count, 1, 0.5 + 1.8 * count, sharex=True, sharey=True)
    starts = np.arange(0, len(line.time), 1 + len(line.time) // _MOST_MAP_COLUMNS)

    def paint(axis: Any, title: str, cells: Array, **style: Any) -> Any:
        most, least = (ufunc.reduceat(cells, starts) for ufunc in (np.fmax, np.fmin))
        _title(axis, title)
        axis.set_ylabel("position")
        cells = np.where(-least > most, least, most).T
        return axis.pcolormesh(line.time[starts], layout.positions, cells, **style)

    residuals = line.sketches["residual"].extreme.reshape(len(line.time), layout.width, -1)
    for [axis], output in zip(axes, outputs, strict=False):
        title = f"Residual of {plain(layout.outputs[output], 40)}, in healthy deviations"
        mesh = paint(axis, title, residuals[:, :, output], cmap="RdBu_r", vmin=-8, vmax=8)
        made.colorbar(mesh, aspect=10, pad=0.01)
    score = line.sketches["score"].high
    mesh = paint(axes[-2, 0], _SCORE_TITLE, score, cmap="Reds", vmin=0, vmax=3)
    made.colorbar(mesh, aspect=10, pad=0.01)

    said, names = line.sketches["fault"].low, [*model.faults, UNKNOWN]
    present = np.unique(said[np.isfinite(said)]).astype(int)
    palette = [*colours(len(names) - 1), GREY]
    paint(
        axes[-1, 0], "Verdict", said, cmap=ListedColormap(palette), vmin=-0.5, vmax=len(names) - 0.5
    )
    handles = [Patch(color=palette[index], label=plain(names[index])) for index in present]
    made.legend(handles=handles, loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    line.label(axes[-1, 0])
    return made


def _title(axis: Any, text: str) -> None:
    axis.set_title(text, loc="left", fontsize=10, y=1.0, x=0.06)  # clear of a tick multiplier
