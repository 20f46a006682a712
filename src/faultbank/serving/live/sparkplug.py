"""Sparkplug B: edge nodes and their devices are born, report what changes, and die.

No command is ever sent, not even the request for a rebirth.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.logs.cells import key_of
from faultbank.logs.tidy.assets import asset_name
from faultbank.serving.live.broker import Message
from faultbank.serving.live.source import Delivery, Reading, Tag, as_number
from faultbank.serving.live.sparkplug_payload import Metric, Payload, decoded, signed

NAMESPACE = "spBv1.0"
_KEPT_BIRTHS = "$sparkplug/certificates/"  # where a broker that knows Sparkplug retains them
_KIND = re.compile(r"[ND](BIRTH|DATA|DEATH)")
_JUST_AFTER = 0.001  # seconds, the resolution of a stamp


@dataclass
class _Device:
    """Or the edge node itself."""

    aliases: dict[str, str] = field(default_factory=dict)  # the names of its metrics
    datatypes: dict[str, int] = field(default_factory=dict)
    stamps: dict[str, float] = field(default_factory=dict)  # of those that we read, the last
    born: bool = False

    def name_of(self, metric: Metric) -> str:
        return metric.name or next(filter(None, map(self.aliases.get, metric.aliases)), "")


@dataclass
class _Node:
    birth: int | None = None  # its bdSeq
    sequence: int | None = None  # which counts its devices' messages too
    time: float = 0.0


class Sparkplug:
    vouches = True

    def __init__(
        self, topic: str, signals: Sequence[str], tags: Mapping[Tag, str], of_fleet: bool
    ) -> None:
        """`topic` is spBv1.0/GROUP/NODE or /DEVICE, with or without a type after the group."""
        levels = topic.removesuffix("/#").split("/")[1:]
        if levels[1:] and (_KIND.fullmatch(levels[1]) or (levels[1] == "+" and levels[2:])):
            del levels[1]
        if len(levels) > 3 or not all(re.fullmatch(r"\+|[^+#\0]+", own) for own in levels):
            raise InputError(
                f"'{topic}' is no topic. Give {NAMESPACE}/GROUP/NODE, or /NODE/DEVICE."
            )
        self._wanted, self._of_fleet = [*levels, "+", "+", "+"][:3], of_fleet
        self._named_by_node = levels[1:2] == ["+"] and levels[2:] not in ([], ["+"])
        self.topics = [
            f"{prefix}{NAMESPACE}/{self._wanted[0]}/+/{self._wanted[1]}/#"
            for prefix in ("", _KEPT_BIRTHS)
        ]
        self._tags = {name: tag for tag, name in tags.items()}
        given = {tag.signal for tag in tags}
        self._signals = {key_of(name): name for name in signals if name not in given}
        self._nodes: dict[str, _Node] = {}
        self._devices: dict[str, _Device] = {}
        self._senders: dict[Tag, tuple[str, str]] = {}

    @property
    def state(self) -> dict[str, Any]:
        return {
            "nodes": {name: vars(own) for name, own in self._nodes.items()},
            "devices": {name: vars(own) for name, own in self._devices.items()},
        }

    def resume(self, state: dict[str, Any]) -> None:
        self._nodes = {name: _Node(**own) for name, own in state.get("nodes", {}).items()}
        self._devices = {name: _Device(**own) for name, own in state.get("devices", {}).items()}

    def take(self, message: Message, delivery: Delivery) -> None:
        _, group, kind, *rest = message.topic.removeprefix(_KEPT_BIRTHS).split("/")
        if not _KIND.fullmatch(kind) or len(rest) != 1 + kind.startswith("D"):
            return  # a command, or the state of a host
        payload, edge = decoded(message.payload), f"{group}/{rest[0]}"
        name, node = "/".join([group, *rest]), self._nodes.setdefault(edge, _Node())
        device = self._devices.setdefault(name, _Device())
        if kind.endswith("BIRTH"):
            self._learn(device, name, payload)
        if message.topic.startswith(_KEPT_BIRTHS):  # its values are those of long ago
            return
        session = next((m.value for m in payload.metrics if m.name == "bdSeq"), None)
        if kind == "NDEATH":  # its stamp is from when the node connected
            if node.birth is None or session in (None, node.birth):
                self._bury(edge, node.time, delivery)
            return
        time = payload.time or message.arrival
        if kind == "NBIRTH":
            node.birth, node.sequence = session if isinstance(session, int) else None, None
        if _skips(node.sequence, payload.sequence):
            self._doubt(edge, node.time, delivery, "has lost messages on the way")
        node.sequence = payload.sequence
        if kind == "DDEATH":
            self._bury(name, node.time, delivery)
        elif self._wanted[2] in ("+", "/".join(rest[1:])):
            self._report(device, name, payload, time, kind.endswith("BIRTH"), delivery)
            node.time = max([node.time, *device.stamps.values()])

    def _learn(self, device: _Device, name: str, birth: Payload) -> None:
        ours = [metric for metric in birth.metrics if self._signal(metric.name)]
        device.aliases = {alias: own.name for own in ours for alias in own.aliases}
        device.datatypes, device.born = {own.name: own.datatype for own in ours}, True
        if not ours and name.count("/") > 1 and self._wanted[2] == name.rpartition("/")[2]:
            names = listing(metric.name for metric in birth.metrics)
            warn(f"{name} has none of the model's signals among {names}. See --tags.")

    def _report(
        self,
        device: _Device,
        name: str,
        payload: Payload,
        time: float,
        birth: bool,
        delivery: Delivery,
    ) -> None:
        """At a birth each has the time of its last change, and they hold from the latest."""
        named = [(device.name_of(own), own) for own in payload.metrics]
        if not device.born and not all(title for title, _ in named):
            warn(
                f"{name} sends aliases, and its birth came before we did. They are left out until "
                "the next; ask the node for a rebirth."
            )
        ours = [(title, own, tag) for title, own in named if (tag := self._tag(name, title))]
        latest = max((own.time or time for _, own, _ in ours), default=time)
        latest = max([latest, *(own + 2 * _JUST_AFTER for own in device.stamps.values())])
        for title, metric, tag in sorted(ours, key=lambda own: own[1].time or time):
            when = latest if birth else metric.time or time
            if metric.historical and when <= device.stamps.get(title, 0.0):
                warn(f"{name}: stored values from before its latest are left out.")
                continue
            device.stamps[title] = when
            value = _number(metric, device.datatypes.get(title, 0), tag.signal, name)
            delivery.readings.append(Reading(tag.signal, when, value, tag.asset))

    def _bury(self, owner: str, since: float, delivery: Delivery) -> None:
        """The next birth may deal the aliases anew, and we may miss it."""
        self._doubt(owner, since, delivery, "has died")
        for name, device in self._devices.items():
            if f"{name}/".startswith(f"{owner}/"):
                device.aliases, device.born = {}, False

    def _doubt(self, owner: str, since: float, delivery: Delivery, reason: str) -> None:
        """Only changes are sent, so no value of the owner's, or of its devices', still holds."""
        lost = [
            Reading(tag.signal, since + _JUST_AFTER, np.nan, tag.asset)
            for name, device in self._devices.items()
            if f"{name}/".startswith(f"{owner}/")
            for title in device.stamps
            if (tag := self._tag(name, title))
        ]
        if lost:
            warn(f"{owner} {reason}. Each of its values is missing until it is sent again.")
        delivery.readings += lost

    def _signal(self, metric: str) -> Tag | None:
        """By --tags, by its whole name, or by that without its folders."""
        names = (self._signals.get(key_of(own)) for own in (metric, metric.rpartition("/")[2]))
        return self._tags.get(metric) or next((Tag(name) for name in names if name), None)

    def _tag(self, device: str, metric: str) -> Tag | None:
        if (tag := self._signal(metric)) is None:
            return None
        if self._of_fleet and not tag.asset:
            tag = tag._replace(
                asset=asset_name(device.split("/")[1 if self._named_by_node else -1])
            )
        if (first := self._senders.setdefault(tag, (device, metric))) != (device, metric):
            warn(
                f"'{tag.signal}' comes from {'/'.join(first)}, so {device}/{metric} is left out. "
                "Name the device in the address, or the metric in --tags."
            )
            return None
        return tag


def _skips(last: int | None, sequence: int | None) -> bool:
    return last is not None and sequence is not None and (sequence - last) % 256 > 1


def _number(metric: Metric, datatype: int, signal: str, source: str) -> float:
    value = metric.value
    whole = isinstance(value, int) and signed(value, metric.datatype or datatype)
    return as_number(whole or value, signal, source)
