"""The array type and the threading that all numerical code shares."""

import contextvars
import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Item = TypeVar("Item")


def row_sum(values: Array) -> Array:
    """`values.sum(axis=1)`, which NumPy does slowly when the rows are short."""
    return np.einsum("ij->i", values)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, because threads do not survive a fork."""
    if not hasattr(os, "sched_setaffinity"):
        return ThreadPoolExecutor(core_count())
    # Each thread keeps to a core of its own: a scheduler tends to run short bursts on just one.
    cores = sorted(os.sched_getaffinity(0))
    return ThreadPoolExecutor(
        len(cores), initializer=lambda: os.sched_setaffinity(0, {cores.pop()})
    )


def across_runs(work: Callable[[slice], object], runs: int) -> None:
    """Call `work` on a slice of the runs for each core.

    Plain threads, because numba's default parallel backend aborts when a server enters it twice.
    """
    parts = min(core_count(), runs)
    if parts <= 1:
        work(slice(0, runs))
        return
    slices = [slice(runs * part // parts, runs * (part + 1) // parts) for part in range(parts)]
    list(_pool(os.getpid()).map(work, slices))


def prefetched(source: Iterable[Item]) -> Iterator[Item]:
    """The same items, none of them None, each made on another thread while the last is in use."""
    items, context = iter(source), contextvars.copy_context()  # where warnings are collected
    with ThreadPoolExecutor(1) as thread:
        following = partial(context.run, next, items, None)
        coming: Future[Any] = thread.submit(following)
        while (item := coming.result()) is not None:
            coming = thread.submit(following)
            yield item


def runs_of(marks: Array) -> Array:
    """(runs, 2): the start and the stop of each stretch in which a series of truth values holds."""
    return np.flatnonzero(np.diff(marks, prepend=False, append=False)).reshape(-1, 2)


def run_lengths(marks: Array) -> Array:
    return np.diff(runs_of(marks))[:, 0]


def forward_filled(series: Array) -> Array:
    """Each NaN is replaced by the last number before it, if there is one."""
    return series[np.maximum.accumulate(np.where(np.isnan(series), 0, np.arange(len(series))))]


def group_rows(mask: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and for each row which of them it is."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], which
