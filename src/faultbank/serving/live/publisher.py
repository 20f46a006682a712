"""Sending verdicts to an MQTT topic, each at least once."""

import collections
import time
from collections.abc import Iterable
from typing import Any

from faultbank.core.errors import InputError, warn
from faultbank.serving.live.access import Address, Credentials
from faultbank.serving.live.broker import Broker, is_topic
from faultbank.serving.live.mqtt import Mqtt
from faultbank.serving.live.source import Source

_MOST_WAITING = 10_000  # messages, while the broker is away
_IN_FLIGHT = 500
_PATIENCE = 5.0  # seconds for which a connected broker may hold the watcher up


class _Sender(Broker):
    def __init__(self, address: Address, credentials: Credentials) -> None:
        super().__init__(address, credentials)
        self.answers: dict[int, Any] = {}  # the broker's reason code, by the message's number

    def _listen(self) -> None:
        self.client.on_publish = lambda _, __, mid, reason, ___: self.answers.update({mid: reason})

    def _on_session(self, resumed: bool) -> None:
        if not self.speaks_5 and self.connections == 1:
            self._news.put(f"{self.address} speaks MQTT 3, which does not report refused messages.")


class Publisher:
    def __init__(self, url: str, source: Source) -> None:
        credentials = Credentials("FAULTBANK_PUBLISH")
        address = Address.of(url, credentials.prefix)
        if not address.scheme.startswith("mqtt") or not is_topic(address.path):
            raise InputError("--publish takes mqtt://HOST:PORT/TOPIC, without + or # in the topic.")
        if isinstance(source, Mqtt) and source.reads(address.path):
            raise InputError(f"The plant's data comes on {address.path}. Publish to another topic.")
        # The source's login goes to no other broker than its own.
        elsewhere = isinstance(source, Mqtt) and source.address[1:3] != address[1:3]
        if not elsewhere and not any(map(credentials.text, ("USER", "CA", "CERT"))):
            credentials = Credentials("FAULTBANK_MQTT")
        self._broker = _Sender(address, credentials)
        self._waiting: collections.deque[str] = collections.deque()
        self._sent: collections.deque[tuple[str, Any]] = collections.deque()
        self.refused = 0
        self._broker.start()

    @property
    def unconfirmed(self) -> list[str]:
        return [*(message for message, _ in self._sent), *self._waiting]

    def send(self, messages: Iterable[str]) -> None:
        """Also goes on with what is left from earlier calls."""
        self._waiting.extend(messages)
        self._broker.check()
        deadline = time.monotonic() + _PATIENCE
        while self._broker.connected and (self._waiting or self._sent):
            while self._waiting and len(self._sent) < min(_IN_FLIGHT, self._broker.window):
                message = self._waiting.popleft()
                sent = self._broker.client.publish(self._broker.address.path, message, qos=1)
                self._sent.append((message, sent.mid))  # paho repeats it after an outage
            if self._sent[0][1] in self._broker.answers:
                self._heed(self._broker.answers.pop(self._sent.popleft()[1]))
                deadline = time.monotonic() + _PATIENCE
            elif time.monotonic() > deadline:
                break
            else:
                time.sleep(0.001)
        if len(self._waiting) > _MOST_WAITING:
            warn(f"Over {_MOST_WAITING:,} verdicts wait for {self._broker.address}; older ones go.")
            self._waiting = collections.deque([*self._waiting][-_MOST_WAITING:])

    def _heed(self, answer: Any) -> None:
        if answer.is_failure:
            self.refused += 1
            warn(
                f"{self._broker.address} refuses our verdicts: {answer}. Give a login that may "
                "publish there in FAULTBANK_PUBLISH_USER and FAULTBANK_PUBLISH_PASSWORD."
            )

    def close(self) -> None:
        self._broker.close()
