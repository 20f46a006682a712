"""What an update makes of the word that the plant has changed.

The rows since then are few, and those before it know the whole working range. So the earlier ones
are moved by the offset that the change has brought, and all are then learned as health.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array, runs_of
from faultbank.datasets.labelling import UNSURE, Marks
from faultbank.datasets.merging import Part
from faultbank.diagnosis.piece import Piece
from faultbank.faults.catalogue import CHANGED, HEALTHY

_LATEST_ROWS = 300  # which show the offset, as it may have crept in


class NewNormal(NamedTuple):
    since: float
    offset: Array  # (positions, outputs)

    def applied(self, part: Part) -> Part:
        """A kept stretch is from before, whatever its clock says."""
        values, before = part.log.values.copy(), (part.log.time < self.since) | bool(part.split)
        values[before, :, -self.offset.shape[1] :] += self.offset
        return part._replace(log=replace(part.log, values=values))


def new_normal(piece: Piece, marks: Marks) -> NewNormal | None:
    """It marks a change as health. None unless one lasts to the log's end."""
    time, changed = piece.extract.log.time, marks.names == CHANGED
    rows = changed.any(axis=1)
    marks.names[changed] = HEALTHY
    judged = np.isin(time, piece.log.time)
    if piece.diagnosis is None or not rows[judged][-1:].any():
        return None
    start = runs_of(rows)[-1][0]
    marks.names[:start][rows[:start]] = UNSURE  # a foretaste, which is neither before nor after
    latest, values = (
        np.flatnonzero(rows[judged] & (time[judged] >= time[start]))[-_LATEST_ROWS:],
        piece.log.values,
    )
    predicted = piece.diagnosis.predicted(values)[latest]
    errors = values[latest, :, -predicted.shape[2] :] - predicted
    offset = pd.DataFrame(errors.reshape(len(latest), -1)).median().fillna(0.0).to_numpy()
    # An output that is predicted from the others errs with them, though it has not moved.
    suspects = piece.said.suspects.reshape(len(values), -1)[latest]
    outputs = np.arange(values.shape[2] - predicted.shape[2], values.shape[2])
    named = (suspects[:, :, None] == outputs).any(axis=1).mean(axis=0) > 0.5
    return NewNormal(
        time[start], offset.reshape(errors.shape[1:]) * (named | piece.diagnosis.by_inputs)
    )
