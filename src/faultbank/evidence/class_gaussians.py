"""Evidence for recorded faults: how well each one's class-conditional Gaussians fit the plant.

Each class has a Gaussian over single rows, one over summaries, and a linear map from a summary to
the size. Health is the first. Every covariance includes what differs from one healthy day to
another, so that a recording's day counts for little.
"""

from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade
from faultbank.evidence.gaussians import Gaussians, Ranking
from faultbank.evidence.summaries import Summariser, SummariserState

# What is said of each fault, from the summary over each memory.
(
    STANDING,  # against health
    LEAD,  # over its likeliest rival
    MISFIT,  # the logarithm of the mean squared distance from its class Gaussian
    ROW_MISFIT,  # the same for the single rows
    HEALTH_MISFIT,
    SIZE,
    UNTAUGHT,  # the distance from that size to the nearest one that was recorded
    CLASS_FITS,
) = range(8)

_RULED_OUT = 1e4  # added to the deviance of a hidden fault


@dataclass
class ClassGaussianState:
    summariser: SummariserState
    misfits: tuple[Array, ...]  # for each memory, (positions, 1 + faults) of single rows


@dataclass(frozen=True)
class ClassGaussians:
    summariser: Summariser
    rows: Gaussians
    summaries: Gaussians
    sizing: Array  # (width + 1, faults) from [summary, 1] to the size, in typical sizes
    taught: Array  # (faults, ·) the sizes that were recorded
    tails: float = 5.0  # Student's degrees of freedom
    nearest: float = 0.1  # of a usual squared distance; its logarithm must stay finite

    def start(self) -> ClassGaussianState:
        shape = len(self.summariser.memories), len(self.summariser.centre), len(self.rows.mean)
        return ClassGaussianState(self.summariser.start(), tuple(np.zeros(shape)))

    def advance(
        self, state: ClassGaussianState, series: Array, wanted: Array | slice
    ) -> tuple[Array, Array]:
        """Each fault's standing by the single row (time, positions, faults), and the class fits
        (cells, faults, memories, CLASS_FITS) of the `wanted` cells."""
        row, summaries = self.summariser.advance(state.summariser, series)
        ranking, misfit = self._ranked(self.rows, row.reshape(-1, row.shape[-1]))
        shape = *series.shape[:2], -1
        standing = ranking.standing().reshape(shape)
        class_fits = [
            self._class_fits(
                summary.reshape(len(misfit), -1)[wanted],
                fade(misfit.reshape(shape), memory, mean).reshape(misfit.shape)[wanted],
            )
            for summary, memory, mean in zip(
                summaries, self.summariser.memories, state.misfits, strict=True
            )
        ]
        return standing, np.stack(class_fits, axis=2)

    def hiding(self, fault: int) -> "ClassGaussians":
        """As if the fault had never been recorded."""
        penalty = _RULED_OUT * (np.arange(len(self.rows.mean)) == 1 + fault)
        rows, summaries = (
            replace(own, constant=own.constant + penalty) for own in (self.rows, self.summaries)
        )
        return replace(self, rows=rows, summaries=summaries)

    def _class_fits(self, summary: Array, row_misfit: Array) -> Array:
        ranking, misfit = self._ranked(self.summaries, summary)
        said = np.empty((len(summary), len(self.taught), CLASS_FITS))
        said[:, :, STANDING], said[:, :, LEAD] = ranking.standing(), ranking.lead()
        said[:, :, MISFIT], said[:, :, HEALTH_MISFIT] = misfit[:, 1:], misfit[:, :1]
        said[:, :, ROW_MISFIT] = row_misfit[:, 1:]
        said[:, :, SIZE] = size = summary @ self.sizing[:-1] + self.sizing[-1]
        said[:, :, UNTAUGHT] = np.abs(size[:, :, None] - self.taught).min(axis=2)
        return said

    def _ranked(self, classes: Gaussians, vectors: Array) -> tuple[Ranking, Array]:
        """With each class's misfit."""
        ranking, distances = classes.ranked(vectors, self.tails)
        return ranking, np.log(distances / vectors.shape[1] + self.nearest)
