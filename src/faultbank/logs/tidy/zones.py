"""Time zones as logs name them, and the hour that clocks repeat."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array

HOUR = 3600.0
# CST, IST and AST are missing because each stands for several zones.
_HOURS = {
    -10: "HST",
    -9: "AKST",
    -8: "PST AKDT",
    -7: "MST PDT",
    -6: "MDT",
    -5: "EST CDT",
    -4: "EDT",
    -3: "ADT BRT",
    0: "Z UTC GMT UT WET",
    1: "CET MEZ WEST BST WAT",
    2: "CEST MESZ EET SAST CAT",
    3: "EEST MSK EAT",
    8: "AWST SGT HKT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_OFFSETS = {name: hours * HOUR for hours, names in _HOURS.items() for name in names.split()}
_SIGNED = r"([+-])(\d\d?):?(\d\d)?"
_IN_NAME = re.compile(rf"(?<![A-Za-z])(?:(?i:UTC|GMT)(?: ?{_SIGNED})?|[A-Z]{{3,4}})(?![A-Za-z])")


def zone_called(name: str) -> datetime.tzinfo:
    """An IANA zone, or a fixed one such as UTC-06:00."""
    if name.startswith(("UTC", "+", "-")) and (offset := offset_of(name)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError) as error:
        raise InputError(f"--timezone '{name}' is not known. Try Europe/Berlin.") from error


def fixed_zone(offset: float) -> str:
    hours, minutes = divmod(round(abs(offset) / 60), 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"


def offset_of(text: str, zone: str | None = None) -> float | None:
    """Seconds east of Greenwich for +02:00, GMT-6 or EDT. `zone` says what its own names mean."""
    if signed := re.fullmatch(f"(?:UTC|GMT)? ?{_SIGNED}", text):
        seconds = int(signed[2]) * HOUR + int(signed[3] or 0) * 60
        return None if seconds >= 24 * HOUR else -seconds if signed[1] == "-" else seconds
    for month in (1, 7) if zone else ():
        moment = datetime.datetime(2025, month, 15, tzinfo=zone_called(zone or ""))
        if moment.tzname() == text:
            return (moment.utcoffset() or datetime.timedelta()).total_seconds()
    return _OFFSETS.get(text)


def zone_in_name(name: str, zone: str | None) -> str:
    """The fixed zone of a column such as `Date Time, GMT-06:00`, or ""."""
    offsets = (offset_of(found[0].upper(), zone) for found in _IN_NAME.finditer(name))
    return next((fixed_zone(offset) for offset in offsets if offset is not None), "")


def localized(wall: Array, zone: str, last: float, series: Array | None) -> Array:
    """Seconds since 1970 for times on the clocks of `zone`; NaN for one that they skip.

    An hour that the clocks repeat is the later one from where time steps back, or from where a
    time comes again in the same one of `series`. `last` is the time before the first.
    """
    dates, known = as_dates(wall), zone_called(zone)
    one, other = (
        as_seconds(dates.dt.tz_localize(known, np.full(len(dates), summer), nonexistent="NaT"))
        for summer in (True, False)
    )
    early, late = np.minimum(one, other), np.maximum(one, other)
    if not (repeats := late > early).any():
        return early
    steps = np.diff(early, prepend=last)
    if (steps < 0).sum() > max((steps > 0).sum(), 1):  # the newest row comes first
        return localized(wall[::-1], zone, np.nan, None if series is None else series[::-1])[::-1]
    again = steps == 0
    if series is not None:
        again = pd.DataFrame({"series": series, "time": early}).duplicated().to_numpy()
    stepped_back = repeats & (again | (steps < 0))
    restarts = np.cumsum((steps < 0) & ~repeats)  # as where a table goes on to its next tag
    since = pd.Series(np.where(stepped_back, early, -np.inf)).groupby(restarts).cummax()
    return np.where(early - since.to_numpy() <= HOUR, late, early)


def as_dates(seconds: Array) -> pd.Series:
    known = ~np.isnan(seconds)
    counts = np.where(known, np.round(seconds * 1e6), 0).astype(np.int64).view("M8[us]")
    return pd.Series(np.where(known, counts, np.datetime64("NaT", "us")))


def as_seconds(dates: pd.Series) -> Array:
    epoch = pd.Timestamp("1970-01-01", tz=None if dates.dt.tz is None else "UTC")
    return (dates - epoch).dt.total_seconds().to_numpy(dtype=float, na_value=np.nan)
