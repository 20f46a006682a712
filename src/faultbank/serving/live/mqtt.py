"""MQTT as a source: a JSON object for each row on a topic, or each tag on a topic of its own."""

import collections
import contextlib
import hashlib
import json
import queue
import re
import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.logs.names import TIME, VALUE, is_only
from faultbank.logs.options import ReadOptions
from faultbank.logs.tidy.assets import asset_name
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.quality import RATINGS, Ratings
from faultbank.serving.live.access import Address, Credentials
from faultbank.serving.live.broker import Broker, is_topic
from faultbank.serving.live.source import Delivery, Reading, Row, Tag
from faultbank.serving.messages import table_of_records

_WAITING = 100_000  # messages; beyond that the broker has to keep them
_AT_ONCE = 5000
_REMEMBERED = 1000  # more than a broker leaves unacknowledged at a time
_BACKLOG = 3  # values of one tag within milliseconds
_LARGEST_MESSAGE = 1 << 20


class _Message(NamedTuple):
    content: Any  # paho's; None marks a new session, before which messages may be lost
    connection: int
    arrival: float


class _Subscriber(Broker):
    def __init__(self, *arguments: Any, topics: Sequence[str]) -> None:
        super().__init__(*arguments)
        self.inbox: queue.Queue[_Message] = queue.Queue(_WAITING)
        self._topics = topics
        self.client.on_message, self.client.on_subscribe = self._on_message, self._on_subscribe

    def _on_session(self, resumed: bool) -> None:
        if not resumed:
            self.inbox.put(_Message(None, self.connections, time.time()))
        self.client.subscribe([(topic, 1) for topic in self._topics])

    def _on_subscribe(self, _: Any, __: Any, ___: int, reasons: list[Any], *____: Any) -> None:
        refused = [t for t, own in zip(self._topics, reasons, strict=False) if own.is_failure]
        self._news.put(
            f"{self.address} does not let us read {listing(refused)}."
            if refused
            else f"Watching {self.address}."
        )

    def _on_message(self, _: Any, __: Any, message: Any) -> None:
        self.inbox.put(_Message(message, self.connections, time.time()))


