"""The closed alarms of a store, as reviewed events with the logs that they are of."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from faultbank.alarms.history import ALARM, MODEL_TIME, POSITION, SECONDS, SIGNALS, rows_of
from faultbank.alarms.life import CLOSED, SILENT, STOPPED, Alarm
from faultbank.alarms.schema import alarms
from faultbank.alarms.store import Store, alarms_where
from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array, runs_of
from faultbank.datasets.labelling import FEWEST_FAULTY_ROWS
from faultbank.diagnosis.model import Model
from faultbank.faults.catalogue import CHANGED, HEALTHY
from faultbank.logs.cells import Cells
from faultbank.logs.log import Layout
from faultbank.logs.options import ASSET
from faultbank.logs.tidy.clock import Clock

_KEYS = ["asset", "time", "position"]


class Closed(NamedTuple):
    events: Cells
    logs: list[Cells]  # of the model's own signals, which need no treatment
    learned: list[dict[str, Any]]  # so that a later update leaves them out


def closed_alarms(store: Store, model: Model) -> Closed:
    """Those with the model's signals that it has not learned from."""
    known = {
        own["alarm"] for own in model.findings.get("alarms", ()) if own["store"] == store.identity
    }
    with store.reading() as connection:
        found = alarms_where(
            connection, alarms.c.state == CLOSED, alarms.c.place.not_in((SILENT, STOPPED))
        )
        ours = [
            a for a in found if a.id not in known and a.course["signals"] == [*model.layout.signals]
        ]
        pairs = [(alarm, rows_of(connection, alarm)) for alarm in ours]
    if lost := [alarm.id for alarm, rows in pairs if rows is None]:
        warn(f"{store.name} no longer has the rows of the alarms {listing(lost)}.")
    usable = _long_enough([(alarm, rows) for alarm, rows in pairs if rows is not None], model)
    if not usable:
        raise InputError(f"{store.name} has no closed alarm that this model has yet to learn from.")
    by_log: dict[str, list[tuple[Alarm, Array]]] = {}
    for alarm, rows in usable:
        name = f"{store.name}, watcher {alarm.watcher}" if model.fleet is None else store.name
        by_log.setdefault(name, []).append((alarm, rows))
    made = {name: _log_and_events(own, model.layout) for name, own in by_log.items()}
    events = pd.concat([own.assign(log=name) for name, (_, own) in made.items()], ignore_index=True)
    return Closed(
        Cells(events, store.name),
        [Cells(log, name) for name, (log, _) in made.items()],
        [{"store": store.identity, "alarm": a.id, "closed_as": a.closed_as} for a, _ in usable],
    )


def _long_enough(pairs: list[tuple[Alarm, Array]], model: Model) -> list[tuple[Alarm, Array]]:
    """A new fault waits until enough rows of it have been closed."""
    counts = (
        pd.Series([a.event["rows"] for a, _ in pairs])
        .groupby([a.closed_as for a, _ in pairs])
        .sum()
    )
    few = set(counts.index[counts < FEWEST_FAULTY_ROWS]) - {HEALTHY, CHANGED, *model.faults}
    if few:
        warn(f"There are under {FEWEST_FAULTY_ROWS} rows of {listing(few)}, too few to learn yet.")
    return [(alarm, rows) for alarm, rows in pairs if alarm.closed_as not in few]


def _log_and_events(
    pairs: list[tuple[Alarm, Array]], layout: Layout
) -> tuple[pd.DataFrame, pd.DataFrame]:
    signals, frames, events = slice(SIGNALS, SIGNALS + len(layout.signals)), [], []
    for alarm, every in pairs:
        # Nobody has vouched for what came after the closing, unless that is how the plant now is.
        until = alarm.course["vouched_until"]
        goes_on = until is None or (alarm.active and alarm.closed_as != HEALTHY)
        rows = every if goes_on else every[every[:, SECONDS] <= until]
        rows = rows[~np.isnan(rows[:, signals]).all(axis=1) | (layout.width > 1)]
        keys = alarm.asset, rows[:, MODEL_TIME], rows[:, POSITION]
        index = pd.MultiIndex.from_frame(pd.DataFrame(dict(zip(_KEYS, keys, strict=True))))
        frames.append(pd.DataFrame(rows[:, signals], index, pd.Index(layout.signals)))
        position = alarm.event.get("position", 0.0)
        here = rows[rows[:, POSITION] == position]
        within = (here[:, SECONDS] >= alarm.course["first"]) & (
            here[:, SECONDS] <= alarm.course["last"]
        )
        for start, stop in runs_of(within & (here[:, ALARM] > 0)):
            events.append(
                (alarm.asset, position, *here[[start, stop - 1], MODEL_TIME], alarm.closed_as)
            )
    log = pd.concat(frames).sort_index()
    log = log[~log.index.duplicated()]
    assets, times, positions = (log.index.get_level_values(key).to_numpy() for key in _KEYS)

    def written(owners: Array, seconds: Array) -> Any:
        """Without a time column, an asset's rows are counted."""
        if layout.time is not None:
            return Clock(home=layout.conventions.home).column(seconds).array
        each = {own: np.unique(times[assets == own]) for own in set(owners)}
        return [np.searchsorted(each[own], time) for own, time in zip(owners, seconds, strict=True)]

    marked = pd.DataFrame(events, columns=pd.Index([ASSET, "position", "start", "end", "fault"]))
    for name in ("start", "end"):
        marked[name] = written(marked[ASSET].to_numpy(), marked[name].to_numpy(float))
    places = {layout.asset: assets, layout.time: layout.time and written(assets, times)}
    places |= {layout.position or "position": positions} if layout.positions else {}
    named = {name: column for name, column in places.items() if name is not None}
    return log.reset_index(drop=True).assign(**named), marked
