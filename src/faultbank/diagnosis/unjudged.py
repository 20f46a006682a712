"""What is said of a row that cannot be judged: no probability, and an open alarm stays open."""

from dataclasses import replace

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.estimators.verdicts import NO_FAULT, Verdicts
from faultbank.validation.notes import RowNote, is_broken, is_judged


def held(
    verdicts: Verdicts, notes: Array, latest: Verdicts, before: Array, kinds: Array, while_off: bool
) -> tuple[Verdicts, Array]:
    """Verdicts and notes. `before` gives each cell's forerunner among the `latest` and these.

    `kinds` marks the alarms that stay open: each fault's, and then `unknown`.
    """
    if is_judged(notes).all():
        return verdicts, notes
    notes = notes.copy()
    doubted = np.isin(notes[:, 0], (RowNote.STARTING, RowNote.UNCONFIRMED))
    notes[doubted & (verdicts.fault != NO_FAULT), 0] = RowNote.NONE
    judged, both = is_judged(notes), Verdicts.joined([latest, verdicts])
    broken, suspect = is_broken(notes), both.suspects[:, 0].copy()
    afresh = judged | (notes[:, 0] == RowNote.OFF) & (not while_off)
    said = both[_sources(afresh, broken, np.r_[kinds, False][both.fault], suspect, before)]
    return replace(
        said,
        probability=np.where(judged, said.probability, np.nan),
        each_probability=np.where(judged[:, None], said.each_probability, np.nan),
        outside=verdicts.outside,
    ), notes


@kernel
def _sources(
    afresh: Array, broken: Array, alarm: Array, suspect: Array, forerunners: Array
) -> Array:
    """For each cell, the one whose verdict it gets. `alarm` and `suspect` begin with the latest.

    An alarm gives way only where the sensor that it names has broken since.
    """
    source, earlier = np.arange(len(alarm)), len(alarm) - len(afresh)
    for cell in range(len(afresh)):
        before = source[forerunners[cell]]
        replaced = suspect[before] >= 0 and broken[cell, suspect[before]]
        if alarm[before] and not afresh[cell] and not replaced:
            source[earlier + cell] = before
    return source[earlier:]
