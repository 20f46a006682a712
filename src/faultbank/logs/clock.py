"""A time column as seconds, and seconds back in the form of that column."""

import re
import warnings
import zoneinfo
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from faultbank.errors import InputError, warn
from faultbank.logs.table import Table
from faultbank.numerics import Array

_DAY = 86_400.0
_YEARS = 1700, 2250  # beyond them a date is a placeholder, and overflows pandas
_YEAR_LAST = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d\d)(?!\d)")
_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d([.,]\d+)?)?")
_ZONED = re.compile(r"\d:\d\d[:\d.]* ?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)$")


@dataclass
class Clock:
    """Reads the time column of one log, a chunk at a time.

    01/02/2024 can be read in two orders. While all rows lie in one day the order changes no
    verdict, so it is settled only when a second day appears; `shift` then keeps time continuous.
    """

    order: str = ""  # "dmy" or "mdy", once known
    shift: float = 0.0
    last_text: str = ""
    last: float = np.nan
    pattern: str = ""  # how dates in text were written; "" for numbers and typed dates
    zone: str = ""

    def read(self, table: Table, name: str) -> tuple[Array, pd.Series]:
        """Seconds, and the column as it goes into the verdicts."""
        column = table.frame[table.require(name)].reset_index(drop=True)
        if column.dtype == object and len(column) and hasattr(column.iloc[0], "isoformat"):
            column = column.map(lambda cell: cell.isoformat(), na_action="ignore").astype("string")
        if column.dtype.kind == "m":
            seconds = column.dt.total_seconds().to_numpy()
        elif column.dtype.kind == "M":
            seconds = self._from_dates(column, table)
        elif (
            column.dtype.kind in "fiu" or not len(column) or table.rows(slice(50)).is_numeric(name)
        ):
            seconds = table.numbers(name)
            column = column if column.dtype.kind in "fiu" else pd.Series(seconds)
        else:
            seconds = self._from_text(column.astype("string").str.strip().fillna(""), table)
        if np.isnan(seconds).any():
            row = int(np.argmax(np.isnan(seconds)))
            raise InputError(
                f"{table.place(row)}, column '{name}': '{str(column[row])[:60]}' is not a time. "
                "Give seconds, or dates in one format such as 2024-03-01 14:30:00."
            )
        if len(seconds):
            self.last = float(seconds[-1])
        return seconds, column

    def write(self, seconds: Array, like: pd.Series) -> Any:
        """Seconds in the form of the column `like`; NaN becomes an empty value."""
        if like.dtype.kind in "fiu":
            return seconds
        codes, distinct = pd.factorize(seconds)
        spans = pd.to_timedelta(np.round((distinct - self.shift) * 1e6), unit="us")
        moments: Any = spans if like.dtype.kind == "m" else pd.Timestamp(0) + spans
        if self.zone and like.dtype.kind != "m":
            moments = moments.tz_localize("UTC").tz_convert(self.zone)
        if like.dtype.kind == "M":
            own_zone = like.dt.tz
            moments = moments.tz_convert(own_zone) if own_zone else moments.tz_localize(None)
        elif like.dtype.kind != "m":
            moments = moments.strftime(self.pattern)
        return moments.array.take(codes, allow_fill=True)

    def _from_text(self, text: pd.Series, table: Table) -> Array:
        text = text.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
        first = text[0]
        fraction = ".%f" if text.str.contains(r":\d\d\.\d").any() else ""
        if _TIME_OF_DAY.fullmatch(first):
            self.pattern = "%H:%M:%S" + fraction
            return self._from_time_of_day(text)
        if _YEAR_LAST.match(first):
            return self._from_year_last(text, table)
        zoned = _ZONED.search(first) is not None
        iso = re.match(r"\d{4}[-/.]?\d", first) and not re.search("[AP]M", first, re.IGNORECASE)
        pattern = "ISO8601" if iso else _guess(first) or "ISO8601"
        dates = pd.to_datetime(text, format=pattern, utc=True, errors="coerce")
        gap = "T" if re.search(r"\dT\d", first) else " "
        self.pattern = f"%Y-%m-%d{gap}%H:%M:%S{fraction}{'%z' * zoned}" if iso else pattern
        return self._from_dates(dates if zoned else dates.dt.tz_localize(None), table)

    def _from_time_of_day(self, text: pd.Series) -> Array:
        full = text.where(text.str.count(":") == 2, text + ":00")
        seconds = pd.to_timedelta(full, errors="coerce").dt.total_seconds().to_numpy()
        if np.isnan(seconds).any():
            return seconds
        steps = np.diff(seconds, prepend=seconds[0] if np.isnan(self.last) else self.last)
        return seconds + _DAY * np.cumsum(np.maximum(np.round(-steps / _DAY), 0))

    def _from_year_last(self, text: pd.Series, table: Table) -> Array:
        known = table.options.dates or self.order
        joined = pd.concat([pd.Series([self.last_text or text[0]]), text], ignore_index=True)
        readings = {order: _year_last(joined, order) for order in ([known] if known else _ORDERS)}
        order = known or _likelier_order(readings, text[0], table)
        if order and not known and self.last_text:
            unsettled = readings["dmy"][0][0] - readings[order][0][0]
            self.shift = 0.0 if pd.isna(unsettled) else unsettled.total_seconds()
        self.order, self.last_text = order, text.iloc[-1]
        dates, self.pattern = readings[order or "dmy"]
        return self._from_dates(dates[1:], table) + self.shift

    def _from_dates(self, dates: pd.Series, table: Table) -> Array:
        dates = dates.where(dates.dt.year.between(*_YEARS))
        if dates.dt.tz is not None:
            self.zone = "UTC"
            return _seconds(dates)
        zone = table.options.timezone or self.zone
        if not zone:
            seconds = _seconds(dates)
            self._refuse_repeated_hour(seconds, table)
            return seconds
        try:
            zoneinfo.ZoneInfo(zone)
        except (KeyError, ValueError, OSError) as error:
            raise InputError(f"--timezone '{zone}' is not known. Try Europe/Berlin.") from error
        self.zone = zone
        one, other = (
            _seconds(
                dates.dt.tz_localize(zone, ambiguous=np.full(len(dates), summer), nonexistent="NaT")
            )
            for summer in (True, False)
        )
        early, late = np.minimum(one, other), np.maximum(one, other)
        # An hour that the clocks repeat is the later one from where time first steps back.
        stepped_back = (np.diff(early, prepend=self.last) <= 0) & (late > early)
        since = np.maximum.accumulate(np.where(stepped_back, early, -np.inf))
        return np.where(early - since <= 3600, late, early)

    def _refuse_repeated_hour(self, seconds: Array, table: Table) -> None:
        steps = np.diff(seconds, prepend=self.last)
        back = np.flatnonzero(steps < 0)
        if len(back) > max(1, len(seconds) / 100):  # unsorted rows, not a change of the clocks
            return
        for row in back.tolist():
            moment = pd.Timestamp(seconds[row], unit="s")
            if -3600 <= steps[row] <= -1800 and moment.hour < 4 and moment.month in (3, 4, 10, 11):
                raise InputError(
                    f"{table.place(row)}: time steps back an hour, as when daylight saving ends. "
                    "Pass --timezone with the plant's zone, such as Europe/Berlin."
                )


