"""MQTT as a source: its session, and when each message is acknowledged."""

import collections
import itertools
import queue
import sys
import threading
import time
import uuid
from collections.abc import Sequence
from enum import Enum
from typing import Any, Protocol

from faultbank.core.errors import InputError, listing, warn
from faultbank.serving.live.access import Address, Credentials
from faultbank.serving.live.broker import WINDOW, Broker, Message
from faultbank.serving.live.source import LATENESS, Delivery

VARIABLES = "FAULTBANK_MQTT"
AT_ONCE = 1000  # messages
_WAITING = 500_000  # beyond that the broker has to keep them
_OLD_WINDOW = 10  # half of what a broker of MQTT 3 usually sends ahead
_BACKLOG_PAUSE = 0.1  # seconds; a broker sends what it has kept with none so long
_LARGEST_MESSAGE = 1 << 20
_TURN = 0.0002  # seconds that paho's thread waits for the interpreter after each read


class Payloads(Protocol):
    """What the messages mean."""

    vouches: bool
    topics: list[str]

    @property
    def state(self) -> dict[str, Any]: ...

    def resume(self, state: dict[str, Any]) -> None: ...

    def take(self, message: Message, delivery: Delivery) -> None: ...


class _Break(Enum):
    """Messages before it may be lost. A resumed session lost those for which it had no room."""

    NEW_SESSION, RESUMED = range(2)


class _Subscriber(Broker):
    """With a session, a message is acknowledged once it has its verdict, so the broker repeats the
    others. But a broker that waits for us drops what comes meanwhile, so few may be left open."""

    def __init__(self, address: Address, session: str, topics: Sequence[str]) -> None:
        super().__init__(address, Credentials(VARIABLES), session)
        self.inbox: queue.Queue[tuple[int, Message | _Break]] = queue.Queue(_WAITING)
        self._topics, self._count, self._lock = topics, itertools.count(1), threading.Lock()
        self._open: collections.deque[tuple[int, int, int]] = collections.deque()
        self._backlog_at: float | None = None  # when its last message came, until it has ended

    def acknowledge(self, until: int, left_open: int = WINDOW) -> None:
        with self._lock:
            while self._open and (self._open[0][0] <= until or len(self._open) > left_open):
                self.client.ack(*self._open.popleft()[1:])

    def _listen(self) -> None:
        self.client.on_message, self.client.on_subscribe = self._on_message, self._on_subscribe

    def _on_session(self, resumed: bool) -> None:
        with self._lock:
            self._open.clear()  # in this connection, their numbers mean other messages
        self.inbox.put((0, _Break.RESUMED if resumed else _Break.NEW_SESSION))
        self._backlog_at = time.time() if resumed else None
        self.client.subscribe([(topic, 1) for topic in self._topics])

    def _on_subscribe(self, _: Any, __: Any, ___: int, reasons: list[Any], *____: Any) -> None:
        if self.speaks_5:  # its window is so wide that the backlog has come before this answer
            self._end_backlog()
        pairs = zip(self._topics, reasons, strict=False)
        refused = [topic for topic, own in pairs if own.is_failure and not topic.startswith("$")]
        self._news.put(
            f"{self.address} does not let us read {listing(refused)}."
            if refused
            else f"Watching {self.address}."
        )

    def _on_message(self, _: Any, __: Any, sent: Any) -> None:
        now, count = time.time(), next(self._count)
        if self._backlog_at is not None:
            paused, self._backlog_at = now - self._backlog_at > _BACKLOG_PAUSE, now
            if paused and not self.speaks_5:
                self._end_backlog()
        if sent.qos:
            with self._lock:
                self._open.append((count, sent.mid, sent.qos))
        self.inbox.put(
            (count, Message(sent.topic, sent.payload, sent.retain, now, sent.mid, sent.dup))
        )
        self.acknowledge(0, bool(self._session) * (WINDOW // 2 if self.speaks_5 else _OLD_WINDOW))

    def _end_backlog(self) -> None:
        if self._backlog_at is not None:
            self.inbox.put((0, _Break.RESUMED))
        self._backlog_at = None


class Mqtt:
    def __init__(self, address: Address, payloads: Payloads) -> None:
        self.address, self.name, self._payloads = address, str(address), payloads
        self.vouches, self._taken = payloads.vouches, 0

    @property
    def connected(self) -> bool:
        return self._broker.connected

    @property
    def caught_up(self) -> bool:
        settled = time.monotonic() > self._broker.connected_at + LATENESS
        return self.connected and settled and self._broker.inbox.empty()

    @property
    def position(self) -> dict[str, Any]:
        return {"session": self._session} | self._payloads.state

    def open(self, position: dict[str, Any] | None) -> None:
        self._session = ""
        if position is not None:  # MQTT promises only that a name of 23 letters is taken
            self._session = position.get("session") or f"faultbank{uuid.uuid4().hex[:14]}"
            self._payloads.resume(position)
        self._broker = _Subscriber(self.address, self._session, self._payloads.topics)
        sys.setswitchinterval(_TURN)
        self._broker.start()

    def poll(self, patience: float) -> Delivery:
        delivery, inbox = Delivery(), self._broker.inbox
        for turn in range(AT_ONCE):
            try:
                count, news = inbox.get(timeout=0.002 if turn else patience)
            except queue.Empty:
                break
            if isinstance(news, Message):
                self._take(news, delivery)
                self._taken = count
            elif delivery.rows or delivery.readings:  # a break comes first in its delivery
                inbox.queue.appendleft((count, news))
                break
            else:
                delivery.after_outage |= news == _Break.NEW_SESSION
                delivery.resumed |= news == _Break.RESUMED
        self._broker.check()
        return delivery

    def commit(self) -> None:
        self._broker.acknowledge(self._taken)

    def close(self) -> None:
        self._broker.close()

    def reads(self, topic: str) -> bool:
        from paho.mqtt.client import topic_matches_sub

        return any(topic_matches_sub(own, topic) for own in self._payloads.topics)

    def _take(self, message: Message, delivery: Delivery) -> None:
        try:
            if len(message.payload) > _LARGEST_MESSAGE:
                raise InputError(f"It has over {_LARGEST_MESSAGE:,} bytes.")
            self._payloads.take(message, delivery)
        except InputError as error:
            warn(f"A message on {message.topic} is left out. {error}")
