"""Sending the notices that wait in a store: at least once, and together where they are many."""

import base64
import collections
import contextlib
import http.client
import json
import logging
import threading
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

import sqlalchemy as sa

from faultbank.alarms.addresses import NOTIFY, link_to
from faultbank.alarms.life import BEGAN, CLEARED, RETURNED, UNSHELVED, WORSENED
from faultbank.alarms.outbox import CLAIM
from faultbank.alarms.schema import notices
from faultbank.alarms.store import Store
from faultbank.core.errors import InputError
from faultbank.core.lazy import extra
from faultbank.core.retry import back_off

_TICK = 1.0  # seconds
_TIMEOUT = 10.0
_FLOOD, _FLOOD_SPAN = 10, 600.0  # messages in so many seconds, as ISA-18.2 has a flood
_GATHERING = 60.0  # seconds between the messages in a flood
_LONGEST_WAIT = 300.0  # between attempts
_KEPT = 7 * 86_400.0  # seconds for which a notice is tried
_AT_ONCE, _SPELT_OUT = 1000, 20  # notices in a message, and in its text
_OPENINGS = {
    BEGAN: "Alarm",
    WORSENED: "Worse",
    RETURNED: "Again",
    UNSHELVED: "Back from the shelf",
    CLEARED: "Cleared",
}


class Courier:
    """For one address. Nothing that it says or raises holds any of that."""

    def __init__(self, store: Store, key: str, say: Callable[[str], None]) -> None:
        self._store, self._key, self._say, self._address = store, key, say, store.addresses[key]
        self._name = f"Address {[*store.addresses].index(key) + 1} of {NOTIFY}"
        self._sent: collections.deque[float] = collections.deque(maxlen=_FLOOD)
        self._next, self._apprise = 0.0, None
        self._waits: Iterator[float] | None = None  # while the address fails
        if self._address.lower().startswith(("http://", "https://")):
            with contextlib.suppress(ValueError):
                if urlsplit(self._address).hostname and urlsplit(self._address).port != 0:
                    return
        else:
            logging.getLogger("apprise").disabled = True  # it quotes addresses
            self._apprise = extra("apprise", "notify").Apprise()
            if self._apprise.add(self._address):
                return
        raise InputError(f"{self._name} is neither a web address nor one that Apprise knows.")

    def deliver(self, at_once: bool = False) -> None:
        if (time.monotonic() < self._next and not at_once) or not (due := self._claimed()):
            return
        these = notices.c.id.in_([row.id for row in due])
        trouble = self._send([row.content for row in due])
        wait = self._failed(these, trouble) if trouble else self._taken(these)
        self._next = time.monotonic() + wait

    def _taken(self, these: sa.ColumnElement[bool]) -> float:
        """The seconds until the next message."""
        with self._store.writing() as connection:
            connection.execute(notices.delete().where(these))
        self._waits = None
        self._sent.append(time.monotonic())
        is_flood = len(self._sent) == _FLOOD and time.monotonic() - self._sent[0] < _FLOOD_SPAN
        return _GATHERING if is_flood else 0.0

    def _failed(self, these: sa.ColumnElement[bool], trouble: str) -> float:
        """The seconds until the next attempt."""
        with self._store.writing() as connection:
            connection.execute(notices.update().where(these).values(due_at=time.time()))
            too_old = notices.c.made_at < time.time() - _KEPT
            dropped = connection.execute(notices.delete().where(these, too_old)).rowcount
        if dropped or self._waits is None:
            result = f"{dropped:,} that are a week old are given up" if dropped else "they are kept"
            self._say(f"Warning: {self._name} does not take its notices ({trouble}); {result}.")
        self._waits = self._waits or back_off(_LONGEST_WAIT)
        return next(self._waits)

    def _claimed(self) -> Sequence[Any]:
        now = time.time()
        due = notices.select().where(notices.c.address == self._key, notices.c.due_at <= now)
        due = due.order_by(notices.c.id).limit(_AT_ONCE)
        with self._store.reading() as connection:
            if connection.execute(due.limit(1)).first() is None:
                return []
        with self._store.writing() as connection:
            rows = connection.execute(due.with_for_update()).all()
            these = notices.c.id.in_([row.id for row in rows])
            connection.execute(notices.update().where(these).values(due_at=now + CLAIM))
        return rows

    def _send(self, contents: list[dict[str, Any]]) -> str:
        """What went wrong, if anything."""
        lines = [f"{_OPENINGS[own['kind']]}: {own['text']} {own['url']}" for own in contents]
        if rest := len(lines[_SPELT_OUT:]):
            lines[_SPELT_OUT:] = [f"And {rest:,} more: {link_to('/')}"]
        text, first = "\n".join(lines), contents[0]
        if self._apprise is not None:
            title = (
                f"{len(contents)} alarms have changed" if contents[1:] else _OPENINGS[first["kind"]]
            )
            sent = self._apprise.notify(text, f"faultbank: {title}", body_format="text")
            return "" if sent else "Apprise failed"
        own = {"url": link_to("/")} if contents[1:] else first
        return _posted(self._address, own | {"text": text, "notices": contents})


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would follow one with a GET, and so lose the notice."""

    def redirect_request(self, *_: Any) -> None:
        return None


def _posted(address: str, body: dict[str, Any]) -> str:
    parts, headers = urlsplit(address), {"Content-Type": "application/json"}
    login, _, host = parts.netloc.rpartition("@")
    if login:
        headers["Authorization"] = f"Basic {base64.b64encode(unquote(login).encode()).decode()}"
    try:
        url = parts._replace(netloc=host).geturl()
        request = urllib.request.Request(url, json.dumps(body).encode(), headers)
        urllib.request.build_opener(_NoRedirects).open(request, timeout=_TIMEOUT).close()
    except urllib.error.HTTPError as error:
        return f"status {error.code}"
    except (OSError, ValueError, http.client.HTTPException) as error:
        return type(getattr(error, "reason", error)).__name__
    return ""


@contextlib.contextmanager
def tended(store: Store, say: Callable[[str], None], *chores: Callable[[], None]) -> Iterator[None]:
    """Threads look after the store, and after each address, until the block ends."""
    couriers, ended = [Courier(store, key, say) for key in store.addresses], threading.Event()

    def repeat(chore: Callable[[], None]) -> None:
        while not ended.wait(_TICK):
            with contextlib.suppress(InputError):  # whoever uses the store will hear of that
                chore()

    store.tend()
    every = store.tend, *chores, *(courier.deliver for courier in couriers)
    threads = [threading.Thread(target=repeat, args=[chore], daemon=True) for chore in every]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        ended.set()
        for thread in threads:
            thread.join()
    for courier in couriers:
        courier.deliver(at_once=True)
