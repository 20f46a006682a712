"""Telling whether a table has a row for each tag and time, and which columns are its tags."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, collected_warnings, listing
from faultbank.logs.cells import Cells, key_of
from faultbank.logs.names import VALUE, is_only, mentions, vocabulary, words
from faultbank.logs.options import NONE, LogSchema
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.quality import RATINGS
from faultbank.logs.tidy.time_columns import is_time

UNITS = vocabulary("unit units uom engunits eng engineering eu einheit of measure")
# From the likeliest to name a signal.
_TAGS = (
    vocabulary("tag tagname tagpath tagid tagindex field entity varname variable signal metric"),
    vocabulary("point pointname parameter series sensor channel item node nodeid topic datapoint"),
    vocabulary("name measurement key attribute path property quantity var"),
)
_PLACES = vocabulary(
    "device machine asset equipment site plant station host location turbine inverter meter source "
    "room zone building line system id"
)
_NUMBERED = vocabulary("id tagid tagindex index no nr number")
_REMARKS = RATINGS | vocabulary(
    "comment comments note notes remark description desc annotation annotated message alarm user "
    "state mode reason"
)
_SAMPLE = 20_000  # rows
_REPEATED = 0.3  # the share of rows that must share their time, where no name gives a sign
_TAKING_TURNS = 0.1  # the share of rows that change the tag, if tags are logged on change
_MOST_KEYS = 10


class Tags(NamedTuple):
    keys: tuple[str, ...]  # the columns that together name a series; the tag itself is the last
    values: tuple[str, ...]
    unit: str | None


class _Columns(NamedTuple):
    """What a table has beside its time."""

    called_value: list[str]
    measures: list[str]  # the other numbers
    ids: list[str]
    texts: list[str]
    unit: str | None


def find_tags(table: Cells, time: str | None, log_schema: LogSchema) -> Tags | None:
    """None for a table that has a row for each time."""
    tag = table.options.tag_column
    is_wide = log_schema.grid or (log_schema.columns and all(map(table.find, log_schema.columns)))
    if (tag == NONE and not table.find(NONE)) or (is_wide and not tag) or not len(table):
        return None
    if time is None:
        if tag:
            raise InputError(f"{table.source} needs a time for each tag's row. See --time.")
        return None
    found = _sorted_columns(table.rows(slice(_SAMPLE)), time)
    values = found.called_value or [name for name in found.measures if not is_only(name, RATINGS)]
    if tag:
        keys = tuple(map(table.require, [tag] if table.find(tag) else tag.split(",")))
        return Tags(keys, _checked([n for n in values if n not in keys], table), found.unit)
    # Beside several measures and no text, a number may as well be a position on a grid.
    rivals = [*found.texts, *(found.ids if found.called_value or found.texts else ())]
    if not (rivals or found.unit) or not values:
        return None
    rivals.sort(key=lambda name: (_rank(name) == len(_TAGS), name in found.ids, _rank(name)))
    keys = _keys_among(table, time, [*rivals, *filter(None, [found.unit])])
    tags = Tags(keys, tuple(values), None if found.unit in keys else found.unit)
    # A model's names have spaces where they were put together from several keys.
    expected = log_schema.conventions and any(" " in name for name in log_schema.columns)
    if (expected and found.texts) or _is_named_so(table, time, tags, found):
        return tags
    shared_times = _repeats(table, time) > max(_REPEATED, 3 * _repeats(table, time, *keys))
    return tags if shared_times else None


def _keys_among(table: Cells, time: str, rivals: Sequence[str]) -> tuple[str, ...]:
    """Those that say what was measured or where, and those that tell a time's rows apart.

    A batch or a severity does neither, and would tear a signal into several.
    """
    keys = [name for name in rivals if _rank(name) < len(_TAGS) or mentions(name, _PLACES)]
    for name in rivals:
        left = _repeats(table, time, *keys) if name not in keys else 0.0
        if left > _REPEATED / 3 and _repeats(table, time, *keys, name) < 0.9 * left:
            keys.append(name)
    return tuple(reversed((keys or list(rivals[:1]))[:_MOST_KEYS]))


def _repeats(table: Cells, *columns: str) -> float:
    """The share of rows that are like an earlier one in these columns."""
    return float(table.frame[list(columns)].duplicated().mean())


def _sorted_columns(table: Cells, time: str) -> _Columns:
    taken = {time, *table.labels, table.find(table.options.quality or "")}
    names = [name for name in table.single_names if name not in taken]
    names = [name for name in names if not is_time(table, name) and _is_filled(table, name)]
    value = table.options.value_column
    called = [table.require(value)] if value else _value_columns(table, names)
    names = [name for name in names if name not in called]
    numeric = [name for name in names if table.is_numeric(name)]
    ids = [name for name in numeric if _is_id(table, name, time)]
    texts = [name for name in names if name not in numeric and not mentions(name, _REMARKS)]
    unit = next((name for name in texts if is_only(name, UNITS)), None)
    measures = [name for name in numeric if name not in ids]
    return _Columns(called, measures, ids, [name for name in texts if name != unit], unit)


def _is_named_so(table: Cells, time: str, tags: Tags, found: _Columns) -> bool:
    """By the columns' names, unless the tag only labels the rows of one signal."""
    rank, called = _rank(tags.keys[-1]), bool(found.called_value)
    if rank == len(_TAGS) or (not called and len(tags.values) > 1):
        return False
    alone = called and all(mentions(name, RATINGS | _NUMBERED) for name in found.measures)
    tag = table.frame[tags.keys[-1]].iloc[:_SAMPLE]
    changes = np.count_nonzero(np.diff(pd.factorize(tag)[0]))
    if not changes:
        return alone or (called and rank == 0)
    take_turns = changes > _TAKING_TURNS * len(tag) and (alone or rank == 0)
    return bool((called and rank < len(_TAGS) - 1) or take_turns or not _rises(table, time))


