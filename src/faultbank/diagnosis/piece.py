"""What a stream makes of one table: the verdicts, and what lies behind them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array
from faultbank.diagnosis.expectation import Expectation, expectation
from faultbank.estimators.verdicts import Diagnosis, Verdicts
from faultbank.faults.catalogue import Fault
from faultbank.logs.log import Extract, Log
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.table import Table


class Piece(NamedTuple):
    verdicts: pd.DataFrame
    extract: Extract
    log: Log  # the rows that were new and judged, in time order, and
    diagnosis: Diagnosis | None  # what was made of them. In a fleet, both are of its typical asset.
    said: Verdicts  # of those rows, with sizes in their own asset's units
    clock: Clock
    assets: Sequence[str] = ()  # that the logs' owners index

    @property
    def dated(self) -> bool:
        return bool(self.clock.home)

    def written(self, seconds: Array) -> Any:
        """Other times in the form of the verdicts' own."""
        return self.clock.write(seconds, self.extract.time)

    @property
    def seconds(self) -> Array:
        """The time of each verdict."""
        return self.extract.log.time[self.extract.cells // self.extract.log.values.shape[1]]

    @property
    def samples(self) -> Array:
        """For each verdict, its time and the model's signals, NaN while the plant is off."""
        values, running = self.extract.log.values, self.extract.running
        values = values if running is None else np.where(running[:, None, None], values, np.nan)
        return np.column_stack(
            [self.seconds, values.reshape(-1, values.shape[2])[self.extract.cells]]
        )

    def indexed_like(self, table: Table, rows: pd.DataFrame) -> pd.DataFrame:
        """`rows`, one for each verdict, with the table's index if they stand for its rows."""
        if len(rows) == len(table) and self.extract.origins is None:
            rows.index = table.frame.index
        return rows

    def by_asset(self) -> Iterator[tuple[str, "Piece"]]:
        whole, first_rows = self.extract, self.extract.first_rows
        owners = whole.log.owned[whole.cells]
        order = np.argsort(owners, kind="stable")
        for asset in np.unique(owners).tolist():
            rows, judged, shown = (
                slice(*np.searchsorted(own, [asset, asset + 1]))
                for own in (whole.log.owned, self.log.owned, owners[order])
            )
            extract = replace(
                whole,
                log=whole.log[rows].of(None),
                cells=whole.cells[order[shown]] - rows.start,
                time=whole.time.iloc[order[shown]].reset_index(drop=True),
                origins=first_rows[rows],
                running=None if whole.running is None else whole.running[rows],
            )
            log = self.log[judged].of(None)
            diagnosis = self.diagnosis.rows(judged) if self.diagnosis and len(log) else None
            verdicts = self.verdicts.iloc[order[shown]]
            piece = Piece(verdicts, extract, log, diagnosis, self.said[judged], self.clock)
            yield self.assets[asset], piece


def expected_readings(log: Log, diagnosis: Diagnosis, faults: Sequence[Fault]) -> Expectation:
    """In the units of each row's own asset."""
    [said] = diagnosis.verdicts.values()
    value, band = expectation(diagnosis, said, log.values, faults)
    if log.mapped is None:
        return Expectation(value, band)
    origin, unit = (own[:, :, -value.shape[2] :] for own in (log.mapped.origin, log.mapped.unit))
    return Expectation(origin + unit * value, unit * band)
