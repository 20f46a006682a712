"""Scratch files and folders. One that nobody holds is left from a killed command, and removed."""

import contextlib
import glob
import os
import shutil
import sys
import time
import uuid
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PATTERN = f".*.{'[0-9a-f]' * 8}.partial"
_LONGEST_NAME = 100  # characters of the target's name, since a file system limits a name's length
_JUST_MADE = 1.0  # seconds within which its maker takes hold of it


def scratch_beside(target: Path) -> Path:
    target = target.resolve()
    _remove_abandoned(target.parent)
    return tagged_beside(target, uuid.uuid4().hex[:8])


def tagged_beside(target: Path, tag: str) -> Path:
    return target.with_name(f".{target.name[:_LONGEST_NAME]}.{tag}.partial")


def found_beside(target: Path, tag_length: int = 8, suffix: str = ".partial") -> list[Path]:
    name = glob.escape(target.name[:_LONGEST_NAME])
    return list(target.parent.glob(f".{name}.{'?' * tag_length}{suffix}"))


@contextlib.contextmanager
def held(path: Path) -> Iterator[bool]:
    """Whether the lock on it is ours. The system lets go of that when the process dies."""
    with contextlib.ExitStack() as opened:
        ours = False
        if sys.platform != "win32":
            import fcntl

            with contextlib.suppress(OSError):  # also on a file system without locks
                descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
                opened.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                ours = True
        yield ours


def remove_unless_held(path: Path) -> None:
    with contextlib.suppress(OSError), held(path) as ours:
        if time.time() - path.stat().st_mtime < _JUST_MADE:
            return
        if ours and path.is_dir():
            shutil.rmtree(path)
        elif ours or sys.platform == "win32":  # there, a file that is open cannot be removed
            path.unlink()


@cache  # a watcher saves its state many times a second
def _remove_abandoned(folder: Path) -> None:
    for path in folder.glob(_PATTERN):
        remove_unless_held(path)
