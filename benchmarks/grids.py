"""2-D diagnosis on the reactor, the sheet and real rods, as the table in docs/2d.md.

python -m benchmarks.grids [FOLDER]
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

import faultbank
from benchmarks import public_data as data
from benchmarks.contest import markdown
from benchmarks.simulated import ESTIMATORS, Bench, each_estimator, is_right, median_error
from faultbank.faults.catalogue import draw_episode
from faultbank.reports.wording import percent

RUNS_PER_FAULT, HEALTHY_RUNS = 40, 60
DETECTABLE_WITHIN = 10  # rows


def simulated(name: str) -> Iterator[list[str]]:
    """Lasting steps from twice the detectable size to the largest taught, scored from onset."""
    bench = Bench.of(name)
    subject, rng = bench.source.subject, bench.rng(2)
    lows = 2 * bench.smallest(DETECTABLE_WITHIN * subject.sampling.step)
    faults = [
        replace(fault, low=low, high=max(fault.high, low), shapes=("step",))
        for fault, low in zip(subject.faults, lows, strict=True)
    ]
    shape = subject.rows, subject.layout.width
    cases = [
        [replace(draw_episode(faults, f, *shape, rng), end=subject.rows)]
        for f in range(len(faults))
        for _ in range(RUNS_PER_FAULT)
    ]
    cells, healthy = bench.cells(cases), bench.cells([[]] * HEALTHY_RUNS)
    faulty = cells[cells["truth"] >= 0]
    figures = [
        ("right fault on faulty cells", "≥ 95%", faulty, lambda own: is_right(own).mean()),
        ("place within one position", "", cells, placed),
        ("median size error", "≤ 10%", faulty, lambda own: median_error(own, "size")),
        ("healthy cells with an alarm", "≤ 1%", healthy, lambda own: (own["score"] >= 1).mean()),
    ]
    for index, (title, target, scored, measure) in enumerate(figures):
        values = [percent(measure(own)) for own in each_estimator(scored)]
        yield ["" if index else name, title, target, *values]


def placed(cells: pd.DataFrame) -> float:
    """The share of faulty time rows whose strongest alarm is on the fault or next to it."""
    keys = ["run", "row"]
    span = cells[cells["truth"] >= 0].groupby(keys)["position"].agg(["min", "max"])
    peaks = cells.sort_values("score").groupby(keys).last().loc[span.index]
    near = peaks["position"].between(span["min"] - 1, span["max"] + 1)
    return float((near & (peaks["score"] >= 1)).mean())


def rod_figures(model: faultbank.Model, log: pd.DataFrame, estimator: str) -> tuple[float, float]:
    """How often the strongest alarm is on the biased thermocouple, and the false alarms."""
    onset, columns, right = len(log) // 3, model.layout.wide, []
    for place, column in list(enumerate(columns))[1:-1]:
        for size in (2.0, -2.0):
            biased = log.assign(**{column: log[column] + size * (log.index >= onset)})
            verdicts = model.diagnose(biased, estimator)
            named = ~verdicts["fault"].isin(["healthy", "unknown"])
            score = (verdicts["score"] * named).to_numpy().reshape(-1, len(columns))[onset:]
            right.append((score.argmax(axis=1) == place) & (score[:, place] >= 1))
    return float(np.mean(right)), float(model.diagnose(log, estimator)["alarm"].mean())


def fit_rod(log: pd.DataFrame) -> faultbank.Model:
    time, *thermocouples = log.columns[:9]
    sizes = {"fault_size": (1.5, 4.0), "fault_unit": "signal"}
    return faultbank.fit(log, time=time, outputs=thermocouples, wide=True, **sizes)


def rods() -> Iterator[list[str]]:
    for metal in ("Aluminum", "Brass"):
        names = sorted(path.stem for path in (data.ROOT / "rod").glob(f"{metal}_*"))
        for fitted, tested in (names, names[::-1]):
            model = fit_rod(data.rod(fitted))
            right, alarms = zip(
                *(rod_figures(model, data.rod(tested), e) for e in ESTIMATORS), strict=True
            )
            yield [f"{fitted} → {tested}", "right place", "≥ 90%", *map(percent, right)]
            yield ["", "healthy cells with an alarm", "≤ 3%", *map(percent, alarms)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [*simulated("reactor"), *simulated("sheet"), *rods()]
    print(markdown(rows, ["case", "figure", "target", "MLP", "GLR", "Threshold"]))
