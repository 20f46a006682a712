"""What the evidence says about each fault in each cell: the input of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.stacks import each_array, stacked

SHORT, MIDDLE, LONG, MEMORIES = range(4)

# For each fault, from the residuals' fading mean over each memory.
(
    MATCH,  # its part along the fault's signature; standard normal in health
    LEAD,  # of |MATCH| over that of the strongest rival
    BESIDE,  # its MATCH once that rival is taken out, which shows a second fault
    LEFT,  # the root mean square of the rest
    LEFT_BESIDE,  # the same without that rival too
    LEVEL,  # the size that the SLOW directional residual implies
    LIKELIHOOD,  # against health, for a fault that has no signature, or where there are equations
    LIKELIHOOD_LEAD,
    MEANS,
) = range(9)

# For each fault, how its LEVEL has behaved of late. A real one keeps its sign and moves little.
SIGNED, MAGNITUDE, VARIATION, WANDER, HISTORY = range(5)

# For the cell as a whole, over each memory.
(
    ENERGY,  # the root mean square of the white means
    DIFFERENCE_POWER,  # the mean square of the white changes, less 1
    PEAK_DIFFERENCE_POWER,  # the same for the noisiest residual alone
    SIGNS,
) = range(4)


@dataclass(frozen=True)
class Features:
    """The first axis of each array runs over cells: time, and within it position.

    Sizes are in units of each fault's typical size, as the faulty sensor reads them.
    """

    candidates: Array  # (cells, faults) all faults in order, unless the features have been narrowed
    readings: Array  # (cells, faults, PROJECTIONS, READINGS) of the filters
    rivals: Array  # (cells, faults, PROJECTIONS) the other faults' largest |size| / deviation
    means: Array  # (cells, faults, MEMORIES, MEANS)
    history: Array  # (cells, faults, HISTORY)
    around: Array  # (cells, faults, ·) on a grid, sizes and matches at the neighbours
    class_fits: Array  # (cells, faults, ·, CLASS_FITS) where faults were recorded
    signs: Array  # (cells, MEMORIES, SIGNS)
    levels: Array  # (cells, channels) the middle means, in their healthy deviations
    activity: Array  # (cells, channels) recent mean square, in healthy variances
    blind: Array  # (cells,) whether no residual was there

    def __len__(self) -> int:
        return len(self.readings)

    def __getitem__(self, cells: Array | slice) -> "Features":
        return each_array(lambda own: own[cells], self)

    def narrowed(self, slots: Array) -> "Features":
        """For keeping many: only the faults in `slots` (cells, ·), and in single precision."""
        cells = np.arange(len(self))[:, None]
        wide = self.readings, self.rivals, self.means, self.history, self.around, self.class_fits
        by_fault = (array[cells, slots] for array in wide)
        numbers = (
            a.astype(np.float32) for a in (*by_fault, self.signs, self.levels, self.activity)
        )
        return Features(self.candidates[cells, slots], *numbers, self.blind)  # type: ignore[call-arg]

    @classmethod
    def joined(cls, parts: Sequence["Features"]) -> "Features":
        return stacked(parts) if parts[1:] else parts[0]
