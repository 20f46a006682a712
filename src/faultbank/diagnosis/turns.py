"""Advancing the states of many assets: one by one where their logs are long, and else together."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array, put_back, stacked, taken
from faultbank.logs.log import Log

State = TypeVar("State")
Result = TypeVar("Result")  # of arrays with an entry for each row
_ROWS_OF_A_TASK = 20_000


class Workers(Protocol):
    def map(
        self, stage: str, work: Callable[[Any, Any], Any], shared: Any, items: Iterable[Any]
    ) -> Iterator[Any]: ...


@dataclass(frozen=True)
class Turns(Generic[State, Result]):
    advance: Callable[[State, Log], Result]
    cohorts: Callable[[State, Log], Array]  # as `Monitor.cohorts`

    def __call__(
        self, stack: State, count: int, log: Log, workers: Workers | None = None
    ) -> Result:
        """`stack` holds `count` assets, which the log's owners index."""
        if workers is None:
            return self._advanced(stack, count, log)
        starts = np.flatnonzero(np.diff(log.owned, prepend=-1))
        firsts = starts[np.unique(starts // _ROWS_OF_A_TASK, return_index=True)[1]]
        shares = [log[rows] for rows in map(slice, firsts, np.r_[firsts[1:], len(log)])]
        assets = [np.unique(own.owned) for own in shares]
        tasks = (
            (taken(stack, count, own), share) for own, share in zip(assets, shares, strict=True)
        )
        results = []
        for own, (part, result) in zip(
            assets, workers.map("Diagnosing", Turns._task, self, tasks), strict=True
        ):
            put_back(stack, count, own, part)
            results.append(result)
        return stacked(results)

    def _task(self, task: tuple[State, Log]) -> tuple[State, Result]:
        # A worker's arrays may be read-only, and its task may be tried again.
        stack, log = each_array(np.copy, task)
        assets, owners = np.unique(log.owned, return_inverse=True)
        return stack, self._advanced(stack, len(assets), log.of(owners))

    def _advanced(self, stack: State, count: int, log: Log) -> Result:
        batches, results = [], []
        for rows in self._batches(stack, count, log):
            assets = np.unique(log.owned[rows])
            part = taken(stack, count, assets)
            results.append(self.advance(part, log[rows]))
            put_back(stack, count, assets, part)
            batches.append(rows)
        order = np.argsort(np.concatenate(batches))
        return each_array(lambda own: own[order], stacked(results))

    def _batches(self, stack: State, count: int, log: Log) -> Iterator[Array]:
        """Each is all the rows of one asset, or the next row of several."""
        owners = log.owned
        turn = np.arange(len(log)) - np.searchsorted(owners, owners)
        if turn.max() + 1 >= np.count_nonzero(turn == 0):
            yield from _groups(owners)
            return
        for rows in _groups(turn):
            cohorts = self.cohorts(taken(stack, count, owners[rows]), log[rows])
            yield from (rows[own] for own in _groups(cohorts))


def _groups(keys: Array) -> list[Array]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
