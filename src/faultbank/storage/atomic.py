"""Outputs that appear whole or not at all."""

import contextlib
import ctypes
import json
import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from faultbank.core.errors import InputError, listing, warn
from faultbank.storage.scratch import found_beside, held, scratch_beside

MANIFEST = "manifest.json"
# Left by file browsers and by MLflow's download; losing them loses nothing.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "registered_model_meta"}


def check_replaceable(target: Path, kind: str) -> None:
    """Refuse a target unless it is new, empty, or holds only what faultbank put in a `kind`."""
    _refuse_url(target)
    recover(target)
    if not target.exists():
        parent = next(folder for folder in target.absolute().parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise InputError(f"{target} cannot be made: {parent} is not a writable folder.")
        return
    if target.is_dir() and not any(target.iterdir()):
        return
    try:
        manifest = json.loads((target / MANIFEST).read_bytes())
        ours = manifest["faultbank"] == kind
        known = {MANIFEST, *manifest["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(
            f"{target} exists and is not a faultbank {kind}, so it is left alone. "
            "Choose another --out, or remove it yourself."
        )
    foreign = [
        name
        for path in sorted(target.rglob("*"))
        if path.is_file()
        and path.name not in _LITTER
        and (name := path.relative_to(target).as_posix()) not in known
    ]
    if foreign:
        raise InputError(
            f"{target} holds files that faultbank did not write ({listing(foreign)}), so it is "
            "left alone. Move them away, or choose another --out."
        )


@contextlib.contextmanager
def replacing_folder(target: Path, kind: str) -> Iterator[Path]:
    """A scratch folder that takes the place of `target` if the block ends without an error."""
    check_replaceable(target, kind)
    scratch = scratch_beside(target)
    scratch.mkdir(parents=True)
    try:
        with held(scratch):
            yield scratch
            publish(scratch, target, kind)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def publish(finished: Path, target: Path, kind: str) -> None:
    """Move a finished folder to `target`, and delete the one that was there."""
    check_replaceable(target, kind)
    target = target.resolve()
    for path in finished.rglob("*"):
        if path.is_file():
            with path.open("r+b") as file:
                os.fsync(file.fileno())
    if not target.exists():
        finished.rename(target)
    elif _exchange(finished, target):
        shutil.rmtree(finished)
    else:
        _replace_in_two_steps(finished, target)


def recover(target: Path) -> None:
    """Put a folder back that was set aside by a command which was then killed."""
    if not os.path.exists(target):  # noqa: PTH110
        for previous in sorted(_set_aside(target.resolve()), key=os.path.getmtime)[-1:]:
            with contextlib.suppress(FileNotFoundError):  # another command was faster
                previous.rename(target.resolve())
                warn(f"{target} was about to be replaced when a command stopped. It is put back.")


def _replace_in_two_steps(finished: Path, target: Path) -> None:
    try:
        target.rename(scratch_beside(target).with_suffix(".previous"))
        finished.rename(target)
    finally:
        recover(target)
    for previous in _set_aside(target):  # under another name, so that no remnant is ever put back
        shutil.rmtree(previous.rename(scratch_beside(target)), ignore_errors=True)


def _set_aside(target: Path) -> list[Path]:
    return found_beside(target, suffix=".previous")


def _refuse_url(target: Path) -> None:
    if re.match(r"[A-Za-z][\w+.-]+:[/\\]", str(target)):
        raise InputError(f"{target} is a URL, and only a dataset can go to one. Give a local path.")


@contextlib.contextmanager
def replacing_file(target: Path) -> Iterator[IO[bytes]]:
    _refuse_url(target)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if target.exists() and not target.is_file():  # a pipe or a device cannot be replaced
        with target.open("wb") as device:
            yield device
        return
    scratch = scratch_beside(target)
    try:
        scratch.parent.mkdir(parents=True, exist_ok=True)
        file = scratch.open("wb")
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"{target} cannot be written: {error.strerror}.") from error
    try:
        with file, held(scratch):
            yield file
            file.flush()
            os.fsync(file.fileno())
        try:
            scratch.replace(target.resolve())
        except PermissionError as error:  # on Windows, while a spreadsheet has it open
            kept = scratch.rename(target.with_stem(f"{target.stem}-{uuid.uuid4().hex[:4]}"))
            raise InputError(
                f"{target} cannot be replaced. Is it open in another program? The result is {kept}."
            ) from error
    finally:
        scratch.unlink(missing_ok=True)


def write_file(target: Path, text: str) -> None:
    with replacing_file(target) as file:
        file.write(text.encode())


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step where the system can, so no kill falls between two renames."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE
    return bool(rename(here, os.fsencode(first), here, os.fsencode(second), exchange) == 0)
