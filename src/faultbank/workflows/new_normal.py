"""What an update makes of the word that the plant has changed.

The rows since then are few, and those before it know the whole working range. So the earlier ones
get the offset and the gain that the change has brought, and all are then learned as health.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array, runs_of
from faultbank.datasets.labelling import UNSURE, Marks
from faultbank.datasets.merging import Part
from faultbank.diagnosis.piece import Piece
from faultbank.estimators.verdicts import NO_FAULT
from faultbank.faults.catalogue import CHANGED, HEALTHY

_LATEST_ROWS = 300  # which show the change, as it may have crept in
_EXPLAINS = 0.5  # the share of the error that an offset, or a gain beside it, may leave


class NewNormal(NamedTuple):
    since: float
    offset: Array  # (positions, outputs): new reading = offset + gain x old reading
    gain: Array

    def applied(self, part: Part) -> Part:
        """A kept stretch is from before, whatever its clock says."""
        values, before = part.log.values.copy(), (part.log.time < self.since) | bool(part.split)
        outputs = slice(-self.offset.shape[1], None)
        values[before, :, outputs] = self.offset + self.gain * values[before, :, outputs]
        return part._replace(log=replace(part.log, values=values))


def new_normal(piece: Piece, marks: Marks) -> NewNormal | None:
    """It marks a change as health. None if there is none, or if the plant has changed back."""
    cells = marks.names == CHANGED
    marks.names[cells] = HEALTHY
    judged = np.flatnonzero(np.isin(piece.extract.log.time, piece.log.time))
    if piece.diagnosis is None or not (changed := cells.any(axis=1)[judged]).any():
        return None
    values, predicted = piece.log.values, piece.diagnosis.predicted(piece.log.values)
    read, runs = values[:, :, -predicted.shape[2] :], runs_of(changed)
    quiet = (piece.said.fault.reshape(len(values), -1) == NO_FAULT).all(axis=1) & ~changed
    latest = np.flatnonzero(changed)[-_LATEST_ROWS:]
    # An output that is predicted from the others errs with them, though it has not moved.
    suspects = piece.said.suspects.reshape(len(values), -1)[latest]
    outputs = np.arange(values.shape[2] - read.shape[2], values.shape[2])
    moved = (suspects[:, :, None] == outputs).any(axis=1).mean(axis=0) > 0.5
    offset, gain = np.zeros(read.shape[1:]), np.ones(read.shape[1:])
    to_fit = np.broadcast_to(moved | piece.diagnosis.by_inputs, gain.shape)
    for at in map(tuple, np.argwhere(to_fit)):
        offset[at], gain[at] = _line(predicted[latest, *at], read[latest, *at])
    weights = moved / np.fmax(_size(read[latest] - predicted[latest]), 1e-300)
    old, new = (
        np.nansum(np.abs(read - own) * weights, axis=(1, 2))
        for own in (predicted, offset + gain * predicted)
    )
    after = quiet & (np.arange(len(quiet)) >= runs[-1][1])
    if _EXPLAINS * new[after].sum() > old[after].sum():
        return None
    # An earlier event that this change does not explain was of another, which is over.
    first = runs[0][0]
    for (start, stop), (following, _) in itertools.pairwise(runs if (new < old).any() else ()):
        if new[start:stop].sum() > _EXPLAINS * old[start:stop].sum():
            first = following
    marks.names[judged[:first][changed[:first]]] = UNSURE
    marks.names[judged[first:][quiet[first:]]] = HEALTHY
    return NewNormal(piece.log.time[first], offset, gain)


def _line(predicted: Array, read: Array) -> tuple[float, float]:
    """The offset and the gain from one to the other, each only where it explains much."""
    known = np.isfinite(predicted + read)
    predicted, read, lines = predicted[known], read[known], [(0.0, 1.0)]
    if known.any():
        lines.append((float(np.median(read - predicted)), 1.0))
    if known.sum() > 2 and np.ptp(predicted):
        gain, offset = np.polyfit(predicted, read, 1)
        lines.append((offset, gain))
    best = lines[0]
    for offset, gain in lines[1:]:
        to_beat = _size(read - best[0] - best[1] * predicted)
        if _size(read - offset - gain * predicted) < _EXPLAINS * to_beat:
            best = offset, gain
    return best


def _size(errors: Array) -> Array:
    return np.asarray(np.nansum(np.abs(errors), axis=0))
