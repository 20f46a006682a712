"""An OPC UA server as a source. Its nodes are subscribed to, and never written."""

import asyncio
import contextlib
import datetime
import logging
import queue
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.logs.numbers import STATES
from faultbank.serving.live.access import Address, Credentials
from faultbank.serving.live.source import Delivery, Reading, Tag, back_off, extra

_PUBLISHING = 100  # milliseconds between the server's reports
_SERVER_QUEUE = 1000  # changes of one node that may wait for a report
_WAITING = 1_000_000  # readings
_POLICIES = "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"
_MODES = "SignAndEncrypt", "Sign"
_DENIALS = "Identity", "UserAccess", "Certificate", "Security", "Signature"  # in a status's name


class OpcUa:
    """A thread keeps the subscription, and hands over what it gets."""

    vouches = True

    def __init__(
        self, url: str, needed: Sequence[str], tags: Mapping[Tag, str], step: float
    ) -> None:
        self._library = extra("asyncua", "opcua")
        self._credentials = Credentials("FAULTBANK_OPCUA")
        self.name = str(Address.of(url, self._credentials.prefix))
        assets = {tag.asset for tag in tags} or {""}
        if lacking := [name for name in needed if any((name, own) not in tags for own in assets)]:
            raise InputError(
                f"--tags must give the node of {listing(lacking)}, in a TOML file with lines "
                f'such as "{lacking[0]}" = "ns=2;s=Plant.Tag".'
            )
        self._nodes = {self._node_id(place): name for name, place in tags.items()}
        self._sampling = 1000 * min(step / 2, 1.0)  # milliseconds
        self._inbox: queue.Queue[Reading | list[Reading] | str | Exception] = queue.Queue(_WAITING)
        self._first: dict[Tag, Reading] | None = None  # gathers a subscription's first values
        self._stopping, self._was_connected, self.connected = threading.Event(), False, False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._keep()), daemon=True)
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # we say what matters of that

    @property
    def position(self) -> dict[str, Any]:
        return {}

    def open(self, position: dict[str, Any] | None) -> None:
        self._thread.start()

    def poll(self, patience: float) -> Delivery:
        delivery = Delivery()
        with contextlib.suppress(queue.Empty):
            for count in range(_WAITING // 10):
                news = self._inbox.get(timeout=0.002 if count else patience)
                if isinstance(news, Exception):
                    raise news
                if isinstance(news, str):
                    warn(news)
                    break  # so that what follows an outage begins a delivery
                delivery.after_outage |= isinstance(news, list)
                delivery.readings += news if isinstance(news, list) else [news]
        return delivery

    def commit(self) -> None:
        """A server repeats nothing."""

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(2)

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        """Called by asyncua."""
        sample, tag = data.monitored_item.Value, self._nodes[node.nodeid]
        stamp = sample.SourceTimestamp or sample.ServerTimestamp
        seconds = stamp.replace(tzinfo=datetime.UTC).timestamp() if stamp else time.time()
        bad = sample.StatusCode is not None and sample.StatusCode.is_bad()
        reading = Reading(
            tag.signal, seconds, np.nan if bad else self._number(tag.signal, value), tag.asset
        )
        if self._first is not None and tag not in self._first:
            self._first[tag] = reading
            if len(self._first) == len(self._nodes):
                self._hand_over_first()
        else:
            self._hand_over_first()
            self._inbox.put(reading)

    def status_change_notification(self, _: Any) -> None:
        """Called by asyncua when the subscription has ended."""
        self.connected = False

    def _hand_over_first(self) -> None:
        """Each has the time of its last change, and together they hold from the latest of those."""
        if self._first is not None:
            latest = max(reading.time for reading in self._first.values())
            self._inbox.put([reading._replace(time=latest) for reading in self._first.values()])
        self._first = None

    def _number(self, tag: str, value: Any) -> float:
        try:
            return float(STATES.get(str(value).casefold(), np.nan if value is None else value))
        except (TypeError, ValueError):
            self._inbox.put(f"{self.name}: '{tag}' holds no number, and is missing.")
            return np.nan

    def _node_id(self, text: str) -> Any:
        try:
            return self._library.ua.NodeId.from_string(text)
        except self._library.ua.UaError as error:
            raise InputError(f"--tags: '{text}' is no node id, as ns=2;s=Level is.") from error

    async def _keep(self) -> None:
        waits, told = back_off(), False
        while not self._stopping.is_set():
            self._subscribed = False
            try:
                await self._follow()
            except Exception as error:  # asyncua lets those of sockets and of asyncio through
                cause = str(error) or type(error).__name__
                denied = any(word in type(error).__name__ for word in _DENIALS)
                if isinstance(error, InputError) and not self._was_connected:
                    return self._inbox.put(error)
                if (denied or "No matching endpoints" in cause) and not self._was_connected:
                    cure = f"Check the variables {self._credentials.prefix}_*."
                    return self._inbox.put(InputError(f"{self.name} refuses us: {cause} {cure}"))
                if self._subscribed:
                    waits, told = back_off(), False
                if not told:
                    self._inbox.put(f"{self.name} cannot be reached: {cause}. Trying again.")
                self.connected, told = False, True
                await asyncio.sleep(next(waits))
        return None

    async def _follow(self) -> None:
        client = self._library.Client(self.name)
        await self._secure(client)
        async with client:
            nodes = [client.get_node(node_id) for node_id in self._nodes]
            subscription = await client.create_subscription(_PUBLISHING, self)
            self._first = {}
            self._inbox.put(f"Watching {self.name}.")
            handles = await subscription.subscribe_data_change(
                nodes, queuesize=_SERVER_QUEUE, sampling_interval=self._sampling
            )
            for node, handle in zip(self._nodes, handles, strict=True):
                if not isinstance(handle, int):
                    raise InputError(
                        f"{self.name} refuses the node {node.to_string()}: {handle.name}"
                    )
            self.connected = self._was_connected = self._subscribed = True
            while not self._stopping.is_set():
                await asyncio.sleep(0.2)
                await client.check_connection()
                if not self.connected:
                    raise ConnectionError("the subscription has ended")

    async def _secure(self, client: Any) -> None:
        given, prefix = self._credentials, self._credentials.prefix
        if user := given.text("USER"):
            client.set_user(user)
            client.set_password(given.secret("PASSWORD") or "")
        files = [given.file(name) for name in ("CERT", "KEY", "SERVER_CERT")]
        policy, mode = given.text("POLICY"), given.text("MODE")
        if not (any(files) or policy or mode):
            return
        if not all(files):
            raise InputError(f"A secure mode needs {prefix}_CERT, _KEY and _SERVER_CERT.")
        policy, mode = policy or _POLICIES[0], mode or _MODES[0]
        if policy not in _POLICIES or mode not in _MODES:
            raise InputError(
                f"{prefix}_POLICY is one of {listing(_POLICIES)}, and _MODE of {listing(_MODES)}."
            )
        from asyncua.crypto import security_policies, uacrypto
        from cryptography import x509

        own, key, server = (_in_any_encoding(Path(str(file))) for file in files)
        key.password = given.secret("KEY_PASSWORD")
        try:
            certificate = await uacrypto.load_certificate(own.path_or_content, own.extension)
            names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
            client.application_uri = names.value.get_values_for_type(
                x509.UniformResourceIdentifier
            )[0]
            await client.set_security(
                getattr(security_policies, f"SecurityPolicy{policy}"),
                own,
                key,
                server_certificate=server,
                mode=self._library.ua.MessageSecurityMode[mode],
            )
        except (ValueError, TypeError, IndexError, x509.ExtensionNotFound) as error:
            raise InputError(
                f"{prefix}_CERT, _KEY or _SERVER_CERT cannot be used. Each must be in PEM or DER, "
                "and the first must name its application's URI."
            ) from error


def _in_any_encoding(path: Path) -> Any:
    from asyncua.crypto.uacrypto import CertProperties

    content = path.read_bytes()
    return CertProperties(content, "pem" if b"-----BEGIN" in content else "der")
