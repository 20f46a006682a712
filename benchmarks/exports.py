"""A historian's export with a row for each tag and time."""

import sys
from collections.abc import Iterator

import numpy as np
import pandas as pd

import faultbank
from benchmarks.commands import FOLDER
from benchmarks.timing import Row, growth, speed_up, usage_of
from tests.support import FAULTBANK, INPUTS, OUTPUTS, QUICK, tank_log

TAGS, TIMES = 100, 100_000
PIVOT = (
    "import pandas; pandas.read_csv('long.csv', parse_dates=['Time'])"
    ".pivot(index='Time', columns='Tag', values='Value')"
)


def dated(rows: int, seed: int) -> pd.DataFrame:
    return tank_log(rows, seed).assign(time=pd.date_range("2024-01-01", periods=rows, freq="min"))


def long_tables() -> Iterator[Row]:
    wide = dated(TIMES, 1).set_index("time")
    others = np.random.default_rng(0).normal(50, 10, (TIMES, TAGS - wide.shape[1])).round(2)
    wide = wide.join(pd.DataFrame(others, wide.index).add_prefix("TT-1"))
    long = wide.stack().rename_axis(["Time", "Tag"]).rename("Value")
    long.to_csv(FOLDER / "long.csv")
    long[: len(long) // 10].to_csv(FOLDER / "tenth.csv")
    prepare = [*FAULTBANK, "prepare", "long.csv", "--out", "wide.csv"]
    ours, theirs = (
        min(usage_of(command, FOLDER) for _ in range(3))
        for command in (prepare, [sys.executable, "-c", PIVOT])
    )
    np.testing.assert_array_equal(pd.read_csv(FOLDER / "wide.csv", index_col="time"), wide)
    yield speed_up(
        "`prepare`, 10,000,000 rows of 100 tags",
        "pandas reads and pivots, and writes nothing",
        ours.seconds,
        theirs.seconds,
    )
    model = faultbank.fit(dated(3000, 0), inputs=INPUTS, outputs=OUTPUTS, settings=QUICK)
    model.save(FOLDER / "dated")
    diagnose = [*FAULTBANK, "diagnose", "dated", "--out", "verdicts.csv"]
    small, large = (usage_of([*diagnose, log], FOLDER) for log in ("tenth.csv", "long.csv"))
    yield from growth("`diagnose` on those rows", small, large)
