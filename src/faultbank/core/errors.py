"""How faultbank tells a user that something is wrong with what they gave it."""

import contextlib
import difflib
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from faultbank.core.passwords import redacted


class InputError(ValueError):
    """A file, setting or argument is at fault. The message names the place and the cure."""

    def __init__(self, message: str) -> None:
        super().__init__(redacted(message))


class DataWarning(UserWarning):
    """The work goes on, but the user should know something about their data."""


_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_given: ContextVar[dict[str, None] | None] = ContextVar("given", default=None)
_MOST_NOTED = 30


def warn(message: str) -> None:
    message = redacted(message)
    if (messages := _collected.get()) is None:
        warnings.warn(message, DataWarning, stacklevel=3)
        if (given := _given.get()) is not None and len(given) < _MOST_NOTED:
            given[message] = None
    elif message not in messages:
        messages.append(message)


@contextlib.contextmanager
def warnings_noted() -> Iterator[None]:
    """They are raised as ever, and `noted_warnings` has them too, for a model's report."""
    previous = _given.set({})
    try:
        yield
    finally:
        _given.reset(previous)


def noted_warnings() -> list[str]:
    """A model may go to anyone, so its files keep their names but not their folders."""
    return [re.sub(r"(?<![^\s(])(?:[A-Z]:)?[/\\]\S+[/\\]", "", own) for own in _given.get() or ()]


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather this thread's warnings instead of raising them; `warnings` cannot do so per thread."""
    messages: list[str] = []
    previous = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(previous)


@contextlib.contextmanager
def alike_warnings_merged(sources: Sequence[str]) -> Iterator[None]:
    """Of the warnings that open with one of the `sources` and go on alike, one is given."""
    known, kinds = set(sources), dict[str, list[str]]()
    try:
        with collected_warnings() as messages:
            yield
    finally:
        for message in messages:
            ends = (found.start() for found in re.finditer("[:, ]", message))
            end = max((at for at in ends if message[:at] in known), default=0)
            opening = re.split("[:.] ", message[end + 1 :])[0]
            kind = re.sub(r"\b\d[\d,.]*", "", opening) if end else message  # without its numbers
            kinds.setdefault(kind, []).append(message)
        for first, *others in kinds.values():
            warn(first + f" Likewise for {len(others):,} more." * bool(others))


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    # A path says most at its end.
    shown = [n if len(n) <= 80 else f"{n[:30]}...{n[-47:]}" for n in map(str, names)]
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def tally_of(names: Iterable[str], marked: Any) -> str:
    """How many cells of a mask (time, positions, signals) each signal has."""
    counts = zip(names, marked.sum(axis=(0, 1)), strict=True)
    return listing(f"{name} ({count})" for name, count in counts if count)


def suggestion(name: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