class Mqtt:
    """A message is acknowledged only once it has its verdict, so the broker repeats the others."""

    vouches = False

    def __init__(
        self,
        url: str,
        signals: Sequence[str],
        tags: Mapping[Tag, str],
        options: ReadOptions,
        asset: str | None = None,
    ) -> None:
        """`asset` is a fleet's column. A level + in a topic then stands for the asset's name."""
        self._asset, self.credentials = asset, Credentials("FAULTBANK_MQTT")
        self.address = address = Address.of(url, self.credentials.prefix)
        self.name, self._options, self._ratings = str(address), options, Ratings()
        given = [address.path, *tags.values()] if address.path or not tags else [*tags.values()]
        if bad := [topic for topic in given if not self._is_topic(topic)]:
            allowed = "with at most one level + and no #" if asset else "without + and #"
            raise InputError(f"'{bad[0]}' is no topic. Give mqtt://HOST:PORT/TOPIC, {allowed}.")
        below = {Tag(name): f"{address.path}/{name}" for name in signals if address.path}
        self._tags = {
            topic: tag for tag, topic in (below | dict(tags)).items() if self._is_topic(topic)
        }
        self.topics = [*filter(None, [address.path]), *self._tags]
        self._levels = {own.split("/").index("+") for own in self.topics if "+" in own}
        self._unacknowledged: list[_Message] = []
        self._seen: collections.OrderedDict[str, None] = collections.OrderedDict()

    @property
    def connected(self) -> bool:
        return self._broker.connected

    @property
    def position(self) -> dict[str, Any]:
        return {"session": self._session, "seen": list(self._seen), "opc": self._ratings.opc}

    def open(self, position: dict[str, Any] | None) -> None:
        self._session = ""
        if position is not None:  # MQTT promises only that a name of 23 letters is taken
            self._session = position.get("session") or f"faultbank{uuid.uuid4().hex[:14]}"
            self._seen.update(dict.fromkeys(position.get("seen", ())))
            self._ratings.opc = position.get("opc", False)
        self._broker = _Subscriber(
            self.address, self.credentials, self._session, topics=self.topics
        )
        self._broker.start()

    def poll(self, patience: float) -> Delivery:
        delivery, inbox = Delivery(), self._broker.inbox
        with contextlib.suppress(queue.Empty):
            for count in range(_AT_ONCE):
                message = inbox.get(timeout=0.002 if count else patience)
                if message.content is None and count:  # an outage comes first in its delivery
                    inbox.queue.appendleft(message)
                    break
                self._take(message, delivery)
        self._broker.check()
        if delivery.readings:
            self._warn_of_backlog(delivery.readings)
        return delivery

    def commit(self) -> None:
        for message, connection, _ in self._unacknowledged:
            if connection == self._broker.connections:  # in another, its number means another
                self._broker.client.ack(message.mid, message.qos)
        self._unacknowledged.clear()

    def close(self) -> None:
        self._broker.close()

    def reads(self, topic: str) -> bool:
        return self._matched(topic)[0] in self.topics

    def _is_topic(self, topic: str) -> bool:
        return is_topic(
            re.sub(r"(?<![^/])\+(?![^/])", "_", topic, count=1) if self._asset else topic
        )

    def _matched(self, topic: str) -> tuple[str, str]:
        """The topic as we subscribed to it, and the asset that it names."""
        levels = topic.split("/")
        patterns = {
            "/".join([*levels[:at], "+", *levels[at + 1 :]]): at
            for at in self._levels
            if at < len(levels)
        }
        found = (own for own in patterns if own in self._tags or own == self.address.path)
        pattern = topic if topic in self._tags else next(found, topic)
        return pattern, asset_name(levels[patterns[pattern]]) if pattern in patterns else ""

    def _warn_of_backlog(self, readings: Sequence[Reading]) -> None:
        arrivals = {message.arrival for message in self._unacknowledged}
        undated = collections.Counter(
            (own.asset, own.tag) for own in readings if own.time in arrivals
        )
        if max(undated.values(), default=0) >= _BACKLOG:
            warn(
                f"{undated.total()} values without a time came at once, as after a pause, and "
                "count as of now. To keep each one's own verdict, send its time with it."
            )

    def _take(self, received: _Message, delivery: Delivery) -> None:
        if (message := received.content) is None:
            delivery.after_outage = True
            return
        self._unacknowledged.append(received)
        try:
            topic, asset = self._matched(message.topic)
            content, tag = _decoded(message.payload), self._tags.get(topic)
            rows = content if isinstance(content, list) and tag is None else [content]
            objects = [row for row in rows if isinstance(row, dict)]
            if tag is None and len(objects) < len(rows):
                raise InputError("A row must be a JSON object.")
            stamped = any(is_only(key, TIME) for row in objects[:1] for key in row)
            if self._is_repeated(message, stamped) or (message.retain and not (tag or stamped)):
                return
            if tag is None:
                named = {self._asset: asset} if self._asset and asset else {}
                delivery.rows += [Row(row | named, received.arrival) for row in rows]
            else:
                reading = self._reading(tag.signal, content, received.arrival)
                delivery.readings.append(reading._replace(asset=tag.asset or asset))
        except InputError as error:
            warn(f"A message on {message.topic} is left out. {error}")

    def _is_repeated(self, message: Any, stamped: bool) -> bool:
        """Without a time in it, equal content may well be a new sample."""
        named = f"{message.topic} {0 if stamped else message.mid} ".encode() + message.payload
        key = hashlib.sha256(named).hexdigest()[:16]
        repeated = key in self._seen and (stamped or message.dup)
        self._seen[key] = None
        self._seen.move_to_end(key)
        if len(self._seen) > _REMEMBERED:
            self._seen.popitem(last=False)
        return bool(repeated)

    def _reading(self, tag: str, content: Any, arrival: float) -> Reading:
        """A bare value, or an object with `value` and perhaps `time` and `quality`."""
        cells = content if isinstance(content, dict) else {"value": content}
        value, stamp, quality = (
            next((key.strip() for key in cells if is_only(key, kind)), None)
            for kind in (VALUE, TIME, RATINGS)
        )
        if value is None:
            raise InputError("It has no key 'value'.")
        table = replace(table_of_records([cells], self._options), source="the message")
        bad = quality is not None and self._ratings.bad(table, [quality])[0]
        if stamp is not None:
            arrival = float(Clock(exact=True).read(table, stamp)[0][0])
        return Reading(tag, arrival, np.nan if bad else float(table.numbers(value)[0]))


def _decoded(payload: bytes) -> Any:
    """JSON, or else a word such as ON."""
    if len(payload) > _LARGEST_MESSAGE:
        raise InputError(f"It has over {_LARGEST_MESSAGE:,} bytes.")
    text = payload.decode("utf-8-sig", "replace")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text
