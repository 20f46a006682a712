"""The report on a study: the answer first, then the evidence for it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from faultbank.core.numerics import Array
from faultbank.diagnosis.model import Model
from faultbank.diagnosis.sentences import time_unit
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.evaluation.metrics import Scorecard
from faultbank.evaluation.operating_curve import FAULTY, RIGHT
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.reports import method_plots, wording
from faultbank.reports.diagnosis_plots import draw_score
from faultbank.reports.pages import BLUE, ESTIMATOR_COLOURS, GREY, colours, figure, plain, render

_MOST_LABELS = 60


class Example(NamedTuple):
    log: Log
    labels: Labels
    verdicts: Verdicts


def study_plots(
    model: Model,
    cards: dict[str, Scorecard],
    examples: Sequence[Example],
    curves: dict[str, Array],
) -> dict[str, Figure]:
    plots = {
        "confusion": _confusion(cards["mlp"].confusion_matrix(model.faults)),
        "sizes": _sizes(model, cards),
        "detection": _detection(model, cards),
        "operating": _operating(model, cards),
        "signatures": _signatures(model.table("signatures").set_index("fault")),
        "loss": method_plots.plot_losses(curves),
    }
    draw = _grid_example if model.layout.positions else _example
    return plots | {f"example-{n + 1}": draw(model, example) for n, example in enumerate(examples)}


def study_report(
    model: Model, plots: dict[str, bytes], per: str, shape: str, warnings: Sequence[str]
) -> str:
    better, losses = wording.recommendation(model)
    table = model.table("comparison")
    limits = model.findings["limits"]
    return render(
        "study.html",
        model=model,
        better=better,
        title_of=wording.title_of,
        figures=table.set_index("estimator").loc[model.estimator],
        sweep=wording.sweep(model),
        losses=losses,
        per=per,
        shape=shape,
        trials=limits[0]["trials"] if limits else 0,
        smallest=wording.smallest(model, (model.estimator,)),
        all_smallest=wording.smallest(model),
        comparison=wording.comparison(model, intervals=True),
        trust=wording.trust(model),
        weak=wording.weak_sensors(model),
        warnings=warnings,
        confusions=wording.confusions(model),
        update=wording.update(model),
        differences=wording.differences(model.table("differences"))
        if model.findings.get("differences")
        else pd.DataFrame(),
        assets=wording.assets(model),
        sensors=wording.sensors(model),
        observers=wording.observers(model),
        parameters=wording.parameters(model),
        isolability=wording.isolability(model).splitlines(),
        model_fit=wording.model_fit(model),
        plots=plots,
    )


def _matrix(table: pd.DataFrame, height: float) -> tuple[Figure, Any]:
    made, [[axis]] = figure(1, 1, height)
    axis.imshow(table, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for names, ticks, turn in (
        (table.columns, axis.set_xticks, 60),
        (table.index, axis.set_yticks, 0),
    ):
        shown = range(0, len(names), 1 + len(names) // _MOST_LABELS)
        style = {"rotation": turn, "ha": "right", "rotation_mode": "anchor"}
        ticks(
            shown, [plain(names[n]) for n in shown], fontsize=9 if len(names) < 25 else 7, **style
        )
    return made, axis


def _confusion(counts: pd.DataFrame) -> Figure:
    shares = counts.div(counts.sum(axis=1).clip(lower=1), axis=0)
    made, axis = _matrix(shares, min(3 + 0.17 * len(counts), 9))
    axis.set(xlabel="verdict", ylabel="truth")
    for (row, column), share in np.ndenumerate(shares.to_numpy() if len(shares) < 40 else []):
        if share >= 0.01:
            colour, size = "white" if share > 0.5 else "black", 9 if len(shares) < 15 else 6
            axis.text(
                column, row, f"{100 * share:.0f}", c=colour, size=size, ha="center", va="center"
            )
    return made


def _signatures(table: pd.DataFrame) -> Figure:
    return _matrix(table * 0.8, min(2.6 + 0.17 * len(table), 9))[0]


def _points(model: Model, card: Scorecard) -> pd.DataFrame:
    """Sizes in multiples of each fault's smallest, so that all faults share an axis."""
    points = pd.DataFrame(card.points, columns=["fault", "true", "estimate", "right"])
    lows = {fault.name: fault.low if fault.sized else np.nan for fault in model.monitor.faults}
    low = points["fault"].map(lows).astype(float)
    return points.assign(true=points["true"] / low, estimate=points["estimate"] / low)


def _sizes(model: Model, cards: dict[str, Scorecard]) -> Figure:
    made, [axes] = figure(1, 2, 3.6, sharex=True, sharey=True)
    for axis, name in zip(axes, ("mlp", "glr"), strict=True):
        points = _points(model, cards[name])
        axis.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
        axis.plot(
            points["true"], points["estimate"], ".", ms=3, alpha=0.5, c=ESTIMATOR_COLOURS[name]
        )
        axis.set(title=wording.ESTIMATORS[name], xlabel="true size / smallest size taught")
    axes[0].set_ylabel("estimate")
    return made


