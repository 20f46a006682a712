"""2-D diagnosis on the reactor, the sheet and real rods, as the table in docs/2d.md.

python -m benchmarks.grids [FOLDER]
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import faultbank
from benchmarks import public_data as data
from benchmarks.contest import markdown
from benchmarks.grid_bound import best_detection
from benchmarks.simulated import ESTIMATORS, Bench, each_estimator, is_right, median_error
from faultbank.diagnosis.sentences import percent
from faultbank.faults.catalogue import Episode, draw_episode

RUNS_PER_FAULT, HEALTHY_RUNS = 40, 60
PLAIN = 0.999  # the best detector's chance, from which a fault counts as plain to it
TITLES = ["MLP", "GLR", "Threshold", "Window GLR"]


def simulated(name: str) -> Iterator[list[str]]:
    """Faults as they are taught: steps and ramps, of which many clear, scored from their onset."""
    bench = Bench.of(name)
    subject, rng = bench.source.subject, bench.rng(2)
    cases = [
        [draw_episode(subject.faults, fault, subject.rows, subject.layout.width, rng)]
        for fault in range(len(subject.faults))
        for _ in range(RUNS_PER_FAULT)
    ]
    cells, healthy = bench.cells(cases), bench.cells([[]] * HEALTHY_RUNS)
    faulty, spared = cells[cells["truth"] >= 0], cells[cells["truth"] < 0]
    sensor = np.array([fault.is_sensor for fault in subject.faults])[faulty["truth"]]
    figures = [("right fault on faulty cells", faulty, right)]
    if name == "three-sensor":
        figures += [
            ("of sensors", faulty[sensor], right),
            ("of the actuator", faulty[~sensor], right),
        ]
    else:
        best = best_chances(bench, cases)[faulty["run"], faulty["row"]]
        figures += [
            ("the most that any detector could alarm on", faulty, lambda _: best.mean()),
            ("right fault where that one is sure", faulty[best > PLAIN], right),
        ]
    figures += [
        ("place within one position", cells, placed),
        ("median size error", faulty, lambda own: median_error(own, "size")),
        ("alarms on healthy runs", healthy, alarms),
        ("alarms on healthy cells of faulty runs", spared, alarms),
    ]
    for index, (title, scored, measure) in enumerate(figures):
        values = [percent(measure(own)) for own in each_estimator(scored)]
        yield ["" if index else name, title, *[*values, "-"][: len(TITLES)]]


def right(cells: pd.DataFrame) -> float:
    return float(is_right(cells).mean())


def alarms(cells: pd.DataFrame) -> float:
    return float((cells["score"] >= 1).mean())


def best_chances(bench: Bench, cases: list[list[Episode]]) -> np.ndarray:
    """(runs, rows). The plant is linear, so the same noise cancels from a fault's effect."""
    source, chances = bench.source, []
    for episodes in cases:
        faulty, sound = (source.simulate(own, bench.rng(3))[0].values for own in (episodes, []))
        effect = (faulty - sound)[:, :, len(source.layout.inputs) :]
        chances.append(best_detection(source.plant, effect, source.study.alarms.rate))
    return np.array(chances)


def placed(cells: pd.DataFrame) -> float:
    """The share of faulty time rows whose strongest alarm is on the fault or next to it."""
    keys = ["run", "row"]
    span = cells[cells["truth"] >= 0].groupby(keys)["position"].agg(["min", "max"])
    peaks = cells.sort_values("score").groupby(keys).last().loc[span.index]
    near = peaks["position"].between(span["min"] - 1, span["max"] + 1)
    return float((near & (peaks["score"] >= 1)).mean())


def rod_figures(model: faultbank.Model, log: pd.DataFrame, estimator: str) -> tuple[float, float]:
    """How often the strongest alarm is on the biased thermocouple, and the false alarms."""
    onset, columns, found = len(log) // 3, model.layout.wide, []
    for place, column in list(enumerate(columns))[1:-1]:
        for size in (2.0, -2.0):
            biased = log.assign(**{column: log[column] + size * (log.index >= onset)})
            verdicts = model.diagnose(biased, estimator)
            named = ~verdicts["fault"].isin(["healthy", "unknown"])
            score = (verdicts["score"] * named).to_numpy().reshape(-1, len(columns))[onset:]
            found.append((score.argmax(axis=1) == place) & (score[:, place] >= 1))
    return float(np.mean(found)), float(model.diagnose(log, estimator)["alarm"].mean())


def fit_rod(log: pd.DataFrame) -> faultbank.Model:
    time, *thermocouples = log.columns[:9]
    sizes = {"fault_size": (1.5, 4.0), "fault_unit": "signal"}
    return faultbank.fit(log, time=time, outputs=thermocouples, wide=True, **sizes)


def rods() -> Iterator[list[str]]:
    for metal in ("Aluminum", "Brass"):
        names = sorted(path.stem for path in (data.ROOT / "rod").glob(f"{metal}_*"))
        for fitted, tested in (names, names[::-1]):
            model = fit_rod(data.rod(fitted))
            places, false = zip(
                *(rod_figures(model, data.rod(tested), e) for e in ESTIMATORS), strict=True
            )
            yield [f"{fitted} → {tested}", "right place", *map(percent, places), "-"]
            yield ["", "alarms on the healthy run", *map(percent, false), "-"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [*simulated("reactor"), *simulated("sheet"), *simulated("three-sensor"), *rods()]
    print(markdown(rows, ["case", "figure", *TITLES]))