_ORDERS = ("dmy", "mdy")


def _year_last(text: pd.Series, order: str) -> tuple[pd.Series, str]:
    """Dates and their pattern. Spreadsheets drop a time of 00:00, so several are tried."""
    match = _YEAR_LAST.match(text[0])
    assert match is not None
    fields = ["%d", "%m"] if order == "dmy" else ["%m", "%d"]
    day = match[1].join([*fields, "%Y" if len(match[2]) == 4 else "%y"])
    text = text.str.replace(r"^([-/.\d]+)(,? +|T)", r"\1 ", regex=True)
    times = [" %H:%M:%S.%f", " %H:%M:%S", " %H:%M"]
    times += [time.replace("%H", "%I") + " %p" for time in times]
    zoned = _ZONED.search(text[0]) is not None
    suffixes = ("%z", " %z") if zoned else ("",)
    dates = pd.Series(pd.NaT, index=text.index, dtype="datetime64[us, UTC]")
    used = []
    for pattern in (day + time + suffix for time in [*times, ""] for suffix in suffixes):
        if dates.isna().any():
            parsed = pd.to_datetime(text[dates.isna()], format=pattern, utc=True, errors="coerce")
            used += [pattern] * bool(parsed.notna().any())
            dates = dates.fillna(parsed.dt.as_unit("us"))
    return (dates if zoned else dates.dt.tz_localize(None)), used[0] if used else day


def _likelier_order(readings: dict[str, tuple[pd.Series, str]], example: str, table: Table) -> str:
    """The order that the dates prove, or "" while it makes no difference."""
    seconds = {order: _seconds(dates) for order, (dates, _) in readings.items()}
    failures = {order: int(np.isnan(values).sum()) for order, values in seconds.items()}
    if any(failures.values()):
        return min(failures, key=lambda order: failures[order])
    if np.ptp(seconds["dmy"] - seconds["mdy"]) < 1:
        return ""
    unbroken = [order for order in _ORDERS if np.diff(np.sort(seconds[order])).max() < _DAY]
    if len(unbroken) != 1:
        raise InputError(
            f"{table.source}: dates such as '{example}' may put the day or the month first. "
            "Pass --dates dmy or --dates mdy."
        )
    warn(f"{table.source}: dates are read as {unbroken[0]}, the only order without a jump.")
    return unbroken[0]


def _guess(example: str) -> str | None:
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on day-first dates
        return guess_datetime_format(example)


def _seconds(dates: pd.Series) -> Array:
    epoch = pd.Timestamp("1970-01-01", tz=None if dates.dt.tz is None else "UTC")
    return (dates - epoch).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
