"""Accuracy on public plants, as the tables in docs/results.md.

    python -m benchmarks.accuracy [CASE ...]

Every case uses the default settings and a requested false-alarm rate of 1%.
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks import public_data as data
from benchmarks.contest import TITLES, Contest, markdown
from faultbank.diagnosis.sentences import percent
from faultbank.evaluation.baselines import Pca

Row = tuple[str, list[str]]  # the figure, and its value for each estimator
SETTLING = 30  # rows after onset that are not scored
FAULT_NUMBERS = range(1, 22)


def injected(contest: Contest, name: str, rest: pd.DataFrame, sizes: dict, gain: bool) -> dict:
    """A step of either sign on each output in turn, from a quarter of the way in."""
    onset, scored = len(rest) // 4, []
    for output, magnitude in sizes.items():
        for size in (magnitude, -magnitude):
            step = np.where(np.arange(len(rest)) >= onset, size, 0.0)
            reading = rest[output] * (1 + step) if gain else rest[output] + step
            verdicts = contest.diagnose(rest.assign(**{output: reading}), name)
            scored.append(verdicts[onset + SETTLING :].assign(truth=output, true_size=size))
    every = pd.concat(scored)
    right = every[every["fault"] == every["truth"]].dropna(subset="size")
    held = right.dropna(subset="size_low")
    healthy = contest.diagnose(rest, name)
    return {
        "alarms with no fault": healthy["alarm"].mean(),
        "right sensor": (every["fault"] == every["truth"]).mean(),
        "median size error": (right["size"] / right["true_size"] - 1).abs().median(),
        "interval covers": held["true_size"].between(held["size_low"], held["size_high"]).mean(),
    }


def rows_of(figures: list[dict]) -> Iterator[Row]:
    for figure in figures[0]:
        yield figure, [percent(found[figure]) for found in figures]


def steam_generator() -> Iterator[Row]:
    frame, roles = data.daisy("steamgen")
    first, rest = frame[: int(0.6 * len(frame))], frame[int(0.6 * len(frame)) :]
    contest = Contest.fit([first], roles, {"kind": "bias", "size": (0.5, 3)})
    sizes = {output: 1.5 * first[output].std() for output in roles["outputs"]}
    yield from rows_of([injected(contest, n, rest, sizes, False) for n in TITLES])


def gas_turbine() -> Iterator[Row]:
    fault = {"kind": "gain", "size": (0.03, 0.1)}
    contest = Contest.fit([data.gas_turbine(2011)], data.GAS_TURBINE, fault)
    sizes, later = dict.fromkeys(data.GAS_TURBINE["outputs"], 0.06), data.gas_turbine(2012)
    yield from rows_of([injected(contest, name, later, sizes, True) for name in TITLES])


def engine() -> Iterator[Row]:
    contest = Contest.fit([data.engine("NF")], data.ENGINE, {"kind": "gain", "size": (0.03, 0.25)})

    def late(run: str) -> list[pd.DataFrame]:
        return [contest.diagnose(data.engine(run), name).query("time > 150") for name in TITLES]

    sensors = dict.fromkeys(("f_pic_110", "f_pic_090"), "Intercooler_pressure")
    for run, sensor in (sensors | {"f_waf_110": "air_mass_flow"}).items():
        found = late(run)
        yield (
            f"{run}: right sensor",
            [percent((v["fault"] == sensor).mean()) for v in found],
        )
        sizes = [v.loc[v["fault"] == sensor, "size"].median() for v in found]
        yield f"{run}: median size", [*map(percent, sizes)]
    found = late("f_iml_6mm")
    yield "leak: alarms", [percent(v["alarm"].mean()) for v in found]
    unknown = [(v.query("alarm > 0")["fault"] == "unknown").mean() for v in found]
    yield "leak: `unknown` among them", [*map(percent, unknown)]


def russell_detection() -> tuple[float, float]:
    """Mean detection of PCA T² and Q under the protocol of Russell, Chiang and Braatz (2000)."""
    pca = Pca.fit(data.tennessee("d00").to_numpy(), components=11)
    limits = np.sort(pca.statistics(data.tennessee("d00_te").to_numpy()), axis=1)[:, -10, None]
    faulty = [data.tennessee(f"d{number:02}_te").to_numpy()[160:] for number in FAULT_NUMBERS]
    t2, q = np.mean([np.array(pca.statistics(rows)) > limits for rows in faulty], axis=(0, 2))
    return t2, q


CASES = {
    "engine": engine,
    "steamgen": steam_generator,
    "gas-turbine": gas_turbine,
}


def main(names: list[str]) -> None:
    print(markdown([], ["case", "figure", *TITLES.values()]))
    for name in names or CASES:
        for index, (figure, values) in enumerate(CASES[name]()):
            print(
                "| " + " | ".join(["" if index else name, figure, *values]) + " |",
                flush=True,
            )
    if not names:
        print("\nPCA under Russell's protocol: T² {:.3f}, Q {:.3f}.".format(*russell_detection()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
