"""A watcher's place, in a file."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path

from faultbank.core.errors import InputError
from faultbank.storage.atomic import write_file
from faultbank.storage.lock import locked


class StateFile:
    def __init__(self, path: Path, source: str) -> None:
        self.name, self._path, self._source = str(path), path, source

    @contextlib.contextmanager
    def held(self) -> Iterator[str]:
        """What was saved last. The file is ours until the block ends."""
        path = self._path
        path.absolute().parent.mkdir(parents=True, exist_ok=True)
        with locked(path, f"Another watcher uses {path}. Give each its own --state."):
            yield self._read() if path.exists() and path.stat().st_size else ""

    def add(self, *_: object) -> None:
        """It keeps no alarms."""

    def listen(self, heard: bool, silent: bool) -> bool:
        return False

    def save(self, state: str) -> None:
        write_file(self._path, state)

    def _read(self) -> str:
        try:
            state = json.loads(text := self._path.read_text("utf-8"))
            kind, _, known = state["faultbank"], int(state["format"]), state["source"]
        except (OSError, ValueError, KeyError, TypeError):
            kind = None
        if kind != "watch":
            raise InputError(
                f"{self.name} is no watcher's state, and is left alone. Choose another --state."
            )
        if known != self._source:
            raise InputError(
                f"{self.name} is the state of a watcher on {known}. Choose another --state."
            )
        return text