def _rises(table: Cells, time: str) -> bool:
    with collected_warnings(), contextlib.suppress(InputError):  # the real reading repeats both
        return bool((np.diff(Clock().read(table.rows(slice(_SAMPLE)), time)[0]) > 0).all())
    return False


def series_names(keys: Sequence[tuple[str, ...]], wanted: Sequence[str], source: str) -> list[str]:
    """The last part of each key, after as few of the others as tell the series apart.

    A model has its `wanted` names already, and a later log may have fewer or more series.
    """
    width = len(keys[0]) if keys else 0
    used = [width - 1]
    for at in reversed(range(width - 1)):
        if len({_name(key, [at, *used]) for key in keys}) > len({_name(key, used) for key in keys}):
            used.insert(0, at)
    if used[:-1] and all(is_only(key[-1], VALUE) for key in keys):
        used.pop()
    known = {key_of(name): name for name in wanted}
    sizes = range(width, 0, -1) if known else ()
    choices = [own for size in sizes for own in itertools.combinations(range(width), size)]
    names = []
    for key in keys:
        matches = (known.get(key_of(_name(key, own))) for own in choices)
        names.append(next(filter(None, matches), _name(key, used)))
    if twice := {name for name in wanted if names.count(name) > 1}:
        raise InputError(
            f"{source} has several series for {listing(sorted(twice))}. Keep one of each, or pass "
            "--tag-column if they are one."
        )
    return names


def _name(key: tuple[str, ...], parts: Sequence[int]) -> str:
    return " ".join(filter(None, (key[at] for at in parts)))


def _rank(name: str) -> int:
    return next((at for at, kind in enumerate(_TAGS) if mentions(name, kind)), len(_TAGS))


def _value_columns(table: Cells, names: list[str]) -> list[str]:
    exact = [name for name in names if is_only(name, VALUE)]
    exact = exact or [name for name in names if words(name) == ("state",) and len(names) <= 3]
    loose = [name for name in names if mentions(name, VALUE) and not mentions(name, RATINGS)]
    return [name for name in exact if name == exact[0] or table.is_numeric(name)] or [
        name for name in loose if table.is_numeric(name)
    ]


def _is_filled(table: Cells, name: str) -> bool:
    cells = table.frame[name].dropna()
    return bool(
        len(cells) and (cells.dtype.kind != "O" or cells.astype("string").str.strip().ne("").any())
    )


def _is_id(table: Cells, name: str, time: str) -> bool:
    """A tag's or a device's number. Unlike a row's, it comes again at another time."""
    own = words(name)
    if not own or not (own[-1] in _NUMBERED or own == ("tag",)):
        return False
    if _rank(name) == 0:
        return True
    return bool(table.frame[[name, time]].drop_duplicates()[name].duplicated().mean() > _REPEATED)


def _checked(values: list[str], table: Cells) -> tuple[str, ...]:
    if not values:
        raise InputError(f"{table.source} has no column of values. Name it with --value-column.")
    return tuple(values)
