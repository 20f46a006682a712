"""The parameters and noise levels under which healthy records are likeliest.

The extended Kalman filter gives the likelihood. Equations that are only roughly right fit that way
by leaning on the sensors, and then run free badly, which hides slow faults. So the parameters are
also fitted without process noise, and those are kept if they run free much better.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.identify.extended_kalman import ExtendedKalman, Filtered
from faultbank.identify.likelihood import likeliest
from faultbank.systems.equations import MOST_SUBSTEPS
from faultbank.systems.formulas import Formulas

_MOST_ROWS = 12_000  # more no longer improve a few parameters
_SHORTEST_PART = 500  # rows, of a record that is cut to keep to that
_QUIETEST = 1e-4  # no noise is below this share of its signal's deviation
_FIRST_PROCESS_NOISE = 0.05  # per row, in the state's deviation; ample, so far guesses converge
_START_MARGIN = 2.0  # a log may begin this many times further out than the states usually are
_WIDE = 0.3  # an output that varies by this share of its level may have noise in proportion
_FURTHEST_START = 100.0  # in a state's sizes, before anything is fitted
_NUDGE = 1e-7  # the step of the finite differences
_UNDEFINED = 10.0  # what a row costs where the equations give no number, in deviations
_FREE_RUN_WIN = 0.8  # the fit without process noise must cut the squared error to this share
_UNEXPLAINED = 0.25  # the most of an output's variance that a useful free run leaves
_FORGOTTEN = 0.5  # the share of a wrong start that may be left late in a record
_INTEGRATION_ERROR = 0.002  # of the outputs' deviation
_UNDETERMINED = 0.3  # a parameter's deviation, over its size


class Record(NamedTuple):
    steps: Array  # (time,) since the row before; NaN where a record begins
    signals: Array  # (time, signals) in the order of `Formulas.signals`
    outputs: Array

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        """At most about `_MOST_ROWS`, from all over the records."""
        share = min(_MOST_ROWS / sum(len(record.steps) for record in records), 1.0)
        rows = [max(int(share * len(record.steps)), _SHORTEST_PART) for record in records]
        parts = [[array[-n:] for array in record] for record, n in zip(records, rows, strict=True)]
        parts = parts[:: max(sum(len(part[0]) for part in parts) // _MOST_ROWS, 1)]
        parts = [[np.r_[np.nan, steps[1:]], *rest] for steps, *rest in parts]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def step(self) -> float:
        return float(np.nanmedian(self.steps))

    @property
    def age(self) -> Array:
        """How far through its record each row is, from 0 to 1."""
        lengths = np.diff(np.r_[np.flatnonzero(np.isnan(self.steps)), len(self.steps)])
        return np.concatenate([np.arange(length) / length for length in lengths])


@dataclass(frozen=True)
class GreyBox:
    kalman: ExtendedKalman  # with the fitted parameters and noise levels
    free: Array  # which of the quantities were fitted
    guesses: Array
    scales: Array  # the size of each: its guess, or where that is 0, what moves the outputs by σ
    deviations: Array  # of their estimates, and
    noise_deviations: Array  # of the logarithms of the process, sensor and proportional noises
    runs_free: bool  # whether the equations forget their start without any sensor
    by_free_run: bool  # whether the parameters were fitted without process noise

    @property
    def values(self) -> Array:
        return self.kalman.quantities[self.free]

    @property
    def determined(self) -> Array:
        return self.deviations < _UNDETERMINED * np.maximum(self.scales, np.abs(self.values))


def fit_grey_box(
    formulas: Formulas,
    parameters: Sequence[str],
    records: Sequence[Record],
    sizes: Mapping[str, float] | None = None,
) -> GreyBox:
    """The `parameters` are among the formulas' quantities, whose values are the first guesses.

    `sizes` says of some how far off that may be; by default it is by as much as the guess itself.
    """
    data = Record.joined(records)
    free = np.array([list(formulas.quantities).index(name) for name in parameters], dtype=int)
    kalman = _first_filter(formulas, data)
    given = ((sizes or {}).get(name) for name in parameters)
    scales = np.array([s or _scale(kalman, k, data) for s, k in zip(given, free, strict=True)])
    box = GreyBox(kalman, free, kalman.quantities[free], scales, scales, scales, False, False)
    for _ in range(2):  # the first round shows where the states lie, and how fast they move
        box = replace(box, kalman=_finely_stepped(box.kalman, data))
        box = _maximise_likelihood(box, data)
        box = replace(box, kalman=_centred(box.kalman, data))
    box = replace(box, runs_free=forgets(without_sensors(box.kalman), data))
    if not (box.runs_free and formulas.states and len(free)):
        return box
    rival = _refit(replace(box, by_free_run=True), data)
    rival_error, error = (free_run_error(own.kalman, data) ** 2 + 1e-300 for own in (rival, box))
    wins = np.log(rival_error / error).mean() < np.log(_FREE_RUN_WIN)
    # Where something unmeasured drives the plant, no parameters make a free run worth having.
    useful = (rival_error < _UNEXPLAINED * _deviation(data.outputs) ** 2).all()
    return rival if wins and useful else box


def refit_grey_box(box: GreyBox, records: Sequence[Record]) -> GreyBox:
    """The same way, on other records."""
    return _refit(box, Record.joined(records))


def free_running(kalman: ExtendedKalman) -> ExtendedKalman:
    """Without process noise the sensors only find the first state, and then count for nothing."""
    return replace(kalman, process_variance=0 * kalman.process_variance)


def without_sensors(kalman: ExtendedKalman, left_out: int | slice = np.s_[:]) -> ExtendedKalman:
    variance = kalman.sensor_variance.copy()
    variance[left_out] = np.inf
    return replace(kalman, sensor_variance=variance)


def free_run_error(kalman: ExtendedKalman, data: Record) -> Array:
    """(outputs,) the root mean square, after the first quarter of each record."""
    return _rms(_errors(free_running(kalman), data)[data.age > 0.25])


def forgets(kalman: ExtendedKalman, data: Record) -> bool:
    """Whether a wrong start fades from the filter's predictions, as an integrator's would not."""
    usual, late = _errors(kalman, data), data.age > 0.75
    for nudge in np.diag(0.1 * np.sqrt(kalman.first_variance)):
        change = np.abs(_errors(replace(kalman, first=kalman.first + nudge), data) - usual)
        if (_rms(change[late]) > _FORGOTTEN * np.nan_to_num(change[~late]).max(axis=0)).any():
            return False
    return True


def _refit(box: GreyBox, data: Record) -> GreyBox:
    if not box.by_free_run:
        return _maximise_likelihood(box, data)
    first = replace(box.kalman, sensor_variance=free_run_error(box.kalman, data) ** 2)
    fitted = _maximise_likelihood(replace(box, kalman=free_running(first)), data)
    kalman = replace(box.kalman, quantities=fitted.kalman.quantities)
    none = box.free[:0]  # with the parameters fixed, the noise levels are fitted anew
    noise = _maximise_likelihood(
        replace(box, kalman=kalman, free=none, guesses=none, scales=none), data
    )
    return replace(
        fitted, kalman=_centred(noise.kalman, data), noise_deviations=noise.noise_deviations
    )


def _first_filter(formulas: Formulas, data: Record) -> ExtendedKalman:
    """With the guesses, and noise levels from which the search can start."""
    first = np.array([*formulas.states.values()], float)
    values = np.array([*formulas.quantities.values()], float)
    spread = _deviation(data.outputs)
    kalman = ExtendedKalman(formulas.compile(), values, first, 0 * first, 0 * first, spread**2)
    said, wanted = _run(kalman, data), _wanted(data)
    undefined = np.isnan(said.innovations) & wanted
    for name, lost, count in zip(formulas.outputs, undefined.sum(0), wanted.sum(0), strict=True):
        if 2 * lost >= count:
            raise InputError(
                f"equations.outputs.{name} gives no number in {lost} of {count} healthy rows at "
                "the first guesses. Look for a division by 0, or a root or logarithm of less than "
                "0; sqrt(max(x, 0)) avoids that."
            )
    with np.errstate(all="ignore"):
        moved = _rms(said.states - first)
    # A state's size is how far it moves, or what would move the outputs by their deviation.
    size = np.fmin(np.where(moved > 0, moved, np.nan), _state_scales(kalman, data))
    size = np.where(np.isfinite(size), size, 1.0)
    per_row = 1.0 if formulas.discrete else data.step
    noise = _rms(np.diff(data.outputs, axis=0)) if len(first) else _rms(said.innovations)
    noise = np.maximum(noise, 10 * _QUIETEST * spread)
    level = _rms(data.outputs)
    wide = spread > _WIDE * level
    return replace(
        kalman,
        proportional=wide * (noise / np.maximum(level, spread)) ** 2 / 4,
        first_variance=np.clip(moved, size, _FURTHEST_START * size) ** 2,
        process_variance=(_FIRST_PROCESS_NOISE * size) ** 2 / per_row,
        sensor_variance=noise**2,
    )


def _state_scales(kalman: ExtendedKalman, data: Record) -> Array:
    """How much of each state moves an output by its deviation; NaN where none shows it early on."""
    usual, sizes = _errors(kalman, data), []
    for nudge in np.diag(_NUDGE * np.maximum(np.abs(kalman.first), 1)):
        change = np.abs(_errors(replace(kalman, first=kalman.first + nudge), data) - usual)
        effect = np.nan_to_num(change[:_SHORTEST_PART] / _deviation(data.outputs)).max()
        sizes.append(nudge.sum() / effect if effect else np.nan)
    return np.array(sizes)


def _scale(kalman: ExtendedKalman, index: int, data: Record) -> float:
    """A quantity's size or, where it is 0, how much of it moves an output by its deviation."""
    if kalman.quantities[index]:
        return abs(float(kalman.quantities[index]))
    alone = without_sensors(kalman)
    nudge = _NUDGE * np.eye(len(alone.quantities))[index]
    nudged = replace(alone, quantities=alone.quantities + nudge)
    effect = (_rms(_errors(nudged, data) - _errors(alone, data)) / _deviation(data.outputs)).max()
    return float(_NUDGE / effect) if 0 < effect < np.inf else 1.0


