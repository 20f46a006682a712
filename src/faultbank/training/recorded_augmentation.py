"""Augmented runs from recorded faults: each effect, scaled and superposed on healthy stretches.

The effect is what differs from health at the same inputs, which is what the residuals hold, along
with how far the inputs themselves are from their healthy mean.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.estimators.verdicts import NO_FAULT, UNKNOWN_FAULT
from faultbank.evidence.evidence import Evidence
from faultbank.evidence.features import LONG
from faultbank.evidence.summaries import Summariser
from faultbank.faults.catalogue import Labels
from faultbank.logs.log import Log
from faultbank.training.augmentation import AugmentedRun, back_and_forth
from faultbank.training.stretches import Stretch

_MEMORIES = 5  # the length of an augmented run, in long memories
_HEALTHY = 0.35  # the share of augmented runs without a fault
_FOREIGN = 0.16  # the share of the others that get a shift like no fault's, and
_HIDDEN = 0.25  # of the rest, those whose fault is hidden. Both are `unknown`.
_LEAST_FOREIGN, _FOREIGN_SPAN = 8.0, 8.0  # in healthy deviations; and the largest over the least
_STANDING, _CLEARING = 0.4, 0.25  # the shares that have it from the start, and in which it ends
_SMALLEST, _LARGEST = 0.6, 2.0  # factors on an effect
_DAY = 2.5  # another day's offset, in deviations of the healthy long means
_DAY_OWN = 0.3  # the part of it that each series has on its own
_DAY_NOISE = 0.2  # another day's noise differs by up to this share


@dataclass(frozen=True)
class RecordedAugmenter:
    stretches: list[Stretch]
    evidence: Evidence

    def augmented(self, turn: int, rng: np.random.Generator) -> tuple[Stretch, AugmentedRun]:
        """The faults take turns. The stretch gives the augmented run its split and its fold."""
        view = self.evidence.view
        fault = NO_FAULT if rng.random() < _HEALTHY else turn % view.recorded
        stretch = self._draw([s for s in self.stretches if s.fault == fault], rng)
        rows = int(_MEMORIES * view.memories[LONG])
        hosts = [s for s in self._healthy if s.fold == stretch.fold] or self._healthy
        host = stretch if fault == NO_FAULT else self._draw(hosts, rng)
        series = host.series[host.own][back_and_forth(len(host.labels.fault), rows, rng)]
        series[:, :, :-1] -= self._centre
        labels = Labels.of([], rows, view.positions, 1.0)
        hidden = None
        if fault != NO_FAULT and rng.random() < _FOREIGN:
            onset = max(int(rng.uniform(-0.2, 0.3) * rows), 0)
            series[onset:, :, :-1] += self._foreign_shift(stretch, rng)
            labels.fault[onset:, :, 0] = UNKNOWN_FAULT
        elif fault != NO_FAULT:
            self._superpose(stretch, series, labels, rng)
            if len(view.faults) > 1 and rng.random() < _HIDDEN:
                hidden = fault
                labels.fault[labels.fault == fault] = UNKNOWN_FAULT
        series[:, :, :-1] = self._on_another_day(series[:, :, :-1], rng) + self._centre
        inputs = series.shape[2] - view.channels - 1
        values = np.pad(series[:, :, :inputs], ((0, 0), (0, 0), (0, len(view.scale) - inputs)))
        log = Log(np.arange(rows) * self.evidence.sampling.step, values)
        return stretch, AugmentedRun(log, series[:, :, inputs:], labels, False, hidden)

    def _superpose(
        self, stretch: Stretch, series: Array, labels: Labels, rng: np.random.Generator
    ) -> None:
        """A recording brings its own noise, so the host adds only what scaling takes from it."""
        rows, length = len(series), len(stretch.labels.fault)
        onset = 0 if rng.random() < _STANDING else int(rng.uniform(0.05, 0.3) * rows)
        end = int(rng.uniform(0.5, 0.8) * rows) if rng.random() < _CLEARING else rows
        taken = back_and_forth(length, end - onset, rng)
        factor = _SMALLEST * (_LARGEST / _SMALLEST) ** rng.random() if rng.random() < 0.5 else 1.0
        recorded, superposed = stretch.series[stretch.own][taken], series[onset:end]
        superposed[:, :, :-1] *= np.sqrt(max(1 - factor**2, 0))
        superposed[:, :, :-1] += factor * (recorded[:, :, :-1] - self._centre)
        superposed[:, :, -1] = recorded[:, :, -1]
        sized = self.evidence.view.faults[stretch.fault].sized
        labels.fault[onset:end] = stretch.labels.fault[taken]
        labels.size[onset:end] = stretch.labels.size[taken] * (factor if sized else 1.0)

    def _foreign_shift(self, stretch: Stretch, rng: np.random.Generator) -> Array:
        """The mean effect turned round, or with signs at random: as large, and of no class."""
        effect = np.nan_to_num(np.nanmean(stretch.series[stretch.own, :, :-1] - self._centre, 0))
        heights = np.abs(effect / self._summariser.scale)
        signs = np.where(rng.random(effect.shape) < rng.choice([0.0, 0.5]), 1, -1)
        signs.flat[heights.argmax()] = -1
        least = max(_LEAST_FOREIGN / (heights.max() + 1e-9), _SMALLEST)
        return signs * effect * least * _FOREIGN_SPAN ** rng.random()

    def _on_another_day(self, series: Array, rng: np.random.Generator) -> Array:
        wandering, shape = self._wandering, series.shape[1:]
        shared = np.tensordot(rng.standard_normal(len(wandering)), wandering, 1)
        own = rng.standard_normal(shape) * np.sqrt((wandering**2).sum(axis=0))
        offset = _DAY * rng.standard_normal() * (shared + _DAY_OWN * own)
        return series * np.exp(_DAY_NOISE * rng.random() * rng.standard_normal(shape)) + offset

    @staticmethod
    def _draw(stretches: list[Stretch], rng: np.random.Generator) -> Stretch:
        lengths = np.array([len(stretch.labels.fault) for stretch in stretches])
        return stretches[rng.choice(len(lengths), p=lengths / lengths.sum())]

    @cached_property
    def _healthy(self) -> list[Stretch]:
        return [stretch for stretch in self.stretches if stretch.fault == NO_FAULT]

    @property
    def _summariser(self) -> Summariser:
        assert self.evidence.class_gaussians is not None
        return self.evidence.class_gaussians.summariser

    @property
    def _centre(self) -> Array:
        return self._summariser.centre

    @cached_property
    def _wandering(self) -> Array:
        """Healthy long means, scaled so that their squares add up to their variance."""
        memory = self.evidence.view.memories[LONG]
        series = np.vstack([s.series[s.own, :, :-1] for s in self._healthy]) - self._centre
        means = fading_mean(series, memory)[:: int(memory) // 2]
        return means / np.sqrt(len(means))
