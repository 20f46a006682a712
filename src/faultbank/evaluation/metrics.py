"""Scoring verdicts against labels: per run first, so that intervals can resample whole runs."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array, runs_of
from faultbank.estimators.verdicts import NO_FAULT, UNKNOWN_FAULT, Verdicts
from faultbank.evaluation.intervals import median_interval, rate_interval
from faultbank.evaluation.operating_curve import OperatingCurve
from faultbank.faults.catalogue import HEALTHY, UNKNOWN, Labels

_UNTAUGHT = -3  # a fault's number that no label has
_POINTS_PER_RUN = 12
_MOST_POINTS = 4000
_RATES = {
    "false_alarm_rate": ("false_alarms", "healthy_cells"),
    "detection_rate": ("detected", "faulty_cells"),
    "right_fault_rate": ("right", "faulty_cells"),
    "interval_coverage": ("covered", "sized"),
    "spill_rate": ("spilled", "spared_cells"),
}
_MEDIANS = ("delay", "size_error", "slope_error")


@dataclass
class Scorecard:
    """One estimator's record on the test runs."""

    runs: list[dict[str, float]] = field(default_factory=list)
    confusion: Counter[tuple[str, str]] = field(default_factory=Counter)  # (truth, verdict)
    # Of some faulty cells: the fault, its size, the estimate, and whether it is named rightly.
    points: list[tuple[str, float, float, bool]] = field(default_factory=list)
    curve: OperatingCurve = field(default_factory=OperatingCurve)

    def add(
        self,
        time: Array,
        labels: Labels,
        taught: Sequence[str],
        said: Verdicts,
        known: Sequence[str],
        run: int = 0,
    ) -> None:
        """`taught` names the labels' faults, and `known` those of the verdicts."""
        truth, size, slope = (a.reshape(len(said.fault), -1) for a in vars(labels).values())
        # The verdicts' faults in the labels' numbering; a name that they lack is never right.
        indices = [taught.index(name) if name in taught else _UNTAUGHT for name in known]
        as_taught = np.array([*indices, UNKNOWN_FAULT, NO_FAULT])
        answer = np.column_stack([as_taught[said.fault], as_taught[said.second]])
        alarm, faulty = said.fault != NO_FAULT, truth[:, 0] >= 0
        right = faulty & (np.sort(answer, axis=1) == np.sort(truth, axis=1)).all(axis=1)
        likeliest = as_taught[said.each_probability.argmax(axis=1)]
        would_be = (likeliest == truth[:, 0]) & (truth[:, 1:] < 0).all(axis=1) & faulty
        self.curve.add(run, said.score, faulty, np.where(alarm, right, would_be))
        first = answer[:, :1] == truth
        size, slope = (first * size).sum(axis=1), (first * slope).sum(axis=1)
        sized = right & np.isfinite(said.size) & (size != 0)
        ramp = sized & (slope != 0)
        when, caught = np.repeat(time, labels.fault.shape[1]), alarm & faulty
        healthy_run, events = not faulty.any(), runs_of(alarm.reshape(len(time), -1).any(axis=1))
        self.runs.append(
            {
                "healthy_cells": len(alarm) * healthy_run,
                "false_alarms": alarm.sum() * healthy_run,
                "false_events": len(events) * healthy_run,
                "healthy_time": len(time) * _median(np.diff(time)) * healthy_run,
                "spared_cells": (~faulty).sum() * faulty.any(),
                "spilled": (alarm & ~faulty).sum() * faulty.any(),
                "faulty_cells": faulty.sum(),
                "detected": caught.sum(),
                "right": right.sum(),
                "sized": (sized & np.isfinite(said.half_width)).sum(),
                "covered": (np.abs(said.size - size) <= said.half_width)[sized].sum(),
                "delay": when[caught][0] - when[faulty][0] if caught.any() else np.nan,
                "size_error": _median(np.abs(said.size[sized] / size[sized] - 1)),
                "slope_error": _median(np.abs(said.slope[ramp] / slope[ramp] - 1)),
            }
        )
        counted = (truth[:, 1] < 0) & (faulty | healthy_run)
        truths, answers = [UNKNOWN, HEALTHY, *taught], [UNKNOWN, HEALTHY, *known]
        pairs = (truth[:, 0] - UNKNOWN_FAULT) * len(answers) + said.fault - UNKNOWN_FAULT
        for pair, count in zip(*np.unique(pairs[counted], return_counts=True), strict=True):
            self.confusion[truths[pair // len(answers)], answers[pair % len(answers)]] += int(count)
        cells, true_size = np.flatnonzero(faulty & counted), labels.size[:, :, 0].ravel()
        for n in cells[:: 1 + len(cells) // _POINTS_PER_RUN]:
            estimate = said.size[n] if right[n] else np.nan
            self.points.append((taught[truth[n, 0]], true_size[n], estimate, bool(right[n])))

    def merge(self, other: "Scorecard") -> None:
        self.runs += other.runs
        self.confusion += other.confusion
        self.curve.merge(other.curve)
        self.points += other.points[: max(_MOST_POINTS - len(self.points), 0)]

    def summary(self) -> dict[str, float]:
        """Rates pool the cells; delay and errors are medians over runs of each run's median.

        `_low` and `_high` bound a 90% interval over runs.
        """
        runs = {name: column.to_numpy(float) for name, column in pd.DataFrame(self.runs).items()}
        healthy, faulty = runs["healthy_cells"] > 0, runs["faulty_cells"] > 0
        counts = {
            "never_detected": int((faulty & (runs["detected"] == 0)).sum()),
            "faulty_runs": int(faulty.sum()),
            "healthy_runs_with_alarm": int((runs["false_alarms"] > 0).sum()),
            "healthy_runs": int(healthy.sum()),
        }
        figures, intervals = {}, {}
        for name, (hits, cells) in _RATES.items():
            total = runs[cells].sum()
            figures[name] = float(runs[hits].sum() / total) if total else np.nan
            intervals[name] = rate_interval(runs[hits], runs[cells])
        for name in _MEDIANS:
            figures[name], intervals[name] = _median(runs[name]), median_interval(runs[name])
        figures |= counts
        for name, (low, high) in intervals.items():
            figures |= {f"{name}_low": low, f"{name}_high": high}
        # Programs may read the earlier columns by their place, so this one comes last.
        return dict(sorted(figures.items(), key=lambda item: item[0].startswith("spill_rate")))

    @property
    def false_event_rate(self) -> float:
        """Unbroken alarms in healthy runs, for each unit of their time."""
        events, time = (
            np.nansum([run[key] for run in self.runs]) for key in ("false_events", "healthy_time")
        )
        return float(events / time) if time else np.nan

    def confusion_matrix(self, names: Sequence[str]) -> pd.DataFrame:
        """Cells with at most one fault: a row for each truth, a column for each verdict."""
        rows = [HEALTHY, *names]
        columns = list(dict.fromkeys([*rows, *(said for _, said in self.confusion), UNKNOWN]))
        counts = [[self.confusion[truth, said] for said in columns] for truth in rows]
        return pd.DataFrame(counts, pd.Index(rows, name="truth"), pd.Index(columns))


def _median(values: Array) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
