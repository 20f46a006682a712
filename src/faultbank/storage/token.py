"""A state as text that a client can carry. It is numbers and JSON, and nothing in it can run."""

import base64
import hashlib
import json
from typing import Any, TypeVar

import numpy as np

from faultbank.errors import InputError
from faultbank.numerics import Array
from faultbank.storage.tree import from_tree, to_tree

State = TypeVar("State")
_DIGEST = 16


def to_token(state: object, owner: str) -> str:
    arrays: dict[str, Array] = {}
    tree = to_tree(state, arrays)
    body = json.dumps(_scalars(tree, arrays)).encode() + b"\n"
    body += b"".join(array.tobytes() for array in arrays.values())
    return base64.b64encode(_digest(owner.encode()) + _digest(body) + body).decode()


def from_token(token: str, fresh: State, owner: str) -> State:
    """The classes, shapes and types all come from `fresh`; the token only fills them in."""
    damaged = InputError(
        "The state is damaged. Send it back unchanged, or send null to start anew."
    )
    try:
        raw = base64.b64decode(token, validate=True)
    except ValueError as error:
        raise damaged from error
    signer, checksum, body = raw[:_DIGEST], raw[_DIGEST : 2 * _DIGEST], raw[2 * _DIGEST :]
    if checksum != _digest(body):
        raise damaged
    if signer != _digest(owner.encode()):
        raise InputError("The state is from another model or estimator. Send null to start anew.")
    arrays: dict[str, Array] = {}
    tree = to_tree(fresh, arrays)
    text, _, numbers = body.partition(b"\n")
    if len(numbers) != sum(array.nbytes for array in arrays.values()):
        raise damaged
    try:
        _fill(tree, iter(json.loads(text)), arrays)
    except (ValueError, TypeError, StopIteration) as error:
        raise damaged from error
    offset = 0
    for key, like in list(arrays.items()):
        arrays[key] = (
            np.frombuffer(numbers, like.dtype, like.size, offset).reshape(like.shape).copy()
        )
        offset += like.nbytes
    state: State = from_tree(type(fresh), tree, arrays)
    return state


def _slots(tree: Any, arrays: dict[str, Array]) -> list[tuple[Any, Any]]:
    """Container and key of each value in the tree that is neither an array nor a class name."""
    slots = []
    for key, item in tree.items() if isinstance(tree, dict) else enumerate(tree):
        if isinstance(item, dict | list):
            slots += _slots(item, arrays)
        elif key != "type" and item is not None and item not in arrays:
            slots.append((tree, key))
    return slots


def _scalars(tree: Any, arrays: dict[str, Array]) -> list[Any]:
    return [container[key] for container, key in _slots(tree, arrays)]


def _fill(tree: Any, values: Any, arrays: dict[str, Array]) -> None:
    for container, key in _slots(tree, arrays):
        container[key] = type(container[key])(next(values))


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:_DIGEST]
