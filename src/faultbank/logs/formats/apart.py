"""Running a library's parser in a process of its own, where a damaged file can crash only that."""

import contextlib
import importlib
import os
import pickle
import re
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from faultbank.core.errors import InputError

Result = TypeVar("Result")

_SECONDS = 120  # for all of an upload
_WORKING_ROOM = 8  # times what a file may unpack to, for the parser's own copies
_LIBRARIES = 1 << 30  # bytes
_TOO_LARGE = 75  # the exit code
_OUT_OF_ROOM = re.compile(rb"memory allocation|Cell limit exceeded")  # as calamine words it


@dataclass
class Allowance:
    """What is left of the bytes that an upload may unpack to, and of its time."""

    most: int
    used: int = 0
    deadline: float = field(default_factory=lambda: time.monotonic() + _SECONDS)

    def exceeded(self, source: str) -> InputError:
        return InputError(f"{source} unpacks to more than {self.most:,} bytes, the limit.")


def apart(
    parse: Callable[..., Result], source: str, allowance: Allowance | None, *arguments: Any
) -> Result:
    """`parse(*arguments)`. Its module should import little, since that is done anew."""
    left = allowance and allowance.most - allowance.used
    environment = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    environment |= {"OMP_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    try:
        ended = subprocess.run(
            [sys.executable, "-P", "-m", __name__],
            input=pickle.dumps((parse.__module__, parse.__name__, left, arguments)),
            capture_output=True,
            env=os.environ | environment,
            timeout=max(allowance.deadline - time.monotonic(), 0) if allowance else None,
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"{source} takes over {_SECONDS} s to read, the limit.") from None
    if allowance and (ended.returncode == _TOO_LARGE or _OUT_OF_ROOM.search(ended.stderr)):
        raise allowance.exceeded(source)
    if ended.returncode:
        said = ended.stderr.decode(errors="replace").strip().splitlines()
        cause = (
            "it needs too much memory" if ended.returncode == _TOO_LARGE else "its reader crashed"
        )
        raise InputError(
            f"{source} is damaged or cut short ({said[-1][:200] if said else cause}). "
            "Export it again."
        )
    if allowance:
        allowance.used += len(ended.stdout)
    result: Result = pickle.loads(ended.stdout)
    return result


def _serve() -> int:
    module, name, most, arguments = pickle.load(sys.stdin.buffer)
    parse = getattr(importlib.import_module(module), name)
    with contextlib.suppress(ImportError, ValueError, OSError):  # not every system has such limits
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if most is not None:
            resource.setrlimit(resource.RLIMIT_DATA, (_LIBRARIES + _WORKING_ROOM * most,) * 2)
    try:
        result = pickle.dumps(parse(*arguments))
    except MemoryError:
        return _TOO_LARGE
    if most is not None and len(result) > most:
        return _TOO_LARGE
    sys.stdout.buffer.write(result)
    return 0


if __name__ == "__main__":
    code = _serve()
    sys.stdout.flush()
    os._exit(code)  # a library's threads can abort Python's shutdown, which would pass for a crash
