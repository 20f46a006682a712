"""The array type, the compiler settings and the threading that all numerical code shares."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Item = TypeVar("Item")
Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function, **more: Any) -> Function:
    """Compile with numba, cached on disk and free of the GIL.

    Of the fast-math flags only fused multiply-add is on: others would break NaN checks.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options |= more
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """A step of a kernel's inner loop. It allocates nothing, so it counts no references."""
    return kernel(function, _nrt=False)


@kernel
def row_maximum(values: Array) -> Array:
    """`values.max(axis=1)`, which NumPy does slowly when the rows are short."""
    largest = values[:, 0].copy()
    for n in range(len(values)):
        for j in range(1, values.shape[1]):
            largest[n] = max(largest[n], values[n, j])
    return largest


def row_sum(values: Array) -> Array:
    """`values.sum(axis=1)`, likewise."""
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
    items = iter(source)
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(lambda: next(items, None))
        while (item := coming.result()) is not None:
            coming = thread.submit(lambda: next(items, None))
            yield item


def group_rows(mask: Array) -> tuple[Array, Array]:
    """The distinct rows of a boolean matrix, and for each row which of them it is."""
    packed = np.ascontiguousarray(np.packbits(mask, axis=1))
    keys = packed.view(f"V{packed.shape[1]}")[:, 0]
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return mask[first], which
