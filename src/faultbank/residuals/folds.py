"""Healthy records in the folds that a bank is fitted on."""

import itertools
from collections.abc import Iterator, Sequence, Sized

import numpy as np

from faultbank.core.numerics import Array
from faultbank.identify.regressors import LAGS

# For each fold its records (time, …, signals). The last fold is spare, and may be empty: it
# decides nothing, and only the last bank is fitted on it. A record may begin with rows that have
# inputs only, which bring its filters up to date.
Folds = Sequence[Sequence[Array]]

_LONGEST_START = 100  # rows at a record's start that are left out of a fit


def training_sets(folds: Sized) -> list[list[int]]:
    """The folds behind each bank: all but one in turn, then all, then the spare one too."""
    every = list(range(len(folds) - 1))
    return [*([k for k in every if k != out] for out in every), every, [*every, len(every)]]


def length_of(record: Array) -> int:
    """Without the rows at its start that lack the last output."""
    lacking = np.isnan(record[..., -1]).reshape(len(record), -1).all(axis=1)
    return len(record) - int(lacking.argmin())


def as_logged(folds: Folds) -> Iterator[tuple[Array, Array]]:
    """The records, each joined to the one that it continues; and the fold of each row."""
    records = [(record, index) for index, fold in enumerate(folds) for record in fold]
    fresh = [
        k for k, (record, _) in enumerate(records) if not k or length_of(record) == len(record)
    ]
    for first, last in itertools.pairwise([*fresh, len(records)]):
        own = records[first:last]
        yield np.vstack([r for r, _ in own]), np.hstack([np.full(len(r), k) for r, k in own])


def typical_length(folds: Folds) -> int:
    """The length of the record that the median row lies in."""
    lengths = np.array([length_of(record) for fold in folds for record in fold])
    return max(int(np.median(np.repeat(lengths, lengths))), 4)


def usable_rows(record: Array, length: int) -> Array:
    """Marks the rows of (time, signals) that say more about the plant than about a start or gap."""
    after_gap = np.convolve(np.isnan(record).any(axis=1), np.ones(2 * LAGS))[: len(record)] > 0
    start = np.clip(length // 10, LAGS - 1, _LONGEST_START)
    return np.asarray(~after_gap & (np.arange(len(record)) >= start))
