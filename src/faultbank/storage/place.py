"""A folder on a disk or in an object store, so that the workers of a cluster can all reach it."""

import contextlib
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import fsspec

from faultbank.core import passwords
from faultbank.core.errors import InputError
from faultbank.storage import atomic
from faultbank.storage.scratch import found_beside, held, remove_unless_held, tagged_beside

# On these a file shows while it is being written, or cannot be written at all.
_NO_OBJECT_STORES = "ftp", "sftp", "ssh", "http", "https", "smb"


@dataclass(frozen=True)
class Place:
    url: str

    @classmethod
    def of(cls, location: str | Path) -> "Place":
        """A local path is made absolute, because workers have folders of their own."""
        passwords.remember(text := str(location))
        if text.startswith(("file://", "local://")):
            text = fsspec.core.strip_protocol(text)
        return cls(text.rstrip("/") if "://" in text else str(Path(text).resolve()))

    def __str__(self) -> str:
        return passwords.redacted(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    def read(self, name: str) -> bytes:
        with self._opened() as (system, root):
            return bytes(system.cat_file(f"{root}/{name}"))

    def has(self, name: str) -> bool:
        with self._opened() as (system, root):
            return bool(system.exists(f"{root}/{name}"))

    def write(self, name: str, content: bytes) -> None:
        """The file appears whole or not at all."""
        if not self.is_local:  # an object store publishes a file only once it is complete
            with self._opened(writing=True) as (system, root):
                system.pipe_file(f"{root}/{name}", content)
            return
        target, scratch = Path(self.url, name), Path(self.url, f".{uuid.uuid4().hex}.partial")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.write_bytes(content)
        scratch.replace(target)

    @contextlib.contextmanager
    def unfinished(self, tag: str) -> Iterator["Place"]:
        """Where the work for this folder is kept until it is done. Work under other tags goes."""
        if not self.is_local:  # inside, since a bucket has nothing beside it
            yield Place(f"{self.url}/.{tag}.partial")
            return
        target = Path(self.url)
        work = tagged_beside(target, tag)
        for other in set(found_beside(target, len(tag))) - {work}:
            remove_unless_held(other)
        work.mkdir(parents=True, exist_ok=True)
        with held(work):
            yield Place(str(work))

    def check_replaceable(self, kind: str) -> None:
        if self.is_local:
            atomic.check_replaceable(Path(self.url), kind)
            return
        if self.url.partition("://")[0] in _NO_OBJECT_STORES:
            raise InputError(
                f"{self} is not in an object store, and a {kind} cannot be written there safely. "
                "Give a folder or s3://BUCKET/PATH."
            )
        with self._opened(writing=True) as (system, root):
            taken = any(".partial/" not in path[len(root) :] for path in system.find(root))
        if taken:
            raise InputError(
                f"{self} exists, and a remote folder cannot be replaced safely. "
                "Choose another --out, or remove it."
            )

    def publish(self, target: "Place", kind: str) -> None:
        if self.is_local:
            for leftover in Path(self.url).glob(".*.partial"):
                leftover.unlink()
            atomic.publish(Path(self.url), Path(target.url), kind)
            return
        with self._opened(writing=True) as (system, root):
            destination, paths = root.rpartition("/")[0], system.find(root)
            # The manifest goes last: without it the folder is not taken for a finished one.
            for path in sorted(paths, key=lambda path: path.endswith(atomic.MANIFEST)):
                system.cp_file(path, destination + path[len(root) :])
            system.rm(root, recursive=True)

    @contextlib.contextmanager
    def _opened(self, writing: bool = False) -> Iterator[tuple[Any, str]]:
        if self.is_local:
            yield fsspec.filesystem("file"), self.url
            return
        try:
            system, root = fsspec.core.url_to_fs(self.url)
            system.invalidate_cache()  # other workers write there too
            yield system, root.rstrip("/")
        except Exception as error:  # each store's library raises kinds of its own
            if isinstance(error, FileNotFoundError) and not writing:
                raise
            cure = " Install faultbank with its extra [s3]." if "s3fs" in str(error) else ""
            raise InputError(f"{self} cannot be used: {error}.{cure}") from None
