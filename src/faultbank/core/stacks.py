"""The states of several assets, stacked so that one call advances them all.

Each array of a state is joined along its first axis. A stage that is given such a stack of n takes
its rows in turns: row k belongs to asset k mod n.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from faultbank.core.numerics import Array

Tree = TypeVar("Tree")  # arrays, within dataclasses, tuples and dicts


def each_array(change: Callable[..., Any], first: Tree, *others: Tree) -> Tree:
    """A tree like the `first`, of what `change` makes of the arrays at each place in them all."""
    made: Any = first
    trees: tuple[Any, ...] = first, *others
    if isinstance(first, np.ndarray):
        made = change(*trees)
    elif isinstance(first, dict):
        made = {key: each_array(change, *(own[key] for own in trees)) for key in first}
    elif isinstance(first, tuple):
        parts = [each_array(change, *own) for own in zip(*trees, strict=True)]
        made = getattr(first, "_make", tuple)(parts)
    elif dataclasses.is_dataclass(first):
        made = type(trees[0])(**each_array(change, *map(vars, trees)))
    result: Tree = made
    return result


def stacked(parts: Sequence[Tree]) -> Tree:
    return each_array(lambda *arrays: np.concatenate(arrays), *parts)


def repeated(state: Tree, count: int) -> Tree:
    return each_array(lambda own: np.tile(own, (count, *[1] * (own.ndim - 1))), state)


def taken(stack: Tree, count: int, assets: Array) -> Tree:
    """A copy of the states of some among `count` assets."""

    def take(array: Array) -> Array:
        rows = len(assets) * len(array) // count
        return _by_asset(array, count)[assets].reshape(rows, *array.shape[1:])

    return each_array(take, stack)


def put_back(stack: Tree, count: int, assets: Array, part: Tree) -> None:
    def put(array: Array, own: Array) -> None:
        _by_asset(array, count)[assets] = _by_asset(own, len(assets))

    each_array(put, stack, part)


def _by_asset(array: Array, count: int) -> Array:
    return array.reshape(count, len(array) // count, *array.shape[1:])
