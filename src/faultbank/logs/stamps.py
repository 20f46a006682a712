"""Dates and times of day in text, taken apart by one grammar."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from faultbank.core.numerics import Array

DAY = 86_400.0
_MONTHS = (  # how they begin in English, German, French, Spanish, Italian and Dutch
    "JAN JÄN ENE GEN|FEB FÉV FEV|MAR MÄR MRZ MRT MAA|APR AVR ABR|MAY MAI MEI MAG|JUN JUIN GIU"
    "|JUL JUIL LUG|AUG AOÛ AOU AGO|SEP SET|OCT OKT OTT|NOV|DEC DEZ DÉC DIC"
)
_MONTH_OF = {name: k for k, names in enumerate(_MONTHS.split("|"), 1) for name in names.split()}
_MONTH = f"(?:{'|'.join(_MONTH_OF)})[A-ZÄÉÛ]*"
_WEEKDAY = r"(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,? +"
_GAP = "(?:ST|ND|RD|TH)?[-/., ]{1,2}"
_DATE = rf"(?P<a>\d{{1,4}}|{_MONTH}){_GAP}(?P<b>\d\d?|{_MONTH}){_GAP}(?P<c>\d{{4}}|\d\d?)"
_CLOCK = (
    r"(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?)(?P<fraction>[.,:]\d+)?)?)?"
    r"(?: ?(?P<half>[AP])(?:\.? ?M\.?|\b))?"
)
_ZONE = r"(?:UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,5}"
_STAMP = rf"^(?:{_WEEKDAY})?{_DATE}(?:(?: AT |[T _,:;-] *-? *){_CLOCK} ?(?P<zone>{_ZONE})?)?$"
_TIME_OF_DAY = re.compile(r"\d+:\d\d(:\d\d([.,:]\d+)?)?( ?[AP](\.?M\.?)?)?", re.IGNORECASE)
# Other layouts, each with how it is brought into that of the grammar.
_REWRITES = (
    ("[\u00a0\u202f]", " "),
    (r" ?[\[(][^\d]*[\])]$", ""),  # a zone's full name, after its offset
    (r"^(\d{4})(\d\d)(\d\d)[T _-](\d\d)(\d\d)(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[T _-](\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d\d)([A-Z]{3})(\d\d)", r"\1-\2-\3"),
    (r"^(\S{8,11})[T _-](\d\d?)[.-](\d\d)[.-](\d\d)", r"\1 \2:\3:\4"),
    (r"^(\S{8,11})[T _](\d\d?)[.H-](\d\d)$", r"\1 \2:\3"),
    (r"^(.*[A-Z] +\d\d?) (\d\d:\d\d.*) (\d{4})$", r"\1 \3 \2"),  # Tue Mar 12 23:58:00 2024
    (r"^(\d\d?:\d\d[:\d.]*(?: ?[AP]M)?),? (\d.{5,})$", r"\2 \1"),
)


def is_time_of_day(cell: str) -> bool:
    return _TIME_OF_DAY.fullmatch(cell.strip()) is not None


def fields_of(cell: str) -> re.Match[str] | None:
    text = cell.strip().upper()
    if len(text) < 6 or len(text) > 80:
        return None
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text)
    found = re.match(_STAMP, text)
    # Three numbers with spaces or commas between them, and no time, are more likely values.
    bare = found and not found["minute"] and re.fullmatch(r"[\d.]*[ ,][\d., ]*", text)
    return None if bare and not re.fullmatch(r"\d\d \d\d \d{4}", text) else found


@dataclass(frozen=True)
class Stamps:
    """The fields of each stamp. Those of one that does not fit the grammar are null."""

    fields: pa.StructArray
    first: re.Match[str]

    @classmethod
    def of(cls, text: pa.Array) -> "Stamps | None":
        """None unless the first fits the grammar."""
        if (first := fields_of(text[0].as_py())) is None:
            return None
        text = pc.utf8_upper(text)
        for pattern, replacement in _REWRITES:
            if any(re.search(pattern, text[at].as_py()) for at in (0, len(text) // 2, -1)):
                text = pc.replace_substring_regex(text, pattern, replacement)
        return cls(pc.extract_regex(text, _STAMP), first)

    @property
    def order(self) -> str:
        """That of day, month and year, where a stamp shows it; or ""."""
        a, b = self.first["a"], self.first["b"]
        return "mdy" if a.isalpha() else "ymd" if len(a) == 4 else "dmy" if b.isalpha() else ""

    @property
    def zones(self) -> pa.Array:
        return self._field("zone")

    def seconds(self, order: str) -> Array:
        """Since 1970 on the clock that they were written by; NaN where there is no such time."""
        year, month, day = (self._date[order.index(letter)] for letter in "ymd")
        year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
        return days_since_1970(year, month, day) * DAY + self._time_of_day

    def pattern(self, order: str) -> str:
        """For strftime, to write other times as these are written."""
        keys = "hour", "second", "fraction", "half"
        has = {key: bool(pc.any(pc.not_equal(self._field(key), "")).as_py()) for key in keys}
        first, fraction, zone = self.first, ".%f" * has["fraction"], "%z" * bool(self.first["zone"])
        if len(first["a"]) == 4 and first["a"].isdigit() and not first["half"]:
            gap = "T" if re.search(r"\dT\d", first.string) else " "
            return f"%Y-%m-%d{gap}%H:%M:%S{fraction}{zone}"
        day, at = "", first.start("a")
        for key, letter in zip("abc", order, strict=True):
            long = len(first[key]) > 3
            month = "%m" if first[key].isdigit() else "%B" if long else "%b"
            day += re.sub("[A-Z]", "", first.string[at : first.start(key)])
            day += {"d": "%d", "m": month, "y": "%Y" if long else "%y"}[letter]
            at = first.end(key)
        clock = " %H:%M" * has["hour"] + ":%S" * has["second"] + fraction
        clock = clock.replace("%H", "%I") + " %p" if has["half"] else clock
        return day + clock + " " * first.string.endswith(f" {first['zone']}") + zone

    @cached_property
    def _date(self) -> list[Array]:
        return [self._numbers(key, np.nan) for key in "abc"]

    @cached_property
    def _time_of_day(self) -> Array:
        hour, minute, second = (self._numbers(key, 0.0) for key in ("hour", "minute", "second"))
        half = self._by_distinct("half", {"": np.nan, "A": 0.0, "P": 12.0}.get)
        hour = np.where(np.isnan(half), hour, np.where(hour <= 12, hour % 12 + half, hour))
        seconds = 3600 * hour + 60 * minute + second + self._by_distinct("fraction", _fraction)
        return np.where((seconds <= DAY) & (minute < 60) & (second <= 60), seconds, np.nan)

    def _field(self, key: str) -> pa.Array:
        return pc.struct_field(self.fields, key)

    def _numbers(self, key: str, empty: float) -> Array:
        def number(text: str) -> float:
            month = _MONTH_OF.get(text[:4], _MONTH_OF.get(text[:3], empty))
            return float(text) if text.isdigit() else month

        return self._by_distinct(key, number)

    def _by_distinct(self, key: str, value_of: Callable[[str], float | None]) -> Array:
        coded = self._field(key).dictionary_encode()
        values = np.array([*map(value_of, coded.dictionary.to_pylist()), np.nan], dtype=float)
        return values[np.asarray(coded.indices.fill_null(-1))]


def days_since_1970(year: Array, month: Array, day: Array) -> Array:
    """NaN where there is no such day."""
    valid = (month >= 1) & (month <= 12) & (year >= 1) & (year <= 9999)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("M8[M]")
    first, following = ((months + k).astype("M8[D]").view(np.int64) for k in (0, 1))
    return np.where(valid & (day >= 1) & (day <= following - first), first + day - 1, np.nan)


def times_of_day(text: pd.Series) -> Array:
    """Seconds since midnight. An elapsed time may have more than 24 hours."""
    parts = text.str.upper().str.extract(
        r"^(\d+):(\d\d)(?::(\d\d)([.,:]\d+)?)?(?: ?([AP])(?:\.?M\.?)?)?$"
    )
    hour, minute, second = (parts[k].astype(float).to_numpy() for k in range(3))
    half = parts[4].map({"A": 0.0, "P": 12.0}).astype(float).to_numpy()
    fraction = parts[3].fillna("").map(_fraction).astype(float).to_numpy()
    hour = np.where(np.isnan(half), hour, hour % 12 + half)
    return np.asarray(3600 * hour + 60 * minute + np.nan_to_num(second) + fraction)


def elapsed_text(seconds: float) -> str:
    """Such as 26:30:00, with as many hours as it takes."""
    whole, microseconds = divmod(round(abs(seconds) * 1e6), 1_000_000)
    fraction = f".{microseconds:06}" if microseconds else ""
    clock = f"{whole // 3600:02}:{whole // 60 % 60:02}:{whole % 60:02}{fraction}"
    return f"-{clock}" if seconds < 0 else clock


def _fraction(text: str) -> float:
    """After a colon come milliseconds."""
    digits = text[1:].zfill(3) if text.startswith(":") else text[1:]
    return float(f"0.{digits}")
