"""Which changes of an alarm are worth a notice. Each waits in the store until it has been sent."""

import time

import sqlalchemy as sa

from faultbank.alarms.addresses import link_to
from faultbank.alarms.life import CLEARED, CLOSED, NEW, RETURNED, US, Alarm
from faultbank.alarms.schema import notices

CLAIM = 60.0  # seconds for which a notice is its sender's, before another may try
_CHATTER = 600.0  # seconds for which an alarm that has returned must stay clear to be told so


def post(connection: sa.Connection, alarm: Alarm, to: dict[str, str]) -> None:
    now = time.time()
    for change in alarm.unsaved:
        clears = change.what == CLEARED and change.state != CLOSED
        if not to or change.by != US or not (change.state == NEW or clears):
            continue
        if clears and (alarm.shelved_until or 0.0) > now:
            continue
        if change.what == RETURNED:
            untold = (notices.c.alarm == alarm.id) & (notices.c.kind == CLEARED)
            delayed = notices.c.due_at > now + CLAIM
            if connection.execute(notices.delete().where(untold, delayed)).rowcount:
                continue
        link = link_to(f"/alarms/{alarm.id}")
        content = alarm.record() | {"kind": change.what, "text": change.detail, "url": link}
        due = now + _CHATTER * (clears and alarm.course.get("returns", 0) > 0)
        row = {"alarm": alarm.id, "kind": change.what, "content": content, "made_at": now}
        connection.execute(notices.insert(), [row | {"address": key, "due_at": due} for key in to])
