"""The fixed words of a verdict's `note`.

Notes are an array (cells, 1 + signals): a `RowNote`, and then a `SignalNote` for each signal.
"""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from faultbank.core.numerics import Array


class RowNote(IntEnum):
    """From STARTING on, the row is not judged. An alarm overrules that and UNCONFIRMED."""

    NONE = 0
    SLOWER = 1  # the logger left out rows before this one
    STARTING = 2
    UNCONFIRMED = 3  # it has a spike, and only the next row can tell that from a fault
    MISSING = 4
    REPEATED = 5
    OFF = 6
    RATE = 7  # one asset of a fleet is logged at another rate than the model


class SignalNote(IntEnum):
    """From WILD on, the sensor is broken."""

    NONE = 0
    ROUNDED = 1
    RAW = 2  # its healthy values were an archive's straight lines
    HIGH = 3  # these three say how a signal is off in an `unknown` alarm
    LOW = 4
    UNSTEADY = 5
    SPIKE = 6
    WILD = 7
    COPIED = 8  # it reads exactly what another signal does
    FROZEN = 9
    RAILED = 10
    DEAD = 11
    MOVED = 12  # it was constant in health


def is_judged(notes: Array) -> Array:
    return notes[:, 0] < RowNote.STARTING


def is_broken(notes: Array) -> Array:
    """(cells, signals): readings that are wrong whatever the model says."""
    return notes[:, 1:] >= SignalNote.WILD


def with_directions(notes: Array, directions: Array) -> Array:
    """`directions` is (cells, signals). What is wrong with a reading itself matters more."""
    if not directions.any():
        return notes
    return np.maximum(notes, np.pad(directions, ((0, 0), (1, 0))))


def note_text(notes: Array, signals: Sequence[str]) -> str:
    """Of one cell. Where a link repeats whole rows, its sensors are not to blame."""
    row, *own = notes.tolist()
    words = [RowNote(row).name.lower()] if row not in (RowNote.NONE, RowNote.UNCONFIRMED) else []
    for note, signal in zip(own, signals, strict=True):
        if note and not (
            row == RowNote.REPEATED and note in (SignalNote.FROZEN, SignalNote.RAILED)
        ):
            words.append(f"{SignalNote(note).name.lower()}:{signal}")
    return "+".join(words)
