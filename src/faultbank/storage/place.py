"""A folder on any file system that fsspec knows, so that a cluster can write to object storage."""

import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from faultbank.errors import InputError
from faultbank.storage import atomic


@dataclass(frozen=True)
class Place:
    url: str

    @classmethod
    def of(cls, location: str | Path) -> "Place":
        """A local path is made absolute, because workers have folders of their own."""
        text = str(location).removeprefix("file://")
        return cls(text.rstrip("/") if "://" in text else str(Path(text).resolve()))

    def __str__(self) -> str:
        return self.url

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def read(self, name: str) -> bytes:
        system, root = self._open()
        return bytes(system.cat_file(f"{root}/{name}"))

    def has(self, name: str) -> bool:
        system, root = self._open()
        return bool(system.exists(f"{root}/{name}"))

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        system, root = self._open()
        if not self.is_local:  # an object store publishes a file only once it is complete
            system.pipe_file(f"{root}/{name}", content)
            return
        target, scratch = Path(root, name), Path(root, f".{uuid.uuid4().hex}.partial")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.write_bytes(content)
        scratch.replace(target)

    def unfinished(self, tag: str) -> "Place":
        """Where the work for this folder is kept until it is done."""
        parent, _, name = self.url.replace("\\", "/").rpartition("/")
        return Place(f"{parent}/.{name[:100]}.{tag}.partial")

    def check_replaceable(self, kind: str) -> None:
        if self.is_local:
            atomic.check_replaceable(Path(self.url), kind)
        elif self.has(""):
            raise InputError(
                f"{self.url} exists, and a remote folder cannot be replaced safely. "
                "Choose another --out, or remove it."
            )

    def publish(self, target: "Place", kind: str) -> None:
        if self.is_local:
            for leftover in Path(self.url).glob(".*.partial"):
                leftover.unlink()
            atomic.publish(Path(self.url), Path(target.url), kind)
            return
        (system, root), (_, destination) = self._open(), target._open()
        # The manifest goes last: without it the folder is not taken for a finished one.
        for path in sorted(system.find(root), key=lambda path: path.endswith(atomic.MANIFEST)):
            system.copy(path, destination + path[len(root) :])
        system.rm(root, recursive=True)

    def _open(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), self.url
        try:
            system, root = fsspec.core.url_to_fs(self.url)
        except (ImportError, ValueError) as error:
            raise InputError(f"{self.url} cannot be opened: {error}") from error
        return system, root
