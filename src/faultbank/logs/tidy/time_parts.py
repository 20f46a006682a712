"""Making one column of those that each hold a part of the time."""

from dataclasses import replace

import pandas as pd

from faultbank.logs.cells import Cells
from faultbank.logs.names import TIME, is_only, mentions, vocabulary

DATE_PARTS = tuple(map(vocabulary, ("year yyyy yr", "month mo mon", "day dd")))
CLOCK_PARTS = tuple(map(vocabulary, ("hour hh hr", "minute min", "second sec ss")))
DAY_OF_YEAR = vocabulary("doy jday yday")
MILLISECONDS = vocabulary("ms msec millitm millis millisecond milliseconds")


def with_one_time(table: Cells, columns: tuple[str, ...]) -> tuple[Cells, str | None]:
    """The table with those columns as one, and that one's name."""
    if len(columns) < 2:
        return table, columns[0] if columns else None
    parts = [table.frame[name].astype("string").str.strip() for name in columns]
    parts = [part.str.replace(r"^(\d+)\.0$", r"\1", regex=True) for part in parts]
    if is_only(columns[1], DAY_OF_YEAR):
        days = pd.to_datetime(parts[0] + "-" + parts[1], format="%Y-%j", errors="coerce")
        parts[:2] = [days.dt.strftime("%Y-%m-%d").astype("string")]
    elif mentions(columns[0], DATE_PARTS[0]) and len(columns) >= len(DATE_PARTS):
        parts[:3] = [parts[0] + "-" + parts[1].str.zfill(2) + "-" + parts[2].str.zfill(2)]
    fraction = "." + parts.pop().str.zfill(3) if is_only(columns[-1], MILLISECONDS) else ""
    stamps = parts[0].str.replace(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", regex=True)
    if len(parts) > 1:
        clock = parts[1] if len(parts) > 2 else _with_colons(parts[1], columns[-1])
        for part in parts[2:]:
            clock = clock + ":" + part.str.zfill(2)
        stamps = stamps.str.replace(r"[ T]00:00(:00)?$", "", regex=True) + " " + clock
    name = next((own for own in reversed(columns) if mentions(own, TIME)), "time")
    frame = table.frame.drop(columns=list(columns))
    frame.insert(0, name, (stamps + fraction).str.strip())
    return replace(table, frame=frame), name


def _with_colons(clock: pd.Series, name: str) -> pd.Series:
    """A time of day from 8 (in a column of hours), 0830 or 083000."""
    if not clock.str.fullmatch(r"\d{1,6}").fillna(True).all():
        return clock
    digits = clock.str.len().max()
    if mentions(name, CLOCK_PARTS[0]) and digits <= 2:
        return clock + ":00"
    return clock.str.zfill(6 if digits > 4 else 4).str.findall("..").str.join(":").astype("string")
