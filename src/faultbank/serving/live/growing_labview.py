"""The rows of a LabVIEW file that is still being written."""

import time
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from faultbank.logs.cells import Cells
from faultbank.logs.formats.labview import LabviewReader
from faultbank.serving.live.source import LATENESS


@dataclass
class GrowingLabview:
    reader: LabviewReader  # it has read all lines that were delivered
    channels: Sequence[str]
    waiting_since: float | None = None

    def rows(self, lines: list[str]) -> Cells | None:
        """A segment that lacks channels waits a while for one that has them at the same times."""
        rows = (trial := deepcopy(self.reader)).read(lines, {})
        lacking = [name for name in self.channels if rows.find(name) is None]
        rows = replace(rows, frame=rows.frame.assign(**dict.fromkeys(lacking, "")), whole=False)
        last = rows.rows(slice(-1, None))
        if any(np.isnan(last.parse(last.require(name)).values).any() for name in self.channels):
            self.waiting_since = self.waiting_since or time.monotonic()
            if time.monotonic() < self.waiting_since + LATENESS:
                return None
        self.reader, self.waiting_since = trial, None
        return rows
