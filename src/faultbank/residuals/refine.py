"""What a SignalBank learns from its own held-out errors: an ensemble, skill and noise scale."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.identify.ensemble import Fold, filtered, fit_ensembles, fresh_filters
from faultbank.residuals.folds import Folds, length_of, training_sets, typical_length, usable_rows
from faultbank.residuals.noise_scale import NoiseScale, fit_noise_scale
from faultbank.residuals.signal_bank import Prediction, SignalBank
from faultbank.residuals.skill import fit_skills

_LASTING_ROWS = 8  # an error that outlasts this many rows is the model's, and not noise
_WORTH_AN_ENSEMBLE = 0.05  # such an error, in the outputs' deviations
_LONGEST_SETTLING = 750  # rows
_COLD_STARTS = 24  # about so many starts in mid-record measure the settling
# Most starts are harmless, but one just after a step is not. In the first rows, the noise scale is
# wide enough to make the worst start so many deviations; later the evidence allows for slow errors.
_WORST_START, _FIRST_ROWS = 2.0, 16


def with_ensembles(banks: list[SignalBank], folds: Folds) -> list[SignalBank]:
    """Only where the identified models leave a lasting error: elsewhere trees would add noise."""
    inputs, length, rows = banks[0].inputs, typical_length(folds[:-1]), []
    if inputs == 0:
        return banks
    for bank, fold in zip(banks, folds, strict=False):
        parts = [
            (filtered(s[:, :inputs], fresh_filters(inputs))[ok], s[ok, inputs:], said.expected[ok])
            for s, said, ok in _predictions(bank, fold, length)
        ]
        if parts:
            rows.append(Fold(*map(np.vstack, zip(*parts, strict=True))))
    errors = np.vstack([fold.outputs - fold.identified for fold in rows[: len(folds) - 1]])
    lasting = (errors[_LASTING_ROWS:] * errors[:-_LASTING_ROWS]).mean(axis=0)
    if lasting.mean() < _WORTH_AN_ENSEMBLE**2:
        return banks
    # Where the spare fold is empty, the last two banks share an ensemble.
    ensembles = fit_ensembles(rows, training_sets(folds)[: len(rows) + 1 + bool(folds[-1])])
    ensembles += ensembles[-1:] * (len(banks) - len(ensembles))
    return [replace(bank, ensemble=own) for bank, own in zip(banks, ensembles, strict=True)]


def with_skill(banks: list[SignalBank], folds: Folds) -> list[SignalBank]:
    inputs, length = banks[0].inputs, typical_length(folds[:-1])
    outputs, expected = [], []
    for bank, fold in zip(banks, folds, strict=False):
        parts = [
            (s[ok, inputs:], said.expected[ok]) for s, said, ok in _predictions(bank, fold, length)
        ]
        nothing = np.zeros((0, len(bank.simulated)))
        outputs.append(np.vstack([nothing, *(y for y, _ in parts)]))
        expected.append(np.vstack([nothing, *(said for _, said in parts)]))
    skills = fit_skills(outputs, expected[:-1], training_sets(folds))
    return [replace(bank, skill=own) for bank, own in zip(banks, skills, strict=True)]


def with_noise_scale(banks: list[SignalBank], folds: Folds, starts_often: bool) -> list[SignalBank]:
    """A bank that `starts_often`, as a fleet's does, must allow for its worst start."""
    inputs, length = banks[0].inputs, typical_length(folds[:-1])
    held_out = [[*_predictions(b, fold, length)] for b, fold in zip(banks, folds, strict=False)]
    models = [
        NoiseScale.untrained(
            np.vstack([said.taps[ok, :, :inputs] for k in seen for _, said, ok in held_out[k]])
        )
        for seen in training_sets(folds)
    ]
    causes, errors = [], []
    for model, fold in zip(models, held_out[:-1], strict=False):
        for standard, said, ok in fold:
            taps = said.taps[:, :, :inputs]
            causes.append(model.causes(taps, said.disagreement, np.full(4, np.nan))[ok])
            errors.append((standard[:, inputs:] - said.expected)[ok])
    models = fit_noise_scale(models, np.vstack(causes), np.vstack(errors))
    ages, (usual, wary) = _settling(banks, folds[:-1], length)
    # Held-out errors are scaled by what is usual, or health would seem quieter than it is.
    final = wary if starts_often else usual
    settlings = [usual] * (len(folds) - 1) + [final, final]
    return [
        replace(bank, noise_scale=replace(model, ages=ages, settling=settling))
        for bank, model, settling in zip(banks, models, settlings, strict=True)
    ]


def residuals_of(bank: SignalBank, record: Array) -> Array:
    """(time, kinds, outputs)"""
    residuals = bank.advance(bank.start(), record[:, None])[:, 0, :-1]
    return residuals.reshape(len(record), len(bank.kinds), -1)


def _predictions(
    bank: SignalBank, fold: Sequence[Array], length: int
) -> Iterator[tuple[Array, Prediction, Array]]:
    """For each record: its scaled signals, the prediction, and the rows to learn from."""
    for record in fold:
        standard = bank.scaling(record)
        yield standard, bank.predict(bank.start(), standard), usable_rows(record, length)


def _settling(banks: list[SignalBank], folds: Folds, length: int) -> tuple[Array, Array]:
    """Ages, and the healthy variances that a start in mid-record adds at each (2, ages): on
    average, and so as to allow for the worst."""
    horizon = min(length // 3, _LONGEST_SETTLING)
    long = [
        (b, r)
        for b, fold in zip(banks, folds, strict=False)
        for r in fold
        if length_of(r) >= length
    ]
    long = long[:: 1 + len(long) // _COLD_STARTS]
    differences, healthy = [], []
    for bank, record in long:
        warm, usable = residuals_of(bank, record), usable_rows(record, length)
        healthy.append(warm[usable])
        starts = np.flatnonzero(usable[: len(record) - horizon])
        for start in starts[:: 1 + len(starts) * len(long) // _COLD_STARTS]:
            rows = slice(start, start + horizon)
            differences.append(residuals_of(bank, record[rows]) - warm[rows])
    if not differences:
        return np.zeros(1), np.zeros((2, 1))
    variance = (np.nan_to_num(np.vstack(healthy)) ** 2).mean(axis=0) + 1e-8
    squares = np.nan_to_num(differences) ** 2 / variance
    usual, worst = squares.mean(axis=(0, 3)), squares.max(axis=(0, 3)) / _WORST_START**2
    worst[_FIRST_ROWS:] = 0
    excess = np.array([usual, np.maximum(usual, worst)]).max(axis=2)
    fading = np.maximum.accumulate(excess[:, ::-1], axis=1)[:, ::-1]
    ages = np.unique(np.geomspace(1, horizon, 24).astype(int))
    return np.r_[ages, 2 * horizon].astype(float), np.pad(fading[:, ages - 1], ((0, 0), (0, 1)))
