"""A state as text that a client can carry. It is numbers and JSON, and nothing in it can run."""

import base64
import dataclasses
import hashlib
import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from faultbank.core.errors import InputError
from faultbank.storage.schema import FORMAT, Schema, schema

State = TypeVar("State")
DAMAGED = "The state is damaged. Send it back unchanged, or send null to start anew."
_DIGEST = 16  # bytes


def to_token(state: object, owner: str, version: int) -> str:
    """`version` is the model's. From 2 on it runs on today's code, and so has today's state."""
    written = FORMAT if version > 1 else version
    scalars, arrays = list[Any](), list[bytes]()

    def keep(leaf: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            arrays.append(leaf.tobytes())
        else:
            scalars.append(leaf)
        return leaf

    _mapped(state, keep, schema(written))
    body = b"".join([json.dumps(scalars).encode(), b"\n", *arrays])
    return base64.b64encode(_signature(owner, version, written) + _digest(body) + body).decode()


def from_token(token: str, fresh: State, owner: str, version: int) -> State:
    """The classes, shapes and types all come from `fresh`; the token only fills them in."""
    damaged = InputError(DAMAGED)
    try:
        raw = base64.b64decode(token, validate=True)
    except ValueError as error:
        raise damaged from error
    signer, checksum, body = raw[:_DIGEST], raw[_DIGEST : 2 * _DIGEST], raw[2 * _DIGEST :]
    if checksum != _digest(body):
        raise damaged
    written = {_signature(owner, version, own): own for own in range(version, FORMAT + 1)}
    if signer not in written:
        raise InputError("The state is from another model or estimator. Send null to start anew.")
    text, _, numbers = body.partition(b"\n")
    offset = 0

    def fill(like: Any) -> Any:
        nonlocal offset
        if not isinstance(like, np.ndarray):
            return type(like)(next(scalars))
        start, offset = offset, offset + like.nbytes
        return np.frombuffer(numbers, like.dtype, like.size, start).reshape(like.shape).copy()

    try:
        scalars = iter(json.loads(text))
        state: State = _mapped(fresh, fill, schema(written[signer]))
    except (ValueError, TypeError, StopIteration, RecursionError, OverflowError) as error:
        raise damaged from error
    if offset != len(numbers):
        raise damaged
    return state


def _mapped(value: Any, change: Callable[[Any], Any], names: Schema) -> Any:
    """A copy with each array and scalar changed, in the order that the schema gives."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = dict[str, Any]()
        for path in names.record_of(value).fields.values():
            name, _, inner = path.partition(".")  # a field may since have moved into another
            if inner:
                moved = _mapped(getattr(parts[name], inner), change, names)
                parts[name] = dataclasses.replace(parts[name], **{inner: moved})
            else:
                parts[name] = _mapped(getattr(value, name), change, names)
        return dataclasses.replace(value, **parts)
    if isinstance(value, dict):
        return {key: _mapped(item, change, names) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_mapped(item, change, names) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if value is None:
        return None
    return change(value.item() if isinstance(value, np.generic) else value)


def _signature(owner: str, version: int, written: int) -> bytes:
    return _digest((owner if written == version else f"{owner}/{written}").encode())


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:_DIGEST]