def _finely_stepped(kalman: ExtendedKalman, data: Record) -> ExtendedKalman:
    """With substeps doubled until the filter's predictions no longer change."""
    while kalman.equations.substeps < MOST_SUBSTEPS:
        equations = replace(kalman.equations, substeps=2 * kalman.equations.substeps)
        finer = replace(kalman, equations=equations)
        change = _errors(free_running(finer), data) - _errors(free_running(kalman), data)
        if (_rms(change) <= _INTEGRATION_ERROR * _deviation(data.outputs)).all():
            break
        kalman = finer
    return kalman


def _centred(kalman: ExtendedKalman, data: Record) -> ExtendedKalman:
    """A log may begin anywhere, so the filter starts from where the states usually are."""
    states = _run(kalman, data).states
    variance = _START_MARGIN**2 * np.nanvar(states, axis=0) + _QUIETEST**2 * kalman.first_variance
    return replace(kalman, first=np.nanmean(states, axis=0), first_variance=variance)


def _maximise_likelihood(box: GreyBox, data: Record) -> GreyBox:
    """Over the parameters in their scales, and the logarithms of the noise levels."""
    kalman, count, wanted = box.kalman, len(box.free), _wanted(data)
    spread = _deviation(data.outputs)
    noise = np.r_[kalman.process_variance, kalman.sensor_variance, kalman.proportional]
    n, m = len(kalman.first), len(spread)
    per_row = 1.0 if kalman.equations.discrete else data.step
    signal_variance = np.r_[kalman.first_variance / per_row, spread**2, np.ones(m)]
    least = _QUIETEST**2 * signal_variance * (noise > 0)  # a noise that is 0 stays so

    def filter_at(point: Array) -> ExtendedKalman:
        quantities = kalman.quantities.copy()
        quantities[box.free] = box.guesses + point[:count] * box.scales
        levels = np.maximum(noise - least, least) * np.exp(2 * point[count:].clip(-40, 40)) + least
        process, sensor, proportional = np.split(levels, [n, n + m])
        return replace(
            kalman,
            quantities=quantities,
            process_variance=process,
            sensor_variance=sensor,
            proportional=proportional,
        )

    def innovations(point: Array) -> Array:
        said = _run(filter_at(point), data)
        known = (np.abs(said.surprises) < 1e6 * spread) & (said.surprise_variances < np.inf)
        errors = np.where(known, said.surprises, _UNDEFINED * spread)
        variances = np.where(known, said.surprise_variances, spread**2)
        return np.array([errors[wanted], np.log(variances[wanted])])

    start = np.r_[(box.values - box.guesses) / box.scales, np.zeros(len(noise))]
    point, deviations = likeliest(innovations, start)
    return replace(
        box,
        kalman=filter_at(point),
        deviations=deviations[:count] * box.scales,
        noise_deviations=deviations[count:],
    )


def _wanted(data: Record) -> Array:
    return ~np.isnan(data.outputs) & ~np.isnan(data.signals).any(axis=1, keepdims=True)


def _run(kalman: ExtendedKalman, data: Record) -> Filtered:
    return kalman.run(data.signals, data.outputs, data.steps)


def _errors(kalman: ExtendedKalman, data: Record) -> Array:
    return _run(kalman, data).innovations


def _rms(values: Array) -> Array:
    known = np.isfinite(values)
    return np.sqrt((np.where(known, values, 0) ** 2).sum(axis=0) / np.maximum(known.sum(axis=0), 1))


def _deviation(outputs: Array) -> Array:
    spread = np.nanstd(outputs, axis=0)
    return np.where(spread > 0, spread, np.maximum(_rms(outputs), 1.0))
