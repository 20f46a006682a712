"""Troubles in a healthy log that would spoil a model."""

import warnings

import numpy as np

from faultbank.core.lazy import scipy
from faultbank.core.numerics import Array

_EXACT = 1e-10  # unexplained share of variance below which a column only repeats others
_FEWEST_ROWS = 80  # from which an input's excitation is judged
_SATURATED = 0.05  # the share of rows on one end of a signal's range that is worth a word
_PILED_UP = 5  # and it must be this many times commoner than any value between the ends
CONSTANT = "is constant"


def redundant_columns(values: Array) -> dict[int, str]:
    """Columns of (rows, signals) that add nothing to those before them, and why."""
    reasons = {}
    for index, column in enumerate(values.T):
        present = column[~np.isnan(column)]
        if 2 * len(present) < len(column):
            reasons[index] = "is missing in most rows"
        elif np.ptp(present) <= 4 * np.spacing(np.abs(present).max()):
            reasons[index] = CONSTANT
    kept = [index for index in range(values.shape[1]) if index not in reasons]
    complete = values[~np.isnan(values[:, kept]).any(axis=1)][:, kept]
    if len(complete) <= 2 * len(kept):
        return reasons
    centred = complete - complete.mean(axis=0)
    centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
    gram = centred.T @ centred
    for at, index in enumerate(kept):
        if gram[at, at] < _EXACT:
            reasons[index] = "repeats other columns, or is a combination of them"
        else:
            gram -= np.outer(gram[at], gram[at]) / gram[at, at]
    return reasons


def find_spikes(values: Array) -> Array:
    """Marks lone samples of (time, …) that leave their neighbours by far more than others do."""
    filled = fill_gaps(values, len(values))
    with warnings.catch_warnings(action="ignore"):  # a column may be empty
        low, high = np.nanquantile(values, [0.02, 0.98], axis=0)
    filled = np.where(np.isnan(filled), high, filled)
    jump = np.abs(filled - scipy.ndimage.median_filter(filled, size=5, axes=(0,), mode="mirror"))
    limit = np.maximum(4 * np.quantile(jump, 0.98, axis=0), (high - low) / 2)
    spikes: Array = (jump > limit) & (high > low) & ~np.isnan(values)
    return spikes


def fill_gaps(values: Array, longest: int) -> Array:
    """Interpolate over inner runs of at most `longest` NaNs along the first axis."""
    columns = values.reshape(len(values), -1).copy()
    for column in columns.T:
        known, absent = np.flatnonzero(~np.isnan(column)), np.flatnonzero(np.isnan(column))
        if len(known) and len(absent):
            after = np.searchsorted(known, absent)
            lengths = np.r_[np.inf, np.diff(known) - 1, np.inf][after]
            short = absent[lengths <= longest]
            column[short] = np.interp(short, known, column[known])
    return columns.reshape(values.shape)


def saturation(signal: Array) -> tuple[float, float] | None:
    """An end of its range that a signal sits on, and the share of such rows. Zero is just off."""
    levels, counts = np.unique(signal[~np.isnan(signal)], return_counts=True)
    if len(levels) <= 2 * _PILED_UP:
        return None
    for end in (-1, 0):
        share = counts[end] / counts.sum()
        piled_up = counts[end] > _PILED_UP * counts[1:-1].max()
        if levels[end] != 0 and share >= _SATURATED and piled_up:
            return float(levels[end]), float(share)
    return None


def weak_excitation(signal: Array) -> str | None:
    """Why an input cannot reveal the plant's dynamics, if that is so."""
    signal = signal[~np.isnan(signal)]
    if len(signal) < _FEWEST_ROWS:
        return None
    low, high = np.quantile(signal, [0.02, 0.98])
    if high - low <= 0.01 * np.ptp(signal) or np.count_nonzero(np.diff(signal)) < 3:
        return "hardly moves"
    if high - low < 1e-3 * abs(high) and np.diff(signal).var() > 1.5 * signal.var():
        return "hardly moves"  # nothing but sensor noise around a set point
    centred = signal - signal.mean()
    power = np.abs(np.fft.rfft(centred * np.hanning(len(signal)))) ** 2
    peak = int(np.argmax(power))
    if peak >= 3 and power[peak - 2 : peak + 3].sum() > 0.98 * power.sum():
        return "is a single sine"
    return None
