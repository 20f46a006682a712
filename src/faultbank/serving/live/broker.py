"""A connection to an MQTT broker that mends itself."""

import math
import queue
import ssl
import sys
import time
from typing import Any, NamedTuple

from faultbank.core.errors import InputError, warn
from faultbank.core.lazy import extra
from faultbank.core.retry import FIRST_WAIT, LONGEST_WAIT
from faultbank.serving.live.access import Address, Credentials

_KEEPALIVE = 15  # seconds
_LONGEST_TOPIC = 65_535  # bytes
_FOR_EVER = 0xFFFF_FFFF  # as a session's expiry
WINDOW = 60_000  # messages that a broker may send ahead of our acknowledgements
_NEXT_VERSION = 5.0  # seconds before MQTT 5 is tried again
_DENIALS = "Bad user name or password", "Not authorized"


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    arrival: float  # seconds since 1970
    number: int = 0  # the broker's, which a message keeps if it is sent again
    again: bool = False


def is_topic(topic: str) -> bool:
    """One that names a single topic, and no wildcard."""
    return 0 < len(topic.encode()) <= _LONGEST_TOPIC and not set(topic) & set("+#\0")


class Broker:
    """paho's thread does the work. What the user should hear waits for `check`."""

    def __init__(self, address: Address, credentials: Credentials, session: str = "") -> None:
        """With a `session` name, the broker keeps what comes while we are away."""
        self._mqtt, self._credentials = extra("paho.mqtt.client", "mqtt"), credentials
        self.address, self._prefix, self._session = address, credentials.prefix, session
        self.connected, self.connections, self.connected_at = False, 0, 0.0
        self.speaks_5, self.window = True, WINDOW  # the messages that we may send ahead
        self._news: queue.SimpleQueue[str | InputError] = queue.SimpleQueue()
        self._told = False  # of the present outage
        self._other_version_at = math.inf

    def start(self) -> None:
        mqtt, given, session = self._mqtt, self._credentials, self._session
        kind: dict[str, Any] = {"clean_session": not session}
        asked: dict[str, Any] = {}
        if self.speaks_5:
            properties = mqtt.Properties(mqtt.PacketTypes.CONNECT)
            properties.ReceiveMaximum = WINDOW
            properties.SessionExpiryInterval = _FOR_EVER if session else 0
            kind = {"protocol": mqtt.MQTTv5}
            asked = {"clean_start": not session, "properties": properties}
        client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, session, manual_ack=True, **kind)
        if user := given.text("USER"):
            client.username_pw_set(user, given.secret("PASSWORD"))
        if self.address.scheme == "mqtts" or given.text("CA") or given.text("CERT"):
            client.tls_set_context(_tls(given))
        client.reconnect_delay_set(FIRST_WAIT, LONGEST_WAIT)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_connect_fail = self._on_failure
        self.client = client
        self._listen()
        client.connect_async(self.address.host, self.address.port, _KEEPALIVE, **asked)
        client.loop_start()

    def check(self) -> None:
        if time.monotonic() > self._other_version_at and not self.connections:
            self.client.on_connect = self.client.on_disconnect = None
            self.client.disconnect()
            self.speaks_5, self._other_version_at = not self.speaks_5, math.inf
            self.start()
        while not self._news.empty():
            if isinstance(news := self._news.get(), InputError):
                raise news
            warn(news)

    def close(self) -> None:
        self._told = True
        self.client.disconnect()

    def refuse(self, problem: str) -> None:
        """Fatal at first. Later it may be a broker that is being set up anew."""
        if self.connections:
            self._lost(problem)
        else:
            self._news.put(InputError(f"{self.address} {problem}."))

    def _listen(self) -> None:
        """Called for each new client, to give it more callbacks."""

    def _on_session(self, resumed: bool) -> None:
        """Called on paho's thread for each new connection."""

    def _on_connect(self, _: Any, __: Any, flags: Any, reason: Any, properties: Any) -> None:
        if str(reason) in _DENIALS:
            self.refuse(f"refuses the login. Check {self._prefix}_USER and {self._prefix}_PASSWORD")
        elif str(reason) == "Unsupported protocol version" and not self.connections:
            self._on_disconnect()
        elif reason.is_failure:
            self._lost(f"refuses the connection: {reason}")
        else:
            if self._told:
                self._news.put(f"{self.address} is connected.")
            self.connections, self._told = self.connections + 1, False
            self.window = getattr(properties, "ReceiveMaximum", WINDOW)
            self._on_session(flags.session_present)
            self.connected_at, self.connected = time.monotonic(), True

    def _on_disconnect(self, *_: Any) -> None:
        """A broker of MQTT 3 may just hang up on a client of 5."""
        if self.speaks_5 and not self.connections:
            self._other_version_at = 0.0
            return
        self._other_version_at = min(self._other_version_at, time.monotonic() + _NEXT_VERSION)
        self._lost("has closed the connection")

    def _on_failure(self, *_: Any) -> None:
        error = sys.exception()  # paho calls this while it handles the error
        if isinstance(error, ssl.SSLError):
            self.refuse(f"fails TLS: {error.strerror or error}. Check {self._prefix}_CA and _CERT")
        else:
            self._lost(f"cannot be reached: {error}")

    def _lost(self, problem: str) -> None:
        if not self._told:
            self._news.put(f"{self.address} {problem}. Trying again.")
        self.connected, self._told = False, True


def _tls(credentials: Credentials) -> ssl.SSLContext:
    """The broker's certificate and its name are always checked."""
    files = [credentials.file(name) for name in ("CA", "CERT", "KEY")]
    try:
        context = ssl.create_default_context(cafile=files[0])
        if files[1]:
            context.load_cert_chain(files[1], files[2], credentials.secret("KEY_PASSWORD") or "")
    except ssl.SSLError as error:
        raise InputError(
            f"{credentials.prefix}_CA, _CERT or _KEY is not in PEM, or they do not match: {error}."
        ) from error
    return context
