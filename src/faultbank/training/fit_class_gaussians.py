"""Learning the class Gaussians of health and of each recorded fault, with each fold left out."""

from collections.abc import Sequence

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.datasets.run import FOLDS, TEST_FOLD
from faultbank.evidence.class_gaussians import ClassGaussians
from faultbank.evidence.features import LONG, MIDDLE
from faultbank.evidence.gaussians import Gaussians, leaning, mean_and_covariance, products
from faultbank.evidence.summaries import Summariser
from faultbank.evidence.view import View
from faultbank.evidence.whitening import floored
from faultbank.residuals.channels import best_channels
from faultbank.training.material import Material
from faultbank.training.stretches import Stretch, read_stretches

# Another day differs by more than the healthy logs wander: this many times that variance, of
# which a share is taken to be each feature's own.
_DAY, _DAY_OWN_SHARE = 2.0, 0.1
_DAY_IN_ROWS, _DAY_IN_SIZES = 0.5, 2.0  # its weight there, against that in the summaries
_ROW_OWN_SHARE, _SUMMARY_OWN_SHARE = 1e-3, 0.1
_SIZING_OWN_SHARE = 0.01
_TAUGHT_SIZES = 32


def fit_class_gaussians(material: Material, view: View) -> list[ClassGaussians]:
    """Without each fold, then without only the test split, then with every row."""
    every = read_stretches(material)
    stretches = [stretch for stretch in every if stretch.fold != TEST_FOLD]
    estimation = _Estimation(_summariser(stretches, material, view), view)
    parts = [estimation.sums([s for s in stretches if s.fold == fold]) for fold in range(FOLDS)]
    total = [np.sum(own, axis=0) for own in zip(*parts, strict=True)]
    return [
        *(
            estimation.class_gaussians(
                [whole - own for whole, own in zip(total, part, strict=True)],
                [s for s in stretches if s.fold != fold],
            )
            for fold, part in enumerate(parts)
        ),
        estimation.class_gaussians(total, stretches),
        estimation.class_gaussians(estimation.sums(every), every),
    ]


def _summariser(stretches: Sequence[Stretch], material: Material, view: View) -> Summariser:
    inputs = len(material.dataset.subject.layout.inputs)
    outputs = np.array(best_channels(material.identified.banks[-1].channels, by_inputs=True))
    signals, memory = np.r_[np.arange(inputs), inputs + outputs], view.memories[MIDDLE]
    healthy = np.vstack([s.series[s.own, :, :-1] for s in stretches if s.fault < 0])
    centre = np.nan_to_num(np.nanmean(healthy, axis=0))
    levels = fading_mean(healthy - centre, memory)
    scale = np.sqrt((levels**2).mean(axis=0)) + 1e-9
    moves = np.diff(healthy, axis=0) / scale, ((healthy - centre - levels) / scale)[:, :, signals]
    power = np.hstack([np.nan_to_num(np.nanmean(own**2, axis=0)) for own in moves]) + 1e-6
    return Summariser(signals, (memory, view.memories[LONG]), centre, scale, power)


class _Estimation:
    def __init__(self, summariser: Summariser, view: View) -> None:
        self.summariser, self.faults = summariser, view.faults[: view.recorded]

    def sums(self, stretches: Sequence[Stretch]) -> list[Array]:
        """Of rows, and of [summary, size]: for health, each fault, and health's slow means."""
        signals, series = len(self.summariser.signals), self.summariser.centre.shape[1]
        widths = 2 * signals + 1, 2 * series + signals + 2
        sums = [np.zeros((len(self.faults) + 2, width, width)) for width in widths]
        for stretch in stretches:
            row, (summary, _) = self.summariser.advance(
                self.summariser.start(), stretch.series[:, :, :-1]
            )
            cells, size = stretch.labels.fault[:, :, 0] == stretch.fault, self._sizes(stretch)
            summary = np.dstack([summary, np.pad(size, ((stretch.own.start, 0), (0, 0)))])
            for total, vectors in zip(sums, (row, summary), strict=True):
                total[1 + stretch.fault] += products(vectors[stretch.own][cells])
                if stretch.fault < 0:
                    slow = fading_mean(vectors, self.summariser.memories[-1])
                    total[-1] += products(slow[stretch.own][cells])
        return sums

    def class_gaussians(
        self, sums: Sequence[Array], stretches: Sequence[Stretch]
    ) -> ClassGaussians:
        counts = sums[0][:-1, -1, -1]
        mean, covariance, day = _moments(sums[0])
        covariance = leaning(covariance, counts) + day * _DAY_IN_ROWS
        rows = Gaussians.of(mean, floored(covariance, _ROW_OWN_SHARE))

        mean, covariance, day = _moments(sums[1])
        spread, day = covariance[:, :-1, :-1], day[:-1, :-1]
        loose = floored(leaning(spread, counts / self.summariser.memories[0]), _SUMMARY_OWN_SHARE)
        summaries = Gaussians.of(mean[:, :-1], loose + day)

        known = floored(spread[1:] + day * _DAY_IN_SIZES, _SIZING_OWN_SHARE)
        weights = np.linalg.solve(known, covariance[1:, :-1, -1:])[:, :, 0]
        offsets = mean[1:, -1] - (weights * mean[1:, :-1]).sum(axis=1)
        taught = [self._taught(stretches, fault) for fault in range(len(self.faults))]
        return ClassGaussians(
            self.summariser, rows, summaries, np.vstack([weights.T, offsets]), np.array(taught)
        )

    def _sizes(self, stretch: Stretch) -> Array:
        return stretch.labels.size[:, :, 0] / self.faults[max(stretch.fault, 0)].typical

    def _taught(self, stretches: Sequence[Stretch], fault: int) -> Array:
        own = [self._sizes(s)[s.labels.fault[:, :, 0] >= 0] for s in stretches if s.fault == fault]
        shares = np.linspace(0, 1, _TAUGHT_SIZES)
        sizes = np.unique(np.hstack(own or [np.zeros(1)]))
        return np.asarray(np.quantile(sizes, shares, method="nearest"))


def _moments(sums: Array) -> tuple[Array, Array, Array]:
    """Each class's mean and covariance, and the covariance between days."""
    mean, covariance = mean_and_covariance(sums)
    return mean[:-1], covariance[:-1], _DAY * floored(covariance[-1], _DAY_OWN_SHARE)
