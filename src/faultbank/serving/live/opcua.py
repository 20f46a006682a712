"""An OPC UA server as a source. Its nodes are subscribed to, and never written."""

import asyncio
import collections
import contextlib
import datetime
import logging
import queue
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.lazy import extra
from faultbank.core.retry import back_off
from faultbank.serving.live.access import Address, Credentials
from faultbank.serving.live.opcua_samples import Sample, Samples
from faultbank.serving.live.opcua_security import secure
from faultbank.serving.live.source import Delivery, Tag

_PUBLISHING = 100  # milliseconds between the server's reports
_SERVER_QUEUE = 1000  # changes of one node that may wait for a report
_WAITING = 1_000_000  # readings
_STALL = 10.0  # seconds for which a server may not answer; it keeps its changes meanwhile
_LONGEST_HISTORY = datetime.timedelta(days=3650)  # a request needs an end
_DENIALS = "Identity", "UserAccess", "Certificate", "Security", "Signature"  # in a status's name


class _Beginning(NamedTuple):
    first: list[Sample]  # a new subscription's value of each node
    past: list[Sample]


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
        self._nodes = {self._node_id(place): place for place in tags.values()}
        self._samples = Samples({place: tag for tag, place in tags.items()}, self.name, step)
        self._sampling = 1000 * min(step / 2, 1.0)  # milliseconds
        self._inbox: queue.Queue[Sample | _Beginning | str | Exception] = queue.Queue(_WAITING)
        self._due: collections.deque[Delivery] = collections.deque()
        self._reached: dict[str, float] = {}  # the stamps, as far as they have been delivered
        self._early: list[Sample] | None = None  # what comes while the history is read
        self._stopping, self._was_connected, self.connected = threading.Event(), False, False
        self._thread = threading.Thread(target=lambda: asyncio.run(self._keep()), daemon=True)
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)  # we say what matters of that

    @property
    def caught_up(self) -> bool:
        return self.connected and self._early is None and self._inbox.empty() and not self._due

    @property
    def position(self) -> dict[str, Any]:
        return {"stamps": self._reached}

    def open(self, position: dict[str, Any] | None) -> None:
        self._reached = (position or {}).get("stamps", {})
        self._samples.stamps = dict(self._reached)
        self._thread.start()

    def poll(self, patience: float) -> Delivery:
        delivery = self._due.popleft() if self._due else self._received(patience)
        if not self._due:
            self._reached = dict(self._samples.stamps)
        return delivery

    def _received(self, patience: float) -> Delivery:
        delivery = Delivery()
        with contextlib.suppress(queue.Empty):
            for count in range(_WAITING // 10):
                news = self._inbox.get(timeout=0.002 if count else patience)
                if isinstance(news, Exception):
                    raise news
                if isinstance(news, str):
                    warn(news)
                elif isinstance(news, _Beginning):
                    self._due.extend(self._samples.begun(*news))
                    break
                else:
                    delivery.readings.append(self._samples.reading(news))
        return delivery

    def commit(self) -> None:
        """A server repeats nothing."""

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(2)

    def datachange_notification(self, node: Any, value: Any, data: Any) -> None:
        """Called by asyncua."""
        sample = Sample.of(self._nodes[node.nodeid], data.monitored_item.Value, time.time())
        (self._inbox.put if self._early is None else self._early.append)(sample)

    def status_change_notification(self, _: Any) -> None:
        """Called by asyncua when the subscription has ended."""
        self.connected = False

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
        client = self._library.Client(self.name, timeout=_STALL, watchdog_intervall=_STALL)
        await secure(client, self._credentials)
        async with client:
            nodes = [client.get_node(node_id) for node_id in self._nodes]
            subscription = await client.create_subscription(_PUBLISHING, self)
            self._early = []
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
            await self._begin(nodes)
            while not self._stopping.is_set():
                await asyncio.sleep(0.2)
                await client.check_connection()
                if not self.connected:
                    raise ConnectionError("the subscription has ended")

    async def _begin(self, nodes: list[Any]) -> None:
        """Hand over each node's first value and what was missed before it, then the changes."""
        early, deadline = self._early, time.monotonic() + _STALL
        assert early is not None
        while len({own.node for own in early}) < len(nodes) and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        past = [sample for node in nodes for sample in await self._history(node)]
        first = {sample.node: sample for sample in reversed(early)}
        if first:
            self._inbox.put(_Beginning([*first.values()], past))
        for sample in early:
            if sample is not first[sample.node]:
                self._inbox.put(sample)
        self._early = None

    async def _history(self, node: Any) -> list[Sample]:
        """From the node's last reading on, with the one before that."""
        place = self._nodes[node.nodeid]
        if (since := self._samples.stamps.get(place)) is None:
            return []
        start = datetime.datetime.fromtimestamp(since, datetime.UTC)
        try:
            values = await node.read_raw_history(start, start + _LONGEST_HISTORY)
        except (self._library.ua.UaError, TimeoutError, AttributeError, TypeError):
            return []  # it keeps none, or not for us
        bounds = "BadBoundNotFound", "BadBoundNotSupported"
        kept = (own for own in values if getattr(own.StatusCode, "name", "") not in bounds)
        return [Sample.of(place, own, time.time()) for own in kept]
