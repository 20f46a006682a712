"""Matrices A, B, C, D as the equations that they stand for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from faultbank.core.errors import InputError
from faultbank.systems.expression import quoted
from faultbank.systems.formulas import Formulas

Entries = tuple[tuple[float | str, ...], ...]
_MARGIN = 1e-7  # by which rounding may move an integrator's pole


def rows_as_text(*products: tuple[str, Entries, Sequence[str]], rows: int) -> list[str]:
    """Each row of a sum of products, given as a matrix's key, its entries and the vector."""
    sums: list[list[str]] = [[] for _ in range(rows)]
    for key, matrix, vector in products:
        if not any(matrix):
            continue
        if [len(row) for row in matrix] != [len(vector)] * rows:
            raise InputError(
                f"equations.{key} needs {rows} rows of {len(vector)} entries, one for each of: "
                f"{', '.join(vector) or 'nothing'}."
            )
        for terms, row in zip(sums, matrix, strict=True):
            terms += [
                f"({entry}) * {name}" for entry, name in zip(row, vector, strict=True) if entry
            ]
    return [" + ".join(terms) or "0" for terms in sums]


def offset_name(signal: str) -> str:
    return f"offset of {signal}"


def less_offset(signal: str) -> str:
    return f"({quoted(signal)} - {quoted(offset_name(signal))})"


def poles_of(A: Entries, quantities: dict[str, float], terms: dict[str, str]) -> Any:
    if any(len(row) != len(A) for row in A):
        raise InputError("equations.A must be square.")
    texts = {f"A[{i}][{j}]": str(A[i][j]) for i, j in np.ndindex(len(A), len(A))}
    entries = Formulas(texts, quantities=quantities, terms=terms)
    entries.check_signals((), "number")
    values = entries.compile().simulate(
        np.zeros(0), np.array([*quantities.values()]), np.zeros((1, 0))
    )
    if not np.isfinite(values.outputs).all():
        raise InputError("equations.A has an entry that is no number at the first guesses.")
    return np.linalg.eigvals(values.outputs.reshape(len(A), len(A)))


def is_continuous(poles: Any) -> bool:
    """A sampled plant has poles right of 0 in the unit circle, and a continuous one has none."""
    if (poles.real <= _MARGIN).all():
        return True
    if (np.abs(poles) <= 1 + _MARGIN).all():
        return False
    raise InputError("equations.A is unstable in either reading. Say continuous = true or false.")


def integrates(poles: Any, continuous: bool) -> bool:
    return bool((np.abs(poles - (not continuous)) < _MARGIN).any())


def keys_of(system: Any) -> dict[str, Any]:
    """The [equations] of a python-control or SciPy system, in state space or not."""
    if hasattr(system, "to_ss") and not hasattr(system, "A"):
        system = system.to_ss()
    if not all(hasattr(system, key) for key in "ABCD"):
        raise InputError(
            "equations must be a dict with the keys of [equations], or a linear system of "
            f"python-control or SciPy, and not a {type(system).__name__}."
        )
    keys: dict[str, Any] = {key: np.atleast_2d(getattr(system, key)).tolist() for key in "ABCD"}
    for key, default in (("input", "u["), ("output", "y[")):  # python-control may name them
        labels = getattr(system, f"{key}_labels", ())
        if not any(label.startswith(default) for label in labels):
            keys[f"{key}s"] = labels
    period = getattr(system, "dt", None)
    return keys | {"continuous": not period, "period": None if period is True else period or None}
