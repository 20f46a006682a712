"""A time column as seconds, and seconds back in the form of that column."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.cells import Cells
from faultbank.logs.options import Conventions
from faultbank.logs.stamps import DAY, Stamps, elapsed_text, is_time_of_day, times_of_day
from faultbank.logs.tidy import counted_time, zones
from faultbank.logs.tidy.counted_time import EPOCHS, EXCEL, NUMBER
from faultbank.logs.tidy.zones import HOUR, as_dates, as_seconds, zone_called

LOCAL = "local"  # the home of dates whose zone is not known
_PLACEHOLDERS = -8.5e9, 8.8e9  # before 1700 and after 2250 a date is a placeholder
_ELAPSED = "elapsed"  # the pattern of times of day that go on past 24:00
_SAMPLE = 50  # rows that show how a column is written


@dataclass
class Clock:
    """Reads the time column of one log, a chunk at a time.

    01/02/2024 can be read in two orders. While all rows lie in one day the order changes no
    verdict, so it is settled only when a second day appears; `shift` then keeps time continuous.
    An `exact` clock is asked for the dates themselves, and cannot wait.
    """

    order: str = ""  # "dmy", "mdy" or "ymd", once known
    shift: float = 0.0
    last_text: str = ""
    last: float = np.nan
    pattern: str = ""  # how dates in text were written; "" for numbers and typed dates
    zone: str = ""  # in which text is written back
    numbers: str = ""  # one of counted_time.FORMS, once known
    home: str = ""  # the zone of the plant's own clocks, LOCAL, or "" if times are no dates
    exact: bool = False
    usual_order: str = ""  # that of the healthy logs

    @classmethod
    def after(cls, conventions: Conventions | None, exact: bool = False) -> "Clock":
        """For a log of the plant whose healthy logs had these conventions."""
        if conventions is None:
            return cls(exact=exact)
        unmistakable = conventions.numbers not in (NUMBER, EXCEL)
        return cls(
            numbers="" if unmistakable else conventions.numbers,
            exact=exact,
            usual_order=conventions.dates,
        )

    def read(self, table: Cells, name: str, series: Array | None = None) -> tuple[Array, pd.Series]:
        """Seconds, and the column as it goes into the verdicts.

        Where rows share a time because they belong to different tags, `series` numbers those.
        """
        name = table.require(name)
        column = table.frame[name].reset_index(drop=True)
        if column.dtype == object and len(column) and hasattr(column.iloc[0], "isoformat"):
            column = column.map(lambda cell: cell.isoformat(), na_action="ignore").astype("string")
        form = _checked(table.options.time_format)
        if not len(column):
            return np.zeros(0), column if column.dtype.kind in "fiumM" else pd.Series(np.zeros(0))
        if column.dtype.kind == "m":
            seconds, zoned = column.dt.total_seconds().to_numpy(), None
        elif column.dtype.kind == "M":
            seconds, zoned = self._from_dates(column)
        elif form and form not in counted_time.FORMS:
            seconds, zoned = self._from_pattern(column, form)
        elif column.dtype.kind in "fiu" or table.rows(slice(_SAMPLE)).is_plain_number(name):
            values = table.numbers(name)
            seconds, zoned = self._from_numbers(values, form, name)
            column = column if column.dtype.kind in "fiu" else self._as_written(values)
        else:
            seconds, zoned = self._from_text(column, table)
        if zoned is not None:
            seconds = self._placed(seconds, zoned, table, name, series)
        if np.isnan(seconds).any():
            row = int(np.argmax(np.isnan(seconds)))
            raise InputError(
                f"{table.place(row)}, column '{name}': '{str(column[row])[:60]}' is not a time. "
                "Give seconds, or dates in one format such as 2024-03-01 14:30:00. For another, "
                "pass --time-format; and --time none counts the rows."
            )
        self.last = float(seconds[-1])
        return seconds, column

    def write(self, seconds: Array, like: pd.Series) -> Any:
        """Seconds in the form of the column `like`; NaN becomes an empty value."""
        if like.dtype.kind in "fiu":
            if not self.home or self.numbers == "epoch-s":
                return seconds
            wall = seconds if self.numbers in EPOCHS else self.wall(seconds)
            values = counted_time.from_seconds(wall, self.numbers)
            return values if self.numbers == EXCEL else pd.array(values).astype("Int64")
        possible = np.abs(seconds - self.shift) <= _PLACEHOLDERS[1]  # a state may hold anything
        codes, distinct = pd.factorize(np.where(possible, seconds, np.nan))
        if self.pattern == _ELAPSED and like.dtype.kind not in "mM":
            return pd.array([*map(elapsed_text, distinct)], "str").take(codes, allow_fill=True)
        spans = pd.to_timedelta(np.round((distinct - self.shift) * 1e6), unit="us")
        moments: Any = spans if like.dtype.kind == "m" else pd.Timestamp(0) + spans
        if self.zone and like.dtype.kind != "m":
            moments = moments.tz_localize("UTC").tz_convert(zone_called(self.zone))
        if like.dtype.kind == "M":
            own_zone = like.dt.tz
            moments = moments.tz_convert(own_zone) if own_zone else moments.tz_localize(None)
        elif like.dtype.kind != "m":
            moments = moments.strftime(self.pattern)
        return moments.array.take(codes, allow_fill=True)

    def column(self, seconds: Array) -> pd.Series:
        """For times that no cell spells out: dates where these are such, or else numbers."""
        if self.home in ("", LOCAL):
            return as_dates(seconds) if self.home else pd.Series(seconds)
        return as_dates(seconds).dt.tz_localize("UTC").dt.tz_convert(zone_called(self.home))

    def wall(self, seconds: Array) -> Array:
        """What the plant's own clocks showed."""
        if self.home in ("", LOCAL):
            return seconds
        return as_seconds(self.column(seconds).dt.tz_localize(None))

    # Each of these gives seconds, and their zone: "" where they are as on a clock whose zone is
    # not given, and None where they are no dates.

    def _from_dates(self, dates: pd.Series) -> tuple[Array, str]:
        known = dates.dropna()
        if dates.dt.tz is None or not len(known):
            return as_seconds(dates), ""
        fixed = zones.fixed_zone(known.iloc[0].utcoffset().total_seconds())
        return as_seconds(dates), getattr(dates.dt.tz, "key", None) or fixed

    def _from_pattern(self, column: pd.Series, form: str) -> tuple[Array, str]:
        self.pattern, zoned = form, "%z" in form.lower()
        try:
            text = column.astype("string").str.strip()
            return self._from_dates(pd.to_datetime(text, format=form, utc=zoned, errors="coerce"))
        except (ValueError, re.error) as error:
            raise InputError(f"--time-format '{form}' cannot be used: {error}.") from error

    def _from_numbers(self, values: Array, form: str | None, name: str) -> tuple[Array, str | None]:
        self.numbers = form or self.numbers or counted_time.likeliest_form(values, name)
        zone = None if self.numbers == NUMBER else "UTC" if self.numbers in EPOCHS else ""
        return counted_time.to_seconds(values, self.numbers), zone

    def _as_written(self, values: Array) -> pd.Series:
        """Long counts stay whole numbers, which a float would print with an exponent."""
        long = self.numbers not in (NUMBER, EXCEL, "epoch-s") and (values % 1 == 0).all()
        return pd.Series(values.astype(np.int64) if long else values)

    def _from_text(self, column: pd.Series, table: Cells) -> tuple[Array, str | None]:
        cells = pa.array(column.astype("string[pyarrow]").fillna(""))
        runs = pc.run_end_encode(pa.chunked_array([cells]).combine_chunks())  # a run for each time
        text, lengths = pc.utf8_trim_whitespace(runs.values), np.diff(runs.run_ends, prepend=0)
        first, zone = text[0].as_py(), None
        if is_time_of_day(first):
            seconds = self._from_time_of_day(text.to_pandas())
        elif iso := self._from_iso(text, table):
            seconds, zone = iso
        else:
            seconds, zone = self._from_stamps(text, table)
        return np.repeat(seconds, lengths), zone

    def _from_time_of_day(self, text: pd.Series) -> Array:
        self.pattern = "%H:%M:%S" + ".%f" * bool(text.str.contains(r":\d\d[.,]\d").any())
        seconds = times_of_day(text)
        if np.isnan(seconds).any():
            return seconds
        if seconds.max() > DAY:
            self.pattern = _ELAPSED
            return seconds
        steps = np.diff(seconds, prepend=seconds[0] if np.isnan(self.last) else self.last)
        return seconds + DAY * np.cumsum(np.maximum(np.round(-steps / DAY), 0))

    def _from_iso(self, text: pa.Array, table: Cells) -> tuple[Array, str] | None:
        """The commonest form has a faster reader than the grammar."""
        if not re.match(r"\d{4}-", text[0].as_py()) or (first := Stamps.of(text[:1])) is None:
            return None
        zoned = bool(first.first["zone"])
        try:
            dates = pc.cast(text, pa.timestamp("us", "UTC" if zoned else None))
        except pa.ArrowInvalid:
            return None
        counts = np.asarray(dates.cast(pa.int64()))
        dotted = pc.any(pc.match_substring(text, ".")).as_py()
        self.pattern = first.pattern("ymd").replace(".%f", "").replace("%S", "%S" + ".%f" * dotted)
        return counts / 1e6, zones.fixed_zone(_offsets(first, table)[0]) if zoned else ""

    def _from_stamps(self, text: pa.Array, table: Cells) -> tuple[Array, str]:
        earlier = pa.array([self.last_text or text[0].as_py()], text.type)
        stamps = Stamps.of(pa.concat_arrays([earlier, text]))
        if stamps is None:  # such as 2024-03, which has no day
            return self._from_pattern(text.to_pandas(), "%Y-%m")
        spelt = stamps.order and not (table.options.dates == "ymd" and stamps.order == "dmy")
        order = stamps.order if spelt else self._settled_order(stamps, text, table)
        self.pattern = stamps.pattern(order)
        seconds = stamps.seconds(order)[1:] + self.shift
        if not stamps.first["zone"]:
            zoned = pc.not_equal(stamps.zones.fill_null(""), "").to_numpy(zero_copy_only=False)
            return np.where(zoned[1:], np.nan, seconds), ""
        offsets = _offsets(stamps, table)
        return seconds - offsets[1:], zones.fixed_zone(offsets[0])

    def _settled_order(self, stamps: Stamps, text: pa.Array, table: Cells) -> str:
        known = table.options.dates or self.order
        order = known or _likelier_order(stamps, text[0].as_py(), table)
        if not order and self.exact and stamps.seconds("dmy")[0] != stamps.seconds("mdy")[0]:
            if not self.usual_order:
                raise _two_orders(text[0].as_py(), table)
            order = self.usual_order
        if order and not known and self.last_text:
            self.shift = float(np.nan_to_num(stamps.seconds("dmy")[0] - stamps.seconds(order)[0]))
        self.order, self.last_text = order, text[-1].as_py()
        return order or "dmy"

    def _placed(
        self, seconds: Array, zoned: str, table: Cells, name: str, series: Array | None
    ) -> Array:
        """Seconds since 1970 in UTC, or on the plant's clocks where their zone is not known."""
        seconds = np.where(seconds.clip(*_PLACEHOLDERS) == seconds, seconds, np.nan)
        given = table.options.timezone
        if zoned:
            self.zone, self.home = "UTC", self.home or given or zoned
            return seconds
        self.zone = zones.zone_in_name(name, given) or given or self.zone
        self.home = self.home or given or self.zone or LOCAL
        if self.zone:
            return zones.localized(seconds, self.zone, self.last, series)
        self._refuse_repeated_hour(seconds, table)
        return seconds

    def _refuse_repeated_hour(self, seconds: Array, table: Cells) -> None:
        steps = np.diff(seconds, prepend=self.last)
        back = np.flatnonzero(steps < 0)
        if len(back) > max(1, len(seconds) / 100):  # unsorted rows, not a change of the clocks
            return
        for row in back.tolist():
            moment = pd.Timestamp(seconds[row], unit="s")
            clocks_may_change = moment.hour < 4 and moment.month in (3, 4, 10, 11)
            if clocks_may_change and -HOUR <= steps[row] <= -HOUR / 2:
                raise InputError(
                    f"{table.place(row)}: time steps back an hour, as when daylight saving ends. "
                    "Pass --timezone with the plant's zone, such as Europe/Berlin."
                )


