"""A lock on a file that ends with the process, however that ends."""

from contextlib import AbstractContextManager
from pathlib import Path

from faultbank.core.errors import InputError


def locked(path: Path, refusal: str) -> AbstractContextManager[object]:
    """The lock is a hidden file beside `path`. If another holds it, `refusal` is the error."""
    from filelock import FileLock, Timeout

    try:
        return FileLock(path.with_name(f".{path.name}.lock")).acquire(timeout=1)
    except Timeout:
        raise InputError(refusal) from None
