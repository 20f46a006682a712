"""Refusing a table that plainly holds several assets, where it is taken for one plant's."""

import contextlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, collected_warnings
from faultbank.core.numerics import Array
from faultbank.logs.names import ASSETS, mentions, stem, vocabulary
from faultbank.logs.options import LogSchema
from faultbank.logs.tidy.assets import several_assets
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.table import Table

_ROWS = 5000  # of a long table, spread over its length
_REMEMBERED = 50  # rows of the pieces before
_FEWEST_TURNS = 20
_IDENTIFIERS = vocabulary("id name no nr number key code serial")


@dataclass
class SeveralAssets:
    """Takes a log a piece at a time, since a stream may bring one row in each."""

    log_schema: LogSchema
    _earlier: dict[str, tuple[Array, Array]] = field(default_factory=dict)  # values and times

    def check(self, table: Table) -> None:
        """Of a tidy table."""
        if self.log_schema.grid or not len(table):
            return
        latest = {}
        for name in self._candidates(table):
            before, then = self._earlier.get(name, (np.zeros(0, object), np.zeros(0)))
            every = 1 + len(table) // _ROWS
            if len(table) > _ROWS and table.frame[name].iloc[::every].nunique() < 2:
                continue
            values = np.r_[before, table.frame[name].astype(str).to_numpy(object)]
            times = np.r_[then, self._times(table, len(then))]
            owners = pd.factorize(values)[0]
            if _holds_several(owners, times, _is_called_asset(name), table.time is not None):
                raise several_assets(table, name)
            latest[name] = values[-_REMEMBERED:], times[-_REMEMBERED:]
        self._earlier |= latest

    def _candidates(self, table: Table) -> list[str]:
        wanted = *self.log_schema.columns, *self.log_schema.optional
        taken = {table.time, *table.labels, *map(table.find, wanted)}
        return [
            name
            for name in table.single_names
            if name not in taken
            and (
                _is_called_asset(name)
                or mentions(name, _IDENTIFIERS)
                or table.frame[name].dtype.kind == "O"
            )
        ]

    def _times(self, table: Table, first: int) -> Array:
        with collected_warnings(), contextlib.suppress(InputError):  # the real pass says both
            if table.time is not None:
                return Clock.after(self.log_schema.conventions).read(table, table.time)[0]
        return first + np.arange(float(len(table)))


def _is_called_asset(name: str) -> bool:
    return mentions(name, ASSETS) and not set(stem(name, ASSETS)) - _IDENTIFIERS


def _holds_several(owners: Array, times: Array, called_so: bool, timed: bool) -> bool:
    """Each owner's times rise. And the owners share times, or take turns; a batch does neither."""
    changes, order = np.diff(owners) != 0, np.argsort(owners, kind="stable")
    own_steps = np.diff(times[order])[np.diff(owners[order]) == 0]
    if not changes.any() or (own_steps <= 0).sum() > len(own_steps) / 10:
        return False
    shared, returns = np.diff(times)[changes] <= 0, changes.sum() - owners.max()
    if called_so:
        return bool(shared.any() or returns > 0)
    if not timed or 2 * len(own_steps) < len(owners):  # a row's own number, or a remark
        return False
    rounds = np.diff(order)[np.diff(owners[order]) == 0]
    in_turns = returns >= _FEWEST_TURNS and (rounds == owners.max() + 1).mean() > 0.8
    return bool(in_turns or shared.mean() > 0.5)
