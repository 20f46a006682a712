"""The compiler settings that all numerical code shares."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from faultbank.core import logging_state
from faultbank.core.numerics import Array

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
_UNCOUNTED: dict[str, Any] = {"_nrt": False}
MERGED: Any = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}


class _Announcer(event.Listener):
    """numba tells it of a compilation, and not of a kernel that comes from the cache."""

    def on_start(self, _: Any) -> None:
        logging_state.announce_compiling()

    def on_end(self, _: Any) -> None:
        pass


event.register("numba:compile", _Announcer())  # type: ignore[no-untyped-call]


def kernel(function: Function) -> Function:
    """Compile with numba, cached on disk and free of the GIL.

    Of the fast-math flags only fused multiply-add is on: others would break NaN checks.
    """
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # neither the install folder nor the user's cache folder is writable
        return cast(Function, numba.njit(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A step of a kernel's inner loop. It allocates nothing, so it counts no references."""
    return cast(Function, numba.njit(**_OPTIONS, **_UNCOUNTED)(function))


def merged(function: Function) -> Function:
    """Such a step that is always merged into its caller, as one that takes `lanes` must be."""
    return cast(Function, numba.njit(**_OPTIONS, **MERGED, **_UNCOUNTED)(function))


@kernel
def row_maximum(values: Array) -> Array:
    """`values.max(axis=1)`, which NumPy does slowly when the rows are short."""
    largest = values[:, 0].copy()
    for n in range(len(values)):
        for j in range(1, values.shape[1]):
            largest[n] = max(largest[n], values[n, j])
    return largest
