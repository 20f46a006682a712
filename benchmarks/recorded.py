"""Process faults, taught from recordings or not at all, as the table in docs/results.md.

    python -m benchmarks.recorded [CASE ...]

The later logs have a column `fault`, which is empty in rows that are not scored.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

import faultbank
from benchmarks import public_data as data
from benchmarks import rivals
from benchmarks.contest import markdown
from faultbank.diagnosis.sentences import percent
from tests.water_network import ROLES, water_network

EQUAL_RATE = 0.05
FIGURES = (
    "false alarms",
    "detected",
    "at 5%",
    "F1",
    "right",
    "`unknown`",
    "size error",
    "interval covers",
)
UNTAUGHT = 2, 5, 8, 11, 17, 20


class Trial(NamedTuple):
    healthy: list[pd.DataFrame]
    labelled: list[pd.DataFrame]
    later: list[pd.DataFrame]
    roles: dict


def tennessee(inputs: bool, taught: list[int], scored: list[int]) -> Iterator[Trial]:
    healthy = [data.tennessee("d00"), data.tennessee("d00_te")]
    names, outputs = list(healthy[0].columns), 41 if inputs else 52
    labelled = [data.tennessee(f"d{n:02}").assign(fault=f"fault{n}") for n in taught]
    later = [
        data.tennessee(f"d{n:02}_te").assign(fault=["healthy"] * 160 + [f"fault{n}"] * 800)
        for n in scored
    ]
    yield Trial(healthy, labelled, later, {"inputs": names[outputs:], "outputs": names[:outputs]})


def rig(name: str) -> Iterator[Trial]:
    plant = json.loads((data.FLEET / name / "plant.json").read_text())
    healthy, labelled, later = (data.fleet(name, part) for part in ("healthy", "labelled", "later"))
    if plant.get("one_model_per_log"):
        for first, rest in zip(healthy, later, strict=True):
            yield Trial([first], [], [rest], plant["fit"])
    else:
        yield Trial(healthy, labelled, later, plant["fit"])


def between_sizes(name: str) -> Iterator[Trial]:
    """Taught only each fault's least and greatest size, and scored on those between."""
    [trial] = rig(name)
    ends = pd.concat(trial.labelled).groupby("fault")["size"].agg(["min", "max"])

    def is_between(log: pd.DataFrame) -> pd.Series:
        low, high = (log["fault"].map(ends[end]) for end in ends)
        return log["size"].between(low, high, inclusive="neither")

    labelled = [log[~is_between(log)] for log in trial.labelled if not is_between(log).all()]
    later = [
        log.assign(fault=log["fault"].where(is_between(log) | (log["fault"] == "healthy")))
        for log in trial.later
    ]
    yield trial._replace(labelled=labelled, later=later)


def water(**fault: float | str) -> Iterator[Trial]:
    log = water_network(60, 1, **fault)
    log["fault"] = np.where(log.index < len(log) // 3, "healthy", "fault")
    later = [water_network(60, 2).assign(fault="healthy"), log]
    yield Trial([water_network(60, 0)], [], later, ROLES)


ALL = list(range(1, 22))
CASES: dict[str, Callable[[], Iterator[Trial]]] = {
    "tennessee": partial(tennessee, False, ALL, ALL),
    "tennessee-inputs": partial(tennessee, True, ALL, ALL),
    "tennessee-six-new": partial(tennessee, False, sorted({*ALL} - {*UNTAUGHT}), [*UNTAUGHT]),
    "three-phase": partial(rig, "three_phase_rig"),
    "hydraulic": partial(rig, "hydraulic_rig"),
    "hydraulic-between": partial(between_sizes, "hydraulic_rig"),
    "inverter": partial(rig, "inverter"),
    "tennessee-untaught": partial(tennessee, False, [], ALL),
    "tennessee-inputs-untaught": partial(tennessee, True, [], ALL),
    "pump-loop": partial(rig, "pump_loop"),
    "water-attacks": partial(rig, "water_network"),
    "water-stuck": partial(water, stuck="level2"),
    "water-leak": partial(water, leak=0.6),
    "water-small-leak": partial(water, leak=0.3),
}


def methods(trial: Trial) -> dict[str, Callable[[pd.DataFrame], pd.DataFrame]]:
    model = faultbank.fit(trial.healthy, labelled=trial.labelled, **trial.roles)
    others = {"Hotelling": rivals.Hotelling}
    if trial.labelled:
        others = {"QDA": rivals.Discriminant, "Trees": rivals.WindowTrees}
        others["Shaken trees"] = rivals.ShakenTrees
    roles = {role: trial.roles[role] for role in ("inputs", "outputs")}
    return {"MLP": model.diagnose} | {
        name: rival(trial.healthy, trial.labelled, **roles).diagnose
        for name, rival in others.items()
    }


def said_of(trial: Trial) -> Iterator[pd.DataFrame]:
    taught = {name for log in trial.labelled for name in log["fault"]}
    for method, diagnose in methods(trial).items():
        for log in trial.later:
            said = diagnose(log.drop(columns=["fault", "size"], errors="ignore"))
            truth = log.reindex(columns=["fault", "size"]).set_axis(said.index).add_prefix("true_")
            said = said.join(truth).assign(method=method, taught=truth["true_fault"].isin(taught))
            yield said.dropna(subset="true_fault").assign(teaches=bool(taught))


def figures(rows: pd.DataFrame) -> list[float]:
    alarm, faulty = rows["alarm"] > 0, rows["true_fault"] != "healthy"
    hit, new = rows["fault"] == rows["true_fault"], faulty & rows["teaches"] & ~rows["taught"]
    right = rows[hit & faulty].dropna(subset=["size", "true_size"])
    bounded = right.dropna(subset="size_low")
    return [
        alarm[~faulty].mean(),
        alarm[faulty].mean(),
        (rows["score"][faulty] > rows["score"][~faulty].quantile(1 - EQUAL_RATE)).mean(),
        2 * alarm[faulty].sum() / (alarm.sum() + faulty.sum()),
        hit[faulty & rows["taught"]].mean(),
        (rows["fault"] == "unknown")[new & alarm].mean(),
        (right["size"] / right["true_size"] - 1).abs().median(),
        bounded["true_size"].between(bounded["size_low"], bounded["size_high"]).mean(),
    ]


def main(names: list[str]) -> None:
    print(markdown([], ["case", "method", *FIGURES]))
    for name in names or CASES:
        rows = pd.concat((s for trial in CASES[name]() for s in said_of(trial)), ignore_index=True)
        for index, (method, own) in enumerate(rows.groupby("method", sort=False)):
            cells = "" if index else name, method, *map(percent, figures(own))
            print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1:])
