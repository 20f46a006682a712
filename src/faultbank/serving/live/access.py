"""Where a live source is, and the credentials for it, which only the environment gives."""

import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from faultbank.core import passwords
from faultbank.core.errors import InputError, listing, suggestion
from faultbank.logs.cells import key_of
from faultbank.logs.tidy.assets import asset_name
from faultbank.serving.live.source import Tag

_PORTS = {"mqtt": 1883, "mqtts": 8883, "opc.tcp": 4840}


class Address(NamedTuple):
    scheme: str
    host: str
    port: int
    path: str

    @classmethod
    def of(cls, url: str, variables: str) -> "Address":
        """`variables` is the prefix of those that hold the credentials."""
        passwords.remember(url)
        scheme, _, rest = url.partition("://")
        place, _, path = rest.partition("/")
        if (scheme := scheme.lower()) not in _PORTS:
            raise InputError(f"{url} is no address. Give one that begins with {listing(_PORTS)}.")
        if "@" in place or (
            "@" in path and not place.rpartition(":")[2].isdigit() and ":" in place
        ):
            raise InputError(
                f"An address must hold no credentials, as others can read a command line. Set "
                f"{variables}_USER and {variables}_PASSWORD."
            )
        try:
            parts = urlsplit(f"//{place}")
            host, port = parts.hostname, parts.port or _PORTS[scheme]
        except ValueError as error:
            raise InputError(f"{url} is no address: {error}.") from error
        if not host:
            raise InputError(f"{url} names no host.")
        return cls(scheme, host, port, unquote(path))

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.scheme}://{host}:{self.port}/{self.path}".removesuffix("/")


@dataclass(frozen=True)
class Credentials:
    prefix: str  # of the environment's variables

    def text(self, name: str) -> str | None:
        return os.environ.get(f"{self.prefix}_{name}") or None

    def secret(self, name: str) -> str | None:
        """From the variable, or from the file that NAME_FILE names."""
        file, value = self.file(f"{name}_FILE"), self.text(name)
        if file is not None:
            value = Path(file).read_text(errors="replace").rstrip("\r\n")
        if value:
            passwords.hide(value)
        return value

    def file(self, name: str) -> str | None:
        path = self.text(name)
        # The value is not shown: it may be a key that was pasted in place of its file's name.
        if path is not None and not (os.path.isfile(path) and os.access(path, os.R_OK)):  # noqa: PTH113
            raise InputError(f"{self.prefix}_{name} names no file that can be read.")
        return path


def read_tags(path: Path, signals: Sequence[str], of_fleet: bool) -> dict[Tag, str]:
    """A TOML table from signal names to node ids or topics, at the top or under [tags].

    A fleet's file may have such a table for each asset, under its name.
    """
    try:
        table = tomllib.loads(path.read_text("utf-8-sig"))
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} cannot be read as TOML in UTF-8: {error}.") from error
    if list(table) == ["tags"] and isinstance(table["tags"], dict):
        table = table["tags"]
    spelt, tags = {key_of(name): name for name in signals}, dict[Tag, str]()
    by_asset = (
        table if of_fleet and all(isinstance(own, dict) for own in table.values()) else {"": table}
    )
    for asset, name, place in (
        (asset, *pair) for asset, own in by_asset.items() for pair in own.items()
    ):
        if not isinstance(place, str) or not place:
            raise InputError(
                f"{path}: '{name}' must be a node id or a topic in quotes. A name with a dot or "
                'a space needs them too, as in "tank.level" = "ns=2;s=Level".'
            )
        if key_of(name) not in spelt:
            raise InputError(
                f"{path}: the model has no signal '{name}'.{suggestion(name, signals)} "
                f"It has: {listing(signals, 30)}."
            )
        if place in tags.values():
            raise InputError(f"{path}: two signals come from {place}. Give each its own.")
        tags[Tag(spelt[key_of(name)], asset_name(asset))] = place
    return tags
