"""The tidy table that the commands make of some logs, for people to see."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.logs.log import Layout
from faultbank.logs.roles import watchable
from faultbank.logs.tidy.assets import by_asset
from faultbank.logs.tidy.clock import LOCAL, Clock
from faultbank.logs.tidy.table import Table
from faultbank.logs.tidy.zones import as_dates, fixed_zone
from faultbank.logs.treated import extract
from faultbank.logs.treating import Asked, Survey


def prepared(tables: Sequence[Table], asked: Asked, asset: str | None = None) -> pd.DataFrame:
    """`time`, then the signals, and the labels if there are any. Recordings follow each other."""
    if empty := [table.source for table in tables if not len(table)]:
        raise InputError(f"{listing(empty)} has no rows of data.")
    if asset is not None:
        tables = [own for table in tables for own in by_asset(table, asset)]
    survey, signals = Survey(tables, asked), watchable(tables[0])
    if not signals:
        raise InputError(f"{tables[0].source} has no number column. See `faultbank inspect`.")
    for table in tables[1:]:
        if more := [name for name in watchable(table) if tables[0].find(name) is None]:
            warn(f"{table.source}: what the first log lacks is left out: {listing(more, 100)}.")
    treatment = survey.treatment(signals, survey.counters(signals))
    names = treatment.signals_of(signals) if treatment else tuple(signals)
    layout = Layout((), names, tables[0].time, conventions=survey.conventions, treatment=treatment)
    if asset is not None:
        frames = [_rows(layout, table)[1].assign(**{asset: table.asset}) for table in tables]
        return pd.concat(frames, ignore_index=True)
    parts = sorted((_rows(layout, table) for table in tables), key=lambda part: tuple(part[0][:1]))
    for (before, _), (after, _) in itertools.pairwise(parts):
        if len(before) and after[0] < before[-1]:
            raise InputError(
                f"{listing(table.source for table in tables)} hold the same signals at the same "
                "times, so they make no one table. Prepare each on its own, or pass --join."
            )
    return pd.concat([frame for _, frame in parts], ignore_index=True)


def _rows(layout: Layout, table: Table) -> tuple[Array, pd.DataFrame]:
    clock = Clock(exact=True)
    found = extract(layout, table, clock)
    time = found.log.time
    if found.repeated:
        warn(f"{table.source}: {found.repeated} rows repeat a time, and are left out.")
    frame = pd.DataFrame(found.log.values[:, 0], columns=pd.Index(layout.signals))
    frame.insert(0, "time", _stamps(time, clock), allow_duplicates=True)
    for name in table.labels:
        frame[name] = table.frame[name].array.take(found.first_rows)
    kept = slice(None) if found.running is None else found.running
    return time[kept], frame[kept]


def _stamps(seconds: Array, clock: Clock) -> Array:
    """ISO 8601, with an offset where the zone is known."""
    if not clock.home:
        return seconds
    wall = clock.wall(seconds)
    moments = as_dates(wall).to_numpy()
    unit = next(u for u in ("s", "ms", "us") if (moments.astype(f"M8[{u}]") == moments).all())
    text = np.datetime_as_string(moments, unit)  # type: ignore[call-overload]
    if clock.home == LOCAL:
        return np.asarray(text)
    offsets, which = np.unique(np.round(wall - seconds), return_inverse=True)
    suffixes = np.array([fixed_zone(offset).removeprefix("UTC") for offset in offsets], dtype=str)
    return np.strings.add(text, suffixes[which])
