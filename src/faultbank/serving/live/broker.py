"""A connection to an MQTT broker that mends itself."""

import queue
import ssl
import sys
from typing import Any

from faultbank.core.errors import InputError, warn
from faultbank.serving.live.access import Address, Credentials
from faultbank.serving.live.source import FIRST_WAIT, LONGEST_WAIT, extra

_KEEPALIVE = 15  # seconds
_LONGEST_TOPIC = 65_535  # bytes
_DENIALS = "Bad user name or password", "Not authorized"


def is_topic(topic: str) -> bool:
    """One that names a single topic, and no wildcard."""
    return 0 < len(topic.encode()) <= _LONGEST_TOPIC and not set(topic) & set("+#\0")


class Broker:
    """paho's thread does the work. What the user should hear waits for `check`."""

    def __init__(self, address: Address, credentials: Credentials, session: str = "") -> None:
        """With a `session` name, the broker keeps what comes while we are away."""
        mqtt = extra("paho.mqtt.client", "mqtt")
        self.address, self.connected, self._prefix = address, False, credentials.prefix
        self.connections = 0
        self._news: queue.SimpleQueue[str | InputError] = queue.SimpleQueue()
        self._told = False  # of the present outage
        self.client = client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2, session, not session, manual_ack=True
        )
        if user := credentials.text("USER"):
            client.username_pw_set(user, credentials.secret("PASSWORD"))
        if address.scheme == "mqtts" or credentials.text("CA") or credentials.text("CERT"):
            client.tls_set_context(_tls(credentials))
        client.reconnect_delay_set(FIRST_WAIT, LONGEST_WAIT)
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_connect_fail = self._on_failure

    def start(self) -> None:
        self.client.connect_async(self.address.host, self.address.port, _KEEPALIVE)
        self.client.loop_start()

    def check(self) -> None:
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

    def _on_session(self, resumed: bool) -> None:
        """Called on paho's thread for each new connection."""

    def _on_connect(self, _: Any, __: Any, flags: Any, reason: Any, *___: Any) -> None:
        if str(reason) in _DENIALS:
            self.refuse(f"refuses the login. Check {self._prefix}_USER and {self._prefix}_PASSWORD")
        elif reason.is_failure:
            self._lost(f"refuses the connection: {reason}")
        else:
            if self._told:
                self._news.put(f"{self.address} is connected.")
            self.connections, self._told = self.connections + 1, False
            self._on_session(flags.session_present)
            self.connected = True

    def _on_disconnect(self, *_: Any) -> None:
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
