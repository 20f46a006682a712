"""Dataclasses of arrays as JSON plus an npz archive, under the names that a schema gives them.

Reading is driven by the type annotations of the class that the caller asks for, so stored data
can never name code to run.
"""

import dataclasses
import io
import json
import types
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any, TypeVar

import numpy as np

from faultbank.core.numerics import Array
from faultbank.storage.schema import FORMAT, Schema, schema

Value = TypeVar("Value")


def pack(value: object, version: int = FORMAT) -> tuple[bytes, bytes]:
    """The JSON text and the npz archive that hold `value`."""
    arrays: dict[str, Any] = {}
    tree = to_tree(value, arrays, schema(version))
    archive = io.BytesIO()
    np.savez(archive, **arrays)
    return json.dumps(tree, indent=1).encode(), archive.getvalue()


def unpack(
    kind: type[Value],
    text: bytes,
    archive: bytes,
    version: int,
    stand_ins: Mapping[type, type] | None = None,
) -> Value:
    """`stand_ins` gives the class to build where an annotation names a protocol."""
    with np.load(io.BytesIO(archive), allow_pickle=False) as arrays:
        reader = _Reader(dict(arrays), schema(version), stand_ins or {})
    value: Value = reader.read(kind, json.loads(text))
    return value


def to_tree(value: object, arrays: dict[str, Array], names: Schema) -> Any:
    """Plain JSON values, with each array moved into `arrays` and replaced by its key."""
    if isinstance(value, np.ndarray):
        key = f"array{len(arrays)}"
        arrays[key] = value
        return key
    if _is_record(type(value)):
        record = names.record_of(value)
        parts = {stored: getattr(value, name) for stored, name in record.fields.items()}
        return {"type": record.tag, **to_tree(parts, arrays, names)}
    if isinstance(value, dict):
        return {key: to_tree(item, arrays, names) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_tree(item, arrays, names) for item in value]
    return value.item() if isinstance(value, np.generic) else value


@dataclasses.dataclass(frozen=True)
class _Reader:
    arrays: dict[str, Array]
    names: Schema
    stand_ins: Mapping[type, type]

    def read(self, kind: Any, tree: Any) -> Any:
        origin, parts = typing.get_origin(kind), typing.get_args(kind)
        if tree is None:
            return None
        if kind == Array:
            return self.arrays[tree]
        if origin in (types.UnionType, typing.Union):
            options = [part for part in parts if part is not types.NoneType]
            if len(options) > 1:
                holder = self.names.records[tree["type"]].holder
                options = [{part.__name__: part for part in options}[holder]]
            return self.read(options[0], tree)
        if origin in (list, tuple):
            return origin(self.read(parts[0], item) for item in tree)
        if origin is dict:
            return {key: self.read(parts[1], item) for key, item in tree.items()}
        kind = self.stand_ins.get(kind, kind)
        if _is_record(kind):
            hints, record = _hints(kind), self.names.records[tree["type"]]
            stored = {
                name: self.read(hints[name], tree[key]) for key, name in record.fields.items()
            }
            implied = {name: _built(hints[name], value) for name, value in record.implied.items()}
            return kind(**stored, **implied)
        return tree


def _is_record(kind: Any) -> bool:
    """A dataclass, or a named tuple: a compiled kernel takes its settings as one."""
    return isinstance(kind, type) and (dataclasses.is_dataclass(kind) or hasattr(kind, "_fields"))


def _built(kind: Any, value: Any) -> Any:
    """From a value in a schema. TOML has no null."""
    if value == "none":
        return None
    if isinstance(value, dict) and value:
        return kind(**{name: _built(None, own) for name, own in value.items()})
    return tuple(value) if isinstance(value, list) else value


@cache
def _hints(kind: type) -> dict[str, Any]:
    return typing.get_type_hints(kind)
