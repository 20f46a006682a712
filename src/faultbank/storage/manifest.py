"""The manifest of a stored folder: its kind, its format version and a checksum for each file."""

import hashlib
import json
from collections.abc import Callable
from importlib import metadata
from typing import Any

from faultbank.core.errors import InputError
from faultbank.storage.atomic import MANIFEST
from faultbank.storage.schema import FORMAT

_RECORDED_PACKAGES = ("faultbank", "numpy", "scipy", "numba", "pandas", "pyarrow")

Reader = Callable[[str], bytes]


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def manifest_bytes(
    kind: str, files: dict[str, str], version: int = FORMAT, **details: Any
) -> bytes:
    """A manifest for `files`, which maps each name to its digest."""
    versions = {name: metadata.version(name) for name in _RECORDED_PACKAGES}
    manifest = {"faultbank": kind, "format": version, "versions": versions}
    manifest |= details | {"files": files}
    return json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1).encode()


def read_manifest(read: Reader, place: object, kind: str) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(read(MANIFEST))
        found, version = manifest["faultbank"], int(manifest["format"])
    except (FileNotFoundError, NotADirectoryError) as error:
        raise InputError(
            f"{place} is not a faultbank {kind}: there is no {MANIFEST} at that place. "
            "Give the folder that --out named."
        ) from error
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise _damaged(place, kind, f"{MANIFEST} cannot be read") from error
    if found != kind:
        raise InputError(f"{place} is a faultbank {found}, and a {kind} is needed here.")
    if version > FORMAT:
        raise InputError(
            f"{place} is a {kind} of format {version}, newer than format {FORMAT} that this "
            "faultbank reads. Upgrade faultbank."
        )
    if manifest.pop("checksum", None) != _checksum(manifest):
        raise _damaged(place, kind, f"{MANIFEST} has been changed")
    return manifest


def read_checked(read: Reader, place: object, manifest: dict[str, Any], name: str) -> bytes:
    try:
        content = read(name)
    except OSError as error:
        raise _damaged(place, manifest["faultbank"], f"{name} is missing") from error
    if digest(content) != (expected := manifest["files"].get(name)):
        if digest(content.replace(b"\r\n", b"\n")) == expected:
            raise InputError(
                f"In {place}, the line endings of {name} have been changed to CRLF, as git's "
                "core.autocrlf does. Mark the folder with `-text` in .gitattributes, and check it "
                "out again."
            )
        raise _damaged(place, manifest["faultbank"], f"{name} is truncated or has been changed")
    return content


def _checksum(manifest: dict[str, Any]) -> str:
    return digest(json.dumps(manifest, sort_keys=True).encode())


def _damaged(place: object, kind: str, cause: str) -> InputError:
    return InputError(f"The {kind} {place} is damaged: {cause}. Restore a copy, or make it again.")