def _detection(model: Model, cards: dict[str, Scorecard]) -> Figure:
    made, [[by_size, by_delay]] = figure(1, 2, 3.6, sharey=True)
    length, unit = time_unit(model.layout, 100 * model.monitor.sampling.step)
    for name, card in cards.items():
        style = _style(name, cards)
        points = _points(model, card).dropna(subset="true")
        octave = 2 ** np.round(np.log2(points["true"].abs().clip(lower=1 / 8).astype(float)))
        by_size.plot(points.groupby(octave)["right"].mean(), marker="o", ms=4, **style)
        delays = np.sort([run["delay"] for run in card.runs if run["faulty_cells"]]) / length
        by_delay.step(delays, np.arange(1, len(delays) + 1) / len(delays), where="post", **style)
    if len(points):
        by_size.set_xscale("log", base=2)
    by_size.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    by_size.yaxis.set_major_formatter(PercentFormatter(1))
    by_size.set(
        title="Rows with the right fault", xlabel="size / smallest size taught", ylim=(0, 1.02)
    )
    by_delay.set(title="Runs with an alarm", xlabel=f"{unit} since onset")
    return _with_legend(made, by_delay)


def _operating(model: Model, cards: dict[str, Scorecard]) -> Figure:
    made, [axes] = figure(1, 2, 3.8, sharex=True, sharey=True)
    rates = np.geomspace(min(model.false_alarm_rate, 0.01) / 10, 0.5, 60)
    for axis, kind, title in zip(axes, (FAULTY, RIGHT), ("Detected", "Right fault"), strict=True):
        for name, card in cards.items():
            axis.semilogx(100 * rates, card.curve.at(rates, kind), **_style(name, cards))
        axis.axvline(100 * model.false_alarm_rate, color=GREY, linewidth=0.8, linestyle=":")
        axis.set(title=title, xlabel="alarms on fault-free rows", ylim=(0, 1.02))
        axis.xaxis.set(major_formatter="{x:g}%", minor_formatter=NullFormatter())
        axis.yaxis.set_major_formatter(PercentFormatter(1))
    return _with_legend(made, axes[0])


def _style(name: str, cards: dict[str, Scorecard]) -> dict[str, Any]:
    """A user's estimators are dashed."""
    own = [other for other in cards if other not in ESTIMATOR_COLOURS]
    colour = (dict(zip(own, colours(len(own)), strict=True)) | ESTIMATOR_COLOURS)[name]
    label = plain(wording.title_of(name))
    return {"color": colour, "label": label, "linestyle": "--" if name in own else "-"}


def _with_legend(made: Figure, axis: Any) -> Figure:
    handles = axis.get_legend_handles_labels()
    made.legend(*handles, loc="outside lower center", ncols=4, fontsize=9, frameon=False)
    return made


def _from_its_start(log: Log, model: Model) -> tuple[Log, str]:
    length, unit = time_unit(model.layout, np.ptp(log.time))
    return Log((log.time - log.time[0]) / length, log.values), unit


def _example(model: Model, example: Example) -> Figure:
    log, labels, said = example
    made, [[size], [score]] = figure(2, 1, 3.4, sharex=True)
    log, unit = _from_its_start(log, model)
    fault = labels.fault[:, 0, 0].max()
    estimate = np.where(said.fault == fault, said.size, np.nan)
    size.plot(
        log.time, (labels.size * (labels.fault == fault)).sum(axis=2), c="black", label="true"
    )
    size.plot(log.time, estimate, c=BLUE, label="estimate, with its 90% interval")
    size.fill_between(log.time, estimate - said.half_width, estimate + said.half_width, alpha=0.2)
    size.set(title=plain(model.faults[fault], 70), ylabel="size")
    size.legend(fontsize=9, frameon=False)
    draw_score(score, log.time, said.score)
    score.set(xlabel=unit, ylabel="score", ylim=(0, None))
    return made


def _grid_example(model: Model, example: Example) -> Figure:
    log, labels, said = example
    made, [axes] = figure(1, 3, 2.8, sharey=True)
    log, unit = _from_its_start(log, model)
    truth = labels.fault[:, :, 0]
    right = np.where(said.fault == truth.ravel(), 1.0, 0.4) * (said.fault != NO_FAULT)
    maps = {
        f"truth: {plain(model.faults[truth.max()], 22)}": truth >= 0,
        "score": np.minimum(said.score / 3, 1),
        "alarm (dark: right fault)": right,
    }
    for axis, (title, cells) in zip(axes, maps.items(), strict=True):
        grid = np.reshape(cells, truth.shape).T
        axis.pcolormesh(log.time, model.layout.positions, grid, cmap="Blues", vmin=0, vmax=1)
        axis.set_title(title, fontsize=10)
        axis.set_xlabel(unit)
    axes[0].set_ylabel("position")
    return made
