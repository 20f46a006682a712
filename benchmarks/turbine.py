"""The turbine studies against the report's Table 7, as the tables in docs/turbine.md.

python -m benchmarks.turbine [FOLDER]
"""

import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks.contest import markdown
from benchmarks.simulated import Bench, each_estimator, is_right, median_error
from faultbank.datasets.executors import Executor
from faultbank.diagnosis.sentences import percent
from faultbank.evaluation.smallest_faults import Trials, smallest_faults
from faultbank.faults.catalogue import Episode, draw_episode
from faultbank.plants.plant import Scenario
from faultbank.studies.study import LimitSettings

# The allowed delay in seconds, and the smallest fault in percent without noise and with it.
TABLE_7 = {
    "compressor_fouling": (30, 0.5, 1),
    "t3n": (30, 10, 12),
    "turbine_seal": (60, 5, 7),
    "fuel_actuator": (10, 1, 3),
}
TRIALS, HEALTHY_RUNS, RUNS_PER_FAULT, PAIRS = 60, 500, 8, 100
SETTLING = 125  # rows in 10 s


def table_7(bench: Bench, noisy: bool, names: Iterable[str] = TABLE_7) -> list[list[str]]:
    source, rows = bench.source, []
    for name in names:
        fault, (delay, *published) = bench.model.faults.index(name), TABLE_7[name]
        settings = LimitSettings(shape="ramp", delays=(delay,), repeats=TRIALS)
        trials = Trials(
            bench.model.monitor, source.subject, source, settings, source.study.seed + 1
        )
        rough = smallest_faults(trials, Executor(), [fault])["smallest"].dropna().unique()
        finer = sorted(np.outer(rough, [1, 0.9, 0.81, 0.73]).flat, reverse=True)
        sizes = smallest_faults(replace(trials, sizes=finer), Executor(), [fault])["smallest"]
        found = [
            f"{percent(peak_fuel_error(bench, fault, size, delay))} ({size:.2g} s)"
            if name == "fuel_actuator" and pd.notna(size)
            else percent(size)
            for size in sizes
        ]
        rows.append([f"`{name}`, {delay} s", f"{published[noisy]}%", *found])
    healthy = each_estimator(bench.cells([[]] * HEALTHY_RUNS))
    alarmed = [percent((cells.groupby("run")["score"].max() >= 1).mean()) for cells in healthy]
    return [*rows, ["healthy runs with any alarm", "", *alarmed]]


def peak_fuel_error(bench: Bench, fault: int, lag: float, delay: float) -> float:
    """The median over runs, while the lag ramps up to its size."""
    subject = bench.source.subject
    ramp = Episode(fault, lag, 300, 300 + round(delay / subject.sampling.step), ramp=True)
    scenarios = (
        Scenario(subject.rows, bench.rng(1, run), subject.faults, [ramp], subject.layout.signals)
        for run in range(TRIALS)
    )
    return float(np.median([*map(bench.source.plant.peak_fuel_error, scenarios)])) / 100


def settled(bench: Bench, cases: list[list[Episode]]) -> pd.DataFrame:
    """The faulty rows from 10 s after each fault has passed its smallest detectable size."""
    smallest, rows = bench.smallest(30), bench.source.subject.rows
    counted = np.ones((len(cases), rows), dtype=bool)
    for run, episodes in enumerate(cases):
        for episode in episodes:
            passed = np.abs(episode.profile(rows, 1)[:, 0]) >= smallest[episode.fault]
            counted[run] &= passed & (np.cumsum(passed) > SETTLING)
    cells = bench.cells(cases)
    return cells[counted[cells["run"], cells["row"]]]


def naming(bench: Bench) -> list[list[str]]:
    subject, rng = bench.source.subject, bench.rng(2)

    def draw(fault: int) -> Episode:
        return draw_episode(subject.faults, int(fault), subject.rows, 1, rng)

    faults = range(len(subject.faults))
    inputs = len(subject.layout.inputs)
    outputs = [i for i, f in enumerate(subject.faults) if f.is_sensor and f.signal >= inputs]
    singles = settled(bench, [[draw(fault)] for fault in faults for _ in range(RUNS_PER_FAULT)])
    pairs = settled(
        bench, [[*map(draw, rng.choice(outputs, 2, replace=False))] for _ in range(PAIRS)]
    )
    figures = [
        ("right fault", singles, lambda cells: is_right(cells).mean()),
        ("median size error", singles, lambda cells: median_error(cells, "size")),
        ("median slope error", singles, lambda cells: median_error(cells, "slope")),
        ("two sensors, both named", pairs, lambda cells: is_right(cells).mean()),
    ]
    return [
        [title, *(percent(measure(cells)) for cells in each_estimator(scored))]
        for title, scored, measure in figures
    ]


def show(name: str, sway: bool = True) -> None:
    titles = ["MLP", "GLR", "Threshold"]
    if not sway:
        rows = table_7(Bench.of(name, {"plant.speed_sway": 0}), True, ["fuel_actuator"])
        print(markdown(rows, [f"{name} without sway", "report", *titles]), end="\n\n", flush=True)
        return
    bench = Bench.of(name)
    rows = table_7(bench, noisy=name != "turbine-noise-free")
    print(markdown(rows, [name, "report", *titles]), end="\n\n", flush=True)
    if name == "turbine":
        print(markdown(naming(bench), ["figure", *titles]), end="\n\n", flush=True)


def main() -> None:
    for name in ("turbine-noise-free", "turbine", "turbine-kalman", "turbine-lag"):
        show(name)
    for name in ("turbine", "turbine-lag"):
        show(name, sway=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