def _checked(form: str | None) -> str | None:
    if form and "%" not in form and form not in counted_time.FORMS:
        raise InputError(
            f"--time-format takes {listing([NUMBER, EXCEL, *EPOCHS])} or a pattern such as "
            f"'%d.%m.%Y %H:%M', not '{form}'."
        )
    return form


def _offsets(stamps: Stamps, table: Cells) -> Array:
    """NaN for a stamp without a zone."""
    codes, names = pd.factorize(stamps.zones.fill_null("").to_pandas())
    offsets = [zones.offset_of(name, table.options.timezone) if name else np.nan for name in names]
    if None in offsets:
        raise InputError(
            f"{table.source}: the stamps' zone '{names[offsets.index(None)]}' is not known, or "
            "stands for several. Pass --timezone with the plant's, such as America/Chicago."
        )
    return np.array(offsets, dtype=float)[codes]


def _likelier_order(stamps: Stamps, example: str, table: Cells) -> str:
    """The order that the dates prove, or "" while it makes no difference."""
    seconds = {order: stamps.seconds(order) for order in ("dmy", "mdy", "ymd")}
    jumps = {order: np.diff(np.sort(own)).max() for order, own in seconds.items()}
    others_jump = np.fmin(jumps["dmy"], jumps["mdy"]) > 300 * DAY
    if len(stamps.first["c"]) == 2 and jumps["ymd"] < DAY and others_jump:
        unbroken = ["ymd"]  # in the other orders, each midnight would begin another year
    else:
        failures = {order: int(np.isnan(seconds[order]).sum()) for order in ("dmy", "mdy")}
        if any(failures.values()):
            return min(failures, key=lambda order: failures[order])
        if np.ptp(seconds["dmy"] - seconds["mdy"]) < 1:
            return ""
        unbroken = [order for order in failures if jumps[order] < DAY]
    if len(unbroken) != 1:
        raise _two_orders(example, table)
    warn(f"{table.source}: dates are read as {unbroken[0]}, the only order without a jump.")
    return unbroken[0]


def _two_orders(example: str, table: Cells) -> InputError:
    return InputError(
        f"{table.source}: dates such as '{example}' may put the day or the month first. "
        "Pass --dates dmy or --dates mdy."
    )
