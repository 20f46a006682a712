"""Cutting logs into stretches, and dealing those out to the splits and the folds."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from faultbank.datasets.run import CALIBRATION, FOLDS, SPLIT_CYCLE, TEST, Run
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.logs.sampling import between

SHORTEST_STRETCH = 5  # rows
_LONGEST_STRETCH = 5000  # the network must see the filters with a long past behind them
# Each fault needs runs of its own, so with many they get shorter: but never below this many rows.
_ROWS_OF_ALL_FAULTS, _LEAST_LONGEST = 72_000, 400
_LEAST_OF_AN_ASSET = 120  # rows in a stretch, unless its whole log is shorter
# A long log gives only a tenth to the test: what is rare in health must reach the calibration.
_DEALING = (*SPLIT_CYCLE, *(CALIBRATION if split == TEST else split for split in SPLIT_CYCLE))


def cut(
    logs: Sequence[Log], labels: Sequence[Labels], injected: int = 0, of_fleet: bool = False
) -> list[Run]:
    """The rows of each label, health first, with their splits in turn and contiguous folds.

    `injected` is the number of faults that copies of them will get. The logs `of_fleet` run side by
    side, so their folds go by time, and by asset where they are too short for that.
    """
    longest = np.clip(_ROWS_OF_ALL_FAULTS // max(injected, 1), _LEAST_LONGEST, _LONGEST_STRETCH)
    if of_fleet:
        share_of_a_log = np.median([*map(len, logs)]) / len(SPLIT_CYCLE)
        longest = min(longest, max(share_of_a_log, _LEAST_OF_AN_ASSET))
    spans: dict[int, list[tuple[int, int, int]]] = {}
    for source, own_labels in enumerate(labels):
        label = own_labels.fault[:, :, 0].max(axis=1)
        for rows in between(np.diff(label, prepend=0) != 0):
            if rows.stop - rows.start >= SHORTEST_STRETCH:
                spans.setdefault(int(label[rows.start]), []).append((source, rows.start, rows.stop))
    runs: list[Run] = []
    for _, own in sorted(spans.items()):
        pieces = _pieces(own, int(longest))
        splits = list(itertools.islice(itertools.cycle(_DEALING), len(pieces)))
        starts = [logs[k].time[rows.start] if of_fleet else 0 for k, rows in pieces]
        order = np.argsort(starts, kind="stable")
        fitted = np.cumsum(np.array(splits)[order] != TEST)[np.argsort(order)]
        for (source, rows), split, rank in zip(pieces, splits, fitted, strict=True):
            fold = int(max(rank - 1, 0) * FOLDS // fitted.max())
            log, marked = logs[source][rows], labels[source][rows]
            runs.append(Run(len(runs), split, fold, "logged", source, log, marked))
    return runs


def _pieces(spans: list[tuple[int, int, int]], longest: int) -> list[tuple[int, slice]]:
    """Of about equal length, and enough of them for each split to get one."""
    total, cycle = sum(stop - start for _, start, stop in spans), len(SPLIT_CYCLE)
    length = total / (cycle * math.ceil(total / (cycle * longest)))
    while True:
        pieces = [
            (source, slice(int(low), int(high)))
            for source, start, stop in spans
            for low, high in itertools.pairwise(
                np.linspace(start, stop, max(1, round((stop - start) / length)) + 1)
            )
        ]
        if len(pieces) >= cycle:
            return pieces
        length *= 0.9
