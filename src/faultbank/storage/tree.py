"""Dataclasses of arrays as JSON plus an npz archive.

Reading is driven by the type annotations of the class that the caller asks for, so stored data
can never name code to run.
"""

import dataclasses
import io
import json
import types
import typing
from functools import cache
from typing import Any, TypeVar

import numpy as np

from faultbank.numerics import Array

Value = TypeVar("Value")


def pack(value: object) -> tuple[bytes, bytes]:
    """The JSON text and the npz archive that hold `value`."""
    arrays: dict[str, Any] = {}
    tree = to_tree(value, arrays)
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return json.dumps(tree, indent=1).encode(), archive.getvalue()


def unpack(kind: type[Value], text: bytes, archive: bytes) -> Value:
    with np.load(io.BytesIO(archive), allow_pickle=False) as arrays:
        value: Value = from_tree(kind, json.loads(text), dict(arrays))
    return value


def to_tree(value: object, arrays: dict[str, Array]) -> Any:
    """Plain JSON values, with each array moved into `arrays` and replaced by its key."""
    if isinstance(value, np.ndarray):
        key = f"array{len(arrays)}"
        arrays[key] = value
        return key
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        fields = {name: to_tree(getattr(value, name), arrays) for name in names}
        return {"type": type(value).__name__, **fields}
    if isinstance(value, dict):
        return {key: to_tree(item, arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_tree(item, arrays) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def from_tree(kind: Any, tree: Any, arrays: dict[str, Array]) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if tree is None:
        return None
    if kind == Array:
        return arrays[tree]
    if origin in (types.UnionType, typing.Union):
        options = [part for part in parts if part is not types.NoneType]
        if len(options) > 1:
            options = [{part.__name__: part for part in options}[tree["type"]]]
        return from_tree(options[0], tree, arrays)
    if origin in (list, tuple):
        return origin(from_tree(parts[0], item, arrays) for item in tree)
    if origin is dict:
        return {key: from_tree(parts[1], item, arrays) for key, item in tree.items()}
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = _hints(kind)
        names = [name for name in tree if name != "type"]
        return kind(**{name: from_tree(hints[name], tree[name], arrays) for name in names})
    return tree


@cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)
