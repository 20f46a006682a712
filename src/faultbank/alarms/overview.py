"""What the pages show of a store and of an alarm."""

import time
from typing import Any

import numpy as np
import sqlalchemy as sa

from faultbank.alarms.history import ALARM, POSITION, SECONDS, SIGNALS, rows_of
from faultbank.alarms.life import CLOSED, STATES, Alarm
from faultbank.alarms.schema import watchers
from faultbank.alarms.store import MOST_COUNTED, count_of
from faultbank.diagnosis.sentences import clock_time
from faultbank.reports.charts import charts_of

_POINTS, _SIGNALS, _WATCHERS = 500, 6, 20


def of_store(connection: sa.Connection, listed: list[Alarm]) -> dict[str, Any]:
    by_asset: dict[str, list[dict[str, Any]]] = {}
    for alarm in listed:
        by_asset.setdefault(alarm.asset, []).append(_shown(alarm))
    counts = {state: count_of(connection, state) for state in STATES if state != CLOSED}
    latest = watchers.select().order_by(watchers.c.heard_at.desc()).limit(_WATCHERS)
    return {
        "by_asset": by_asset,
        "counts": {key: f"{n:,}{'+' * (n == MOST_COUNTED)}" for key, n in counts.items() if n},
        "watchers": [
            (own.source, _ago(own.heard_at), own.due_at) for own in connection.execute(latest)
        ],
    }


def of_alarm(connection: sa.Connection, alarm: Alarm) -> dict[str, Any]:
    facts: dict[str, Any] = {"alarm": _shown(alarm), "charts": [], "ends": alarm.course.get("ends")}
    if (rows := rows_of(connection, alarm)) is None:
        return facts
    rows = rows[rows[:, POSITION] == alarm.event.get("position", 0.0)]
    outputs = alarm.course["outputs"]
    read, expected = np.hsplit(rows[:, SIGNALS:][:, -2 * len(outputs) :], 2)
    series = rows[:, SECONDS], read, expected, rows[:, ALARM] > 0
    named = alarm.event["signals"] or ""
    return facts | {"charts": charts_of(outputs, outputs, named, series, _SIGNALS, _POINTS)}


def _shown(alarm: Alarm) -> dict[str, Any]:
    return alarm.record() | {"age": _ago(alarm.raised_at)}


def _ago(seconds: float) -> str:
    return clock_time(round(max(time.time() - seconds, 0)))
