"""Verdicts that were made elsewhere, calibrated on a dataset as a model's own are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.datasets.dataset import Dataset
from faultbank.datasets.run import CALIBRATION, TEST, TRAIN, Run, Subject
from faultbank.estimators.calibration import conformal
from faultbank.estimators.mlp import OutputSettings
from faultbank.estimators.verdicts import UNKNOWN_FAULT, Verdicts
from faultbank.evaluation.fit_baselines import Baseline, steadied
from faultbank.evaluation.sensors import Judgement
from faultbank.faults.catalogue import HEALTHY, UNKNOWN
from faultbank.logs.cells import Cells
from faultbank.logs.maintenance import names_in
from faultbank.studies.study import AlarmSettings
from faultbank.training.false_alarms import calibrated_limit

_ON_TIME = 0.01  # of a step, by which text may have rounded a time


@dataclass(frozen=True)
class Predictions:
    said: dict[int, Judgement]  # for each test run, with an alarm from a strength of 1
    least_widths: Array  # (faults,) added to a size, for what its error is in proportion to
    interval: float  # the half-width, in those

    @classmethod
    def of(cls, table: Cells, dataset: Dataset, alarms: AlarmSettings) -> "Predictions":
        """Only the order of the scores counts: each becomes -log of its share in health."""
        runs = [run for run in dataset.every_run() if run.split != TRAIN]
        said = _judgements(table, runs, dataset.subject)
        held_out = [run for run in runs if run.split == CALIBRATION]
        healthy = [run.number for run in held_out if run.is_reference]
        levels, counts = np.unique(_known(said, healthy), return_counts=True)
        if not len(levels):
            raise InputError(f"{table.source} has no score for any healthy calibration run.")
        surprise = -np.log(counts[::-1].cumsum()[::-1] / counts.sum())
        # Beyond health it goes on rising, so that a stricter limit would still find the order.
        top = _known(said, [run.number for run in held_out]).max()
        levels = np.r_[levels, np.nextafter(top, np.inf)]
        surprise = np.r_[surprise, 2 * np.log(counts.sum())]
        strengths = {
            number: np.nan_to_num(np.interp(own.strength, levels, surprise))
            for number, own in said.items()
        }
        limit = calibrated_limit([steadied(strengths[n]) for n in healthy], alarms, alarms.rate)[0]
        said = {n: own._replace(strength=strengths[n] / limit) for n, own in said.items()}
        least = OutputSettings().small * np.array([own.typical for own in dataset.subject.faults])
        interval = cls(said, least, 1.0)._interval(held_out)
        tested = {run.number: said[run.number] for run in runs if run.split == TEST}
        return cls(tested, least, interval)

    def verdicts(self, runs: Sequence[Run]) -> list[Verdicts]:
        return [self._verdicts(self.said[run.number]) for run in runs]

    def _verdicts(self, judgement: Judgement) -> Verdicts:
        said = Baseline.verdicts_of(judgement)
        unit = abs(said.size) + self.least_widths[said.fault.clip(0)]
        return replace(said, half_width=self.interval * unit)

    def _interval(self, runs: Sequence[Run]) -> float:
        errors = []
        for run, said in zip(runs, self.verdicts(runs), strict=True):
            error = np.abs(said.size - run.labels.size[:, :, 0].ravel()) / said.half_width
            right = said.fault == run.labels.fault[:, :, 0].ravel()
            errors.append(error[right & np.isfinite(error)])
        return conformal(np.hstack(errors), np.repeat(np.arange(len(runs)), [*map(len, errors)]))


def _known(said: dict[int, Judgement], runs: Sequence[int]) -> Array:
    scores = np.hstack([[], *(said[number].strength.ravel() for number in runs)])
    return scores[~np.isnan(scores)]


def _judgements(table: Cells, runs: Sequence[Run], subject: Subject) -> dict[int, Judgement]:
    """The file's rows in the cells of each run, which are NaN where it has none."""
    rows, layout = _rows(table, subject), subject.layout
    by_run, said, unscored = dict(iter(rows.groupby("run"))), {}, 0
    if lacking := [run.number for run in runs if run.number not in by_run]:
        raise InputError(
            f"{table.source} has no rows of the runs {listing(lacking)}. It needs all calibration "
            "and test runs: the first set its limit, and the others score it."
        )
    for run in runs:
        own = by_run[run.number]
        at = pd.Index(run.log.time).get_indexer(
            pd.Index(own["time"]), "nearest", tolerance=_ON_TIME * subject.sampling.step
        )
        cells = at * layout.width + own["position"].to_numpy()
        if (wrong := (at < 0) | pd.Index(cells).duplicated()).any():
            raise InputError(
                f"{table.source}: run {run.number} has no time {own['time'][wrong].iloc[0]:g}, or "
                "the file has it twice. Copy run and time from the dataset's frame."
            )
        placed = own.set_axis(cells).reindex(range(len(run.log) * layout.width))
        placed["fault"] = placed["fault"].fillna(UNKNOWN_FAULT).astype(int)
        columns = (placed[name].to_numpy() for name in ("score", "fault", "size"))
        said[run.number] = Judgement(*(column.reshape(len(run.log), -1) for column in columns))
        unscored += placed["score"].isna().sum()
    if unscored:
        warn(f"{table.source} has no score for {unscored:,} rows. They count as without an alarm.")
    return said


def _rows(table: Cells, subject: Subject) -> pd.DataFrame:
    """As numbers. A row that names no fault is `unknown` if it alarms."""
    positions = subject.layout.positions
    needed = ["run", "time", *["position"] * bool(positions), "score", "fault"]
    if lacking := [name for name in needed if table.find(name) is None]:
        raise InputError(
            f"{table.source} has no column {listing(lacking)}. Predictions have "
            f"{listing(needed)}, and perhaps size."
        )
    rows = pd.DataFrame({"position": 0, "size": np.nan}, pd.RangeIndex(len(table)))
    for name in filter(table.find, [*needed[:-1], "size"]):
        rows[name] = table.numbers(name)
        if name in needed[:-2] and (empty := rows[name].isna()).any():
            raise InputError(f"{table.place(int(empty.argmax()))} has no {name}.")
    if positions:
        nearest = np.abs(rows[["position"]].to_numpy() - positions).argmin(axis=1)
        if not np.allclose(rows["position"], np.take(positions, nearest)):
            raise InputError(f"{table.source} has other positions than {listing(positions)}.")
        rows["position"] = nearest
    faults = {fault.name: index for index, fault in enumerate(subject.faults)}
    codes = dict.fromkeys(["", HEALTHY, UNKNOWN], UNKNOWN_FAULT) | faults
    names = names_in(table, table.require("fault"))
    if strange := sorted({*names} - {*codes}):
        raise InputError(
            f"{table.source} names {listing(strange)}. The faults are {listing(faults)}."
        )
    return rows.assign(fault=names.map(codes).to_numpy())
