"""Numbers that stand for dates: counts since 1970, Excel's days, and compact stamps."""

import numpy as np

from faultbank.core.numerics import Array
from faultbank.logs.names import mentions, unit_in, vocabulary, words
from faultbank.logs.stamps import DAY, days_since_1970
from faultbank.logs.tidy.zones import as_dates

NUMBER, EXCEL = "number", "excel"
EPOCHS = {"epoch-s": 1.0, "epoch-ms": 1e3, "epoch-us": 1e6, "epoch-ns": 1e9}  # counts in a second
# Each with the digits that follow the day's.
_COMPACT = {"%Y%m%d%H%M%S": 6, "%Y%m%d%H%M": 4, "%Y%m%d%H": 2, "%Y%m%d": 0, "%y%m%d%H%M%S": 6}
FORMS = (NUMBER, EXCEL, *EPOCHS, *_COMPACT)
_PLAUSIBLE = 6.3e8, 2.5e9  # seconds since 1970: the years 1990 to 2049
_EXCEL_1970 = 25_569.0
_UNITS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e3, "us": 1e6, "μs": 1e6, "ns": 1e9}


def likeliest_form(values: Array, name: str) -> str:
    """A plain number, unless all of them are plausible dates in one of the forms."""
    values = values[~np.isnan(values)][:1000]
    unit = next((_UNITS[w] for w in (unit_in(name).casefold(), *words(name)) if w in _UNITS), None)
    if not len(values) or values.min() < _EXCEL_1970:
        return NUMBER
    for form in (*_COMPACT, *EPOCHS, EXCEL):
        seconds = to_seconds(values, form)
        plausible = ((seconds >= _PLAUSIBLE[0]) & (seconds <= _PLAUSIBLE[1])).all()
        if plausible and unit in (None, EPOCHS.get(form)):
            return form if form != EXCEL or _are_days(values, name) else NUMBER
    return NUMBER


def to_seconds(values: Array, form: str) -> Array:
    if form == EXCEL:  # to the millisecond, which is all that Excel keeps
        return np.round((values - _EXCEL_1970) * DAY, 3)
    if form not in _COMPACT:
        return values / EPOCHS[form] if form in EPOCHS else values
    date, clock = np.divmod(values, 10.0 ** _COMPACT[form])
    clock *= 10.0 ** (6 - _COMPACT[form])
    hour, minute, second = clock // 1e4, clock // 100 % 100, clock % 100
    days = days_since_1970(date // 1e4 + 2000 * ("%y" in form), date // 100 % 100, date % 100)
    valid = (clock <= 24e4) & (minute < 60) & (second < 60) & (date > 1e5)
    valid &= (values % 1 == 0) | form.endswith("%S")
    return np.where(valid, days * DAY + 3600 * hour + 60 * minute + second, np.nan)


def from_seconds(seconds: Array, form: str) -> Array:
    if form in _COMPACT:
        return as_dates(seconds).dt.strftime(form).astype(float).to_numpy()
    if form == EXCEL:
        return seconds / DAY + _EXCEL_1970
    return seconds if EPOCHS.get(form, 1.0) == 1 else np.round(seconds * EPOCHS[form])


def _are_days(values: Array, name: str) -> bool:
    """45524.25 may be seconds too. But a step of 0.0104167 is round only as 15 minutes."""
    if mentions(name, vocabulary("date datetime datum fecha")):
        return True
    steps = np.diff(np.unique(values))
    if not len(steps) or (step := float(np.median(steps))) >= 1:
        return False
    as_days = step * DAY
    return abs(step - round(step, 4)) > 1e-7 and abs(as_days - max(round(as_days), 1)) < 0.1
