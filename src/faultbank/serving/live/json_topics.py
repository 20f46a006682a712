"""MQTT messages as JSON: an object for each row on a topic, or each tag on a topic of its own."""

import collections
import hashlib
import itertools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.logs.cells import Cells
from faultbank.logs.names import TIME, VALUE, is_only
from faultbank.logs.numbers import without_sentinels
from faultbank.logs.options import NONE, ReadOptions
from faultbank.logs.tidy.assets import asset_name
from faultbank.logs.tidy.clock import Clock
from faultbank.logs.tidy.quality import RATINGS, Ratings, is_stale_or_forced, spelt
from faultbank.serving.live.broker import WINDOW, Message, is_topic
from faultbank.serving.live.mqtt import AT_ONCE
from faultbank.serving.live.source import Delivery, Reading, Row, Tag
from faultbank.serving.messages import table_of_records

_BACKLOG, _BURST = 3, 0.005  # values of one tag, each within so many seconds of the last
_MOST_LEVELS = 24  # of one tag's quality


class JsonTopics:
    vouches = False

    def __init__(
        self,
        topic: str,
        signals: Sequence[str],
        tags: Mapping[Tag, str],
        options: ReadOptions,
        asset: str | None = None,
    ) -> None:
        """`asset` is a fleet's column. A level + in a topic then stands for the asset's name."""
        self._topic, self._asset, self._options = topic, asset, options
        given = [topic, *tags.values()] if topic or not tags else [*tags.values()]
        if bad := [own for own in given if not self._is_topic(own)]:
            allowed = "with at most one level + and no #" if asset else "without + and #"
            raise InputError(f"'{bad[0]}' is no topic. Give mqtt://HOST:PORT/TOPIC, {allowed}.")
        below = {Tag(name): f"{topic}/{name}" for name in signals if topic}
        self._tags = {own: tag for tag, own in (below | dict(tags)).items() if self._is_topic(own)}
        self.topics = [*filter(None, [topic]), *self._tags]
        self._levels = {own.split("/").index("+") for own in self.topics if "+" in own}
        self._seen: collections.OrderedDict[str, None] = collections.OrderedDict()
        self._qualities: dict[str, collections.Counter[str]] = {}  # each topic's, so far
        self._shown: set[str] = set()  # those of all topics
        self._accepted: dict[str, str] = {}  # the level that was taken as good, in doubt
        self._bursts: dict[str, tuple[float, int]] = {}  # of values without a time
        self._seconds = lru_cache(maxsize=64, typed=True)(
            self._read_time
        )  # tags share their stamps

    @property
    def state(self) -> dict[str, Any]:
        """A broker repeats at most the last deliveries to a watcher that starts again."""
        seen = [*itertools.islice(reversed(self._seen), 2 * AT_ONCE)][::-1]
        return {"seen": seen, "qualities": self._qualities, "accepted": self._accepted}

    def resume(self, state: dict[str, Any]) -> None:
        self._seen.update(dict.fromkeys(state.get("seen", ())))
        self._shown |= {"192"} if state.get("opc") else set()  # all that an older state kept
        self._accepted = state.get("accepted", {})
        for topic, counts in state.get("qualities", {}).items():
            self._qualities[topic] = collections.Counter(counts)
            self._shown |= set(counts)

    def take(self, message: Message, delivery: Delivery) -> None:
        topic, asset = self._matched(message.topic)
        content, tag = _decoded(message.payload), self._tags.get(topic)
        rows = content if isinstance(content, list) and tag is None else [content]
        objects = [row for row in rows if isinstance(row, dict)]
        if tag is None and len(objects) < len(rows):
            raise InputError("A row must be a JSON object.")
        stamped = any(is_only(key, TIME) for row in objects[:1] for key in row)
        if self._is_repeated(message, stamped) or (message.retained and not (tag or stamped)):
            return
        if tag is None:
            named = {self._asset: asset} if self._asset and asset else {}
            delivery.rows += [Row(row | named, message.arrival) for row in rows]
        else:
            time, value = self._reading(content, message)
            delivery.readings.append(Reading(tag.signal, time, value, tag.asset or asset))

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
        found = (own for own in patterns if own in self._tags or own == self._topic)
        pattern = topic if topic in self._tags else next(found, topic)
        return pattern, asset_name(levels[patterns[pattern]]) if pattern in patterns else ""

    def _is_repeated(self, message: Message, stamped: bool) -> bool:
        """Without a time in it, equal content may well be a new sample."""
        named = f"{message.topic} {0 if stamped else message.number} ".encode() + message.payload
        key = hashlib.sha256(named).hexdigest()[:16]
        repeated = key in self._seen and (stamped or message.again)
        self._seen[key] = None
        self._seen.move_to_end(key)
        if len(self._seen) > WINDOW:
            self._seen.popitem(last=False)
        return repeated

    def _reading(self, content: Any, message: Message) -> tuple[float, float]:
        """Of a bare value, or an object with `value` and perhaps `time` and `quality`."""
        cells = content if isinstance(content, dict) else {"value": content}
        value, stamp, quality = (
            next((key for key in cells if is_only(key, kind)), None)
            for kind in (VALUE, TIME, RATINGS)
        )
        if value is None:
            raise InputError("It has no key 'value'.")
        if stamp is None:
            time = self._on_arrival(message)
        else:
            cell = cells[stamp]
            time = self._seconds(stamp, cell if isinstance(cell, int | float) else str(cell))
        if quality is not None and self._is_bad(message.topic, quality, cells[quality]):
            return time, np.nan
        if isinstance(number := cells[value], float):
            return time, float(without_sentinels(np.array([number]), self._options.missing)[0])
        return time, float(self._cell(value, number).numbers(value.strip())[0])

    def _read_time(self, key: str, stamp: object) -> float:
        return float(Clock(exact=True).read(self._cell(key, stamp), key.strip())[0][0])

    def _cell(self, key: str, cell: object) -> Cells:
        return replace(table_of_records([{key: cell}], self._options), source="the message")

    def _on_arrival(self, message: Message) -> float:
        last, count = self._bursts.get(message.topic, (0.0, 0))
        count = 1 + count * (message.arrival - last < _BURST)
        self._bursts[message.topic] = message.arrival, count
        if count == _BACKLOG:
            warn(
                "Values without a time came at once, as after a pause, and count as of now. To "
                "keep each one's own verdict, send its time with it."
            )
        return message.arrival

    def _is_bad(self, topic: str, key: str, quality: object) -> bool:
        """By a tag's qualities so far, or else all tags'. In doubt the commonest is good."""
        good, level = self._options.good, spelt(quality)
        if quality is None or not level or self._options.quality == NONE:
            return False
        if isinstance(quality, bool):  # true is also written as 1
            return {level, str(int(quality))}.isdisjoint(map(spelt, good)) if good else not quality
        own = self._qualities.setdefault(topic, collections.Counter())
        if level in own or len(own) < _MOST_LEVELS:
            own[level] += 1
        self._shown |= {level} if len(self._shown) < _MOST_LEVELS else set()
        [(usual, _)] = own.most_common(1)
        if not good and is_stale_or_forced(level):
            return True
        if not good and level == usual == self._accepted.get(topic):
            return False  # a stray code does not overturn what a tag has always sent
        for levels in (own, self._shown):  # what one tag's scheme teaches is not another's
            alike = [other for other in levels if other[-1].isdigit() == level[-1].isdigit()]
            if (verdicts := Ratings().of_levels(key, [level, *alike], good)) is not None:
                return verdicts[0]
        self._accepted[topic] = usual
        warn(f"Of the qualities {listing(sorted(own))}, {usual} is taken as good. See --good.")
        return level != usual


def _decoded(payload: bytes) -> Any:
    """JSON, or else a word such as ON."""
    text = payload.decode("utf-8-sig", "replace")
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text
