"""Interacting Kalman filters that weigh a fault against health.

Each directional residual is  y = e + a f,  with the healthy error e of the error model, the fault's
regressor a, and its size f. A filter runs for each of three modes: health (f = 0), a steady fault,
and a growing one, whose slope is a state too. Before each row the modes pass probability to each
other, and their states with it, so a fault may jump in, creep in, level off or clear. The row
weighs each such change before the states are mixed. Mixed first, the small chance that a fault
has just cleared would blur health's filter in every row, until health had lost for good.

A fault smears into the residuals of the others. When the surest fault at a position clears, the
slow filters of all others there start afresh, as their past was its smearing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import kernel, merged
from faultbank.core.numerics import Array
from faultbank.core.simd import (
    LANES,
    Lanes,
    absolute,
    any_of,
    as_lanes,
    exp,
    in_all,
    is_number,
    larger,
    log,
    of_four,
    opposite,
    smaller,
    sqrt,
    where,
)
from faultbank.evidence.error_model import COMPONENTS, ErrorModel

HEALTH, STEADY, GROWING, MODES = range(4)
# Health has only the error's components as states, a steady fault the size too, and so on.
_SIZE, _SLOPE, _STATES = range(COMPONENTS, COMPONENTS + 3)
_PAIRS = _STATES * (_STATES + 1) // 2

# What the filters of one series say in each row. All but ODDS suppose that the fault is there.
(
    ODDS,  # the logarithm of the odds against health
    SIZE,
    DEVIATION,  # of the size
    STEADY_SIZE,
    GROWING_SIZE,
    GROWTH,  # the chance that it grows
    SLOPE,  # per row, if it does
    SLOPE_DEVIATION,
    NIS,  # the recent mean square of the innovations, relative to what was expected
    ONSET,
    READINGS,
) = range(11)

_LEAST_CHANCE = 1e-30  # so that no mode dies out for good
_LEAST_SHARE = 1e-6  # of a mode, below which a filter that joins it changes nothing
# An innovation is the less likely, to this power, the further it passes the largest jump and so
# many of its deviations.
_TAPER, _PLAINLY = 6, 4.0
_MOST_FAVOUR = 300.0  # log odds whose exponential is still finite
_SUREST_LEVEL = 1e-6  # of the white noise's variance; rounding could take a level's below 0
_CHANCE, _ONSET, _VARIANCE, _NOISE, _GAIN, _SAID, _FLOW, _VECTORS = range(8)  # in the scratch


class FilterSettings(NamedTuple):
    # How often each is expected within the horizon. A steady fault seldom turns to growing, or
    # its size would follow every slow error.
    jumps: float = 1.0
    creeps: float = 10.0
    clears: float = 5.0
    turns: float = 0.05
    reinitialisations: float = 3.0
    standing: float = 0.1  # the chance of a fault in a log's first row
    tails: int = 3  # Student's degrees of freedom: of an innovation, and
    level_tails: int = 10  # of the error itself
    calm: float = 16.0  # the NIS that heavy tails cover; beyond it the noise is taken as larger
    largest_surprise: float = 100.0  # that one row adds to the NIS
    nis_memory: float = 20.0  # rows
    most_reinitialised: float = 0.01  # the probability that one row's level can move
    run_off: float = 5.0  # times what a row and the priors allow; a state beyond that starts anew
    clearly: float = 3.0  # deviations from which a fault counts as the cause of smearing
    upsets: float = 0.03  # the chance that a row's error jumps to any level that health has
    abruptness: float = 300.0  # by which a jump beyond all of health's is likelier to begin a fault
    weighs_changes: bool = True  # whether a row weighs each change of mode, or only the mixtures


@dataclass
class FilterState:
    """The series are in blocks of LANES. Copies of the last one fill its block."""

    mean: Array  # (blocks, MODES, states, LANES): the error's components, the size and the slope
    covariance: Array  # (blocks, MODES, pairs of states, LANES): the lower triangle, row by row
    chance: Array  # (blocks, MODES, LANES)
    onset: Array
    nis: Array  # (blocks, LANES)

    @classmethod
    def start(cls, errors: ErrorModel, size_variance: Array, standing: float) -> "FilterState":
        variances = np.zeros((len(size_variance), MODES, _STATES))
        variances[:, :, :COMPONENTS] = errors.variances[:, None, 1:]
        variances[:, STEADY:, _SIZE] = size_variance[:, None]
        rows, columns = np.tril_indices(_STATES)
        chance = in_blocks(np.tile([1 - standing, standing, 0.0], (len(variances), 1)))
        covariance = in_blocks(variances[:, :, rows] * (rows == columns))
        mean, nis = 0 * in_blocks(variances), np.ones((len(chance), LANES))
        return cls(mean, covariance, chance, np.nan * chance, nis)


def in_blocks(by_series: Array) -> Array:
    """(series, …) -> (blocks, …, LANES)"""
    filled = np.minimum(np.arange(len(by_series) + -len(by_series) % LANES), len(by_series) - 1)
    return np.ascontiguousarray(np.moveaxis(by_series[filled.reshape(-1, LANES)], 1, -1))


def fresh_scratch() -> tuple[Array, Array, Array]:
    """Means and covariances with one more slot than modes, for a filter without a past; vectors."""
    x, P = (np.zeros((MODES + 1, size, LANES)) for size in (_STATES, _PAIRS))
    return x, P, np.zeros((_VECTORS, READINGS, LANES))


@kernel
def run_filters(
    time: Array,
    directional: Array,
    regressors: Array,
    noise_scales: Array,
    restarts: Array,
    all_poles: Array,
    variances: Array,
    size_variances: Array,
    largest_jumps: Array,
    transitions: Array,
    growth_rate: float,
    reinitialisation_rate: float,
    faults: int,
    leading: Array,
    smeared: Array,
    settings: FilterSettings,
    stack: tuple[Array, Array, Array, Array, Array],
    scratch: tuple[Array, Array, Array],
) -> Array:
    """The data is (time, series), and all else that goes by series is `in_blocks`.

    `stack` holds the arrays of a `FilterState`, for one asset or several.
    """
    series, together = directional.shape[1], faults * len(leading)
    readings = np.empty((len(time), series, READINGS))
    leaders = np.empty(series // together, np.int64)
    x, P, vectors = as_lanes(scratch[0]), as_lanes(scratch[1]), as_lanes(scratch[2])
    chance, onset, variance = vectors[_CHANCE], vectors[_ONSET], vectors[_VARIANCE]
    noise, gain, said, flow = vectors[_NOISE], vectors[_GAIN], vectors[_SAID], vectors[_FLOW]
    for t in range(len(time)):
        offset = t * len(variances) % len(stack[0])
        of_asset = slice(offset, offset + len(variances))
        means, covariances, chances = stack[0][of_asset], stack[1][of_asset], stack[2][of_asset]
        onsets, all_nis = stack[3][of_asset], stack[4][of_asset]
        for position in range(len(leaders)):
            first = position * together
            leaders[position] = _surest(
                means, covariances, chances, first, first + together, leading, settings.clearly
            )
        for block in range(len(all_nis)):
            mean, covariance = as_lanes(means)[block], as_lanes(covariances)[block]
            prior, began = as_lanes(chances)[block], as_lanes(onsets)[block]
            wide, nis = as_lanes(size_variances)[block], as_lanes(all_nis)[block]
            poles, bound = as_lanes(all_poles)[block], as_lanes(largest_jumps)[block]
            y, a = _read(directional, t, block), _read(regressors, t, block)
            noise_scale, restart = _read(noise_scales, t, block), _read(restarts, t, block) > 0.0
            scale, now = larger(nis / settings.calm, 1.0), in_all(time[t])
            for i in range(1 + COMPONENTS):
                variance[i] = as_lanes(variances)[block, i] * noise_scale * noise_scale
                renewed = scale * (1.0 - poles[i - 1] * poles[i - 1] if i else in_all(1.0))
                noise[i] = variance[i] * where(restart, 1.0, renewed)
            for mode in range(MODES - 1, HEALTH, -1):
                began[mode] = where(is_number(began[STEADY]), began[mode], now)
            began[HEALTH] = onset[MODES] = now

            seen, calm = is_number(y), larger(nis / scale, 1.0)
            y, kept = where(seen, y, 0.0), where(restart, 0.0, 1.0)
            whole = in_all(0.0)  # the error's variance
            for i in range(1 + COMPONENTS):
                whole += scale * variance[i]
            errors = calm, whole, bound * noise_scale * noise_scale
            for mode in range(MODES):
                absent = present = in_all(1.0)
                if settings.weighs_changes:
                    absent, present = _likelihoods(
                        mean, covariance, mode, y, a, poles, kept, noise, wide, errors, settings
                    )
                for target in range(MODES):
                    faulty = target == STEADY or (target == GROWING and mode != HEALTH)
                    fit = where(seen, present if faulty else absent, 1.0)
                    flow[mode * MODES + target] = prior[mode] * transitions[mode, target] * fit
            _interact(mean, covariance, flow, began, x, P, chance, onset)
            _let_faults_begin(P, flow, chance, wide, growth_rate)
            _predict(x, P, poles, noise, kept)
            if any_of(seen):
                surprise = _correct(x, P, chance, onset, seen, y, a, noise[0], calm, settings, gain)
                nis += where(seen, (scale * surprise - nis) / settings.nis_memory, 0.0)
                lost = seen & _has_run_off(x, y, a, variance, wide, settings.run_off)
                if any_of(lost):
                    for mode in range(MODES):
                        _forget(x, P, mode, lost, variance, wide * (mode != HEALTH))
                        _update(x, P, mode, lost, y, a, variance[0], gain)
                rates = reinitialisation_rate, reinitialisation_rate / faults
                # Where the level says little, a jump beyond all of health's is not doubted later.
                doubted = seen & opposite(whole > errors[2])
                _reinitialise(
                    x, P, chance, onset, doubted, y, a, variance, wide, rates, settings, gain
                )

            total = chance[HEALTH] + chance[STEADY] + chance[GROWING]
            for mode in range(MODES):
                prior[mode], began[mode] = larger(chance[mode] / total, _LEAST_CHANCE), onset[mode]
                for i in range(_STATES):
                    mean[mode, i] = x[mode, i]
                for i in range(_PAIRS):
                    covariance[mode, i] = P[mode, i]
            as_lanes(all_nis)[block] = said[NIS] = nis
            _report(x, P, prior, began, said)
            for s in range(block * LANES, min((block + 1) * LANES, series)):
                for reading in range(READINGS):
                    readings[t, s, reading] = scratch[2][_SAID, reading, s % LANES]

        for leader in leaders:
            if leader >= 0 and chances[leader // LANES, HEALTH, leader % LANES] >= 0.5:
                for s in range(leader - leader % together, leader - leader % together + together):
                    if smeared[s % len(leading)] and s // len(leading) != leader // len(leading):
                        block, own = divmod(s, LANES)
                        _start_afresh(
                            means, covariances, s, variances, noise_scales[t, s], size_variances
                        )
                        chances[block, HEALTH, own], chances[block, GROWING, own] = (
                            1.0,
                            _LEAST_CHANCE,
                        )
                        chances[block, STEADY, own] = settings.standing / faults
                        for mode in range(MODES):
                            onsets[block, mode, own] = time[t]
    return readings


@merged
def _at(i: int, k: int) -> int:
    """Where the covariance of two states is kept."""
    return max(i, k) * (max(i, k) + 1) // 2 + min(i, k)


@merged
def _read(data: Array, t: int, block: int) -> Lanes:
    s, last = block * LANES, data.shape[1] - 1
    return of_four(
        data[t, s], data[t, min(s + 1, last)], data[t, min(s + 2, last)], data[t, min(s + 3, last)]
    )


@merged
def _surest(
    means: Array,
    covariances: Array,
    chances: Array,
    first: int,
    last: int,
    leading: Array,
    clearly: float,
) -> int:
    """The series whose fault is believed and stands out the most, or -1."""
    surest, lead = -1, clearly**2
    for s in range(first, last):
        block, own = divmod(s, LANES)
        if chances[block, HEALTH, own] < 0.5 and leading[s % len(leading)]:
            mode = GROWING if chances[block, GROWING, own] > chances[block, STEADY, own] else STEADY
            variance = covariances[block, mode, _at(_SIZE, _SIZE), own]
            square = means[block, mode, _SIZE, own] ** 2 / variance
            if square > lead:
                surest, lead = s, square
    return surest


@merged
def _start_afresh(
    means: Array,
    covariances: Array,
    s: int,
    variances: Array,
    noise_scale: float,
    size_variances: Array,
) -> None:
    """`_forget` for every mode of one series."""
    block, own = divmod(s, LANES)
    for mode in range(MODES):
        for i in range(_STATES):
            means[block, mode, i, own] = 0.0
        for i in range(_PAIRS):
            covariances[block, mode, i, own] = 0.0
        for i in range(COMPONENTS):
            covariances[block, mode, _at(i, i), own] = variances[block, 1 + i, own] * noise_scale**2
        covariances[block, mode, _at(_SIZE, _SIZE), own] = size_variances[block, own] * (mode > 0)


@merged
def _likelihoods(
    mean: Array,
    covariance: Array,
    mode: int,
    y: Lanes,
    a: Lanes,
    poles: Array,
    kept: Lanes,
    noise: Array,
    size_variance: Lanes,
    errors: tuple[Lanes, Lanes, Lanes],
    settings: FilterSettings,
) -> tuple[Lanes, Lanes]:
    """Of the row after a mode: if it has no fault, and if it has one."""
    error = of_error = shared = in_all(0.0)
    for k in range(COMPONENTS):
        error += poles[k] * mean[mode, k]
        shared += poles[k] * (covariance[mode, _at(_SIZE, k)] + covariance[mode, _at(_SLOPE, k)])
        for i in range(k + 1):
            of_error += (2.0 if i < k else 1.0) * poles[i] * poles[k] * covariance[mode, _at(i, k)]
    absent, left = larger(kept * of_error, 0.0), y - kept * error
    for k in range(COMPONENTS):
        absent += noise[1 + k]
    of_size = covariance[mode, _at(_SIZE, _SIZE)] + size_variance * (mode == HEALTH)
    of_size += 2.0 * covariance[mode, _at(_SLOPE, _SIZE)] + covariance[mode, _at(_SLOPE, _SLOPE)]
    present = larger(absent + a * (2.0 * kept * shared + a * of_size), 0.0)
    effect = a * (mean[mode, _SIZE] + mean[mode, _SLOPE])
    unsure, abrupt = a * a * of_size, left * left > errors[2] + _PLAINLY**2 * absent
    weight = where(abrupt, settings.abruptness if mode == HEALTH else 1.0, 1.0)
    return (
        _fit(left, absent + noise[0], y, in_all(0.0), errors, settings),
        weight * _fit(left - effect, present + noise[0], y - effect, unsure, errors, settings),
    )


@merged
def _fit(
    innovation: Lanes,
    variance: Lanes,
    error: Lanes,
    unsure: Lanes,
    errors: tuple[Lanes, Lanes, Lanes],
    settings: FilterSettings,
) -> Lanes:
    """The error follows from the last, or after an upset lies anywhere that health's does.

    `errors` holds the factor on its tails, its variance, and the square of its largest jump.
    """
    (calm, whole, bound), square = errors, innovation * innovation
    upset = _student(error * error, whole + unsure, in_all(1.0), settings.level_tails)
    beyond = _power(1.0 + square / (bound + _PLAINLY**2 * variance), _TAPER)
    return (_student(square, variance, calm, settings.tails) + settings.upsets * upset) / beyond


@merged
def _student(square: Lanes, variance: Lanes, calm: Lanes, tails: int) -> Lanes:
    """The density of an innovation with this square, up to a factor."""
    tail = _power(1.0 + square / (variance * tails * calm), (tails + 1) // 2)
    return 1.0 / (sqrt(variance) * tail)


@merged
def _interact(
    mean: Array,
    covariance: Array,
    flow: Array,
    began: Array,
    x: Array,
    P: Array,
    chance: Array,
    onset: Array,
) -> None:
    """Each mode starts the row from the mixture of those that can lead to it.

    So does its onset. The likeliest source's would not do: a mode is nearly always its own.
    """
    for mode in range(MODES):
        w0, w1, w2 = flow[mode], flow[MODES + mode], flow[2 * MODES + mode]
        chance[mode] = total = w0 + w1 + w2
        w0, w1, w2 = w0 / total, w1 / total, w2 / total
        onset[mode] = began[0] + w1 * (began[1] - began[0]) + w2 * (began[2] - began[0])
        pair = 0
        for i in range(_SIZE + mode):
            x[mode, i] = w0 * mean[0, i] + w1 * mean[1, i] + w2 * mean[2, i]
            d0, d1, d2 = mean[0, i] - x[mode, i], mean[1, i] - x[mode, i], mean[2, i] - x[mode, i]
            for k in range(i + 1):
                P[mode, pair] = (
                    w0 * (covariance[0, pair] + d0 * (mean[0, k] - x[mode, k]))
                    + w1 * (covariance[1, pair] + d1 * (mean[1, k] - x[mode, k]))
                    + w2 * (covariance[2, pair] + d2 * (mean[2, k] - x[mode, k]))
                )
                pair += 1


@merged
def _let_faults_begin(
    P: Array, flow: Array, chance: Array, size_variance: Lanes, rate: float
) -> None:
    """What comes from health has a size of which nothing is known, or such a slope."""
    jumped = flow[STEADY] / chance[STEADY]
    P[STEADY, _at(_SIZE, _SIZE)] += jumped * size_variance
    begun = flow[GROWING] + flow[STEADY * MODES + GROWING]
    P[GROWING, _at(_SLOPE, _SLOPE)] += begun / chance[GROWING] * size_variance * rate**2


@merged
def _predict(x: Array, P: Array, poles: Array, noise: Array, kept: Lanes) -> None:
    for mode in range(MODES):
        for k in range(COMPONENTS):
            pole = kept * poles[k]
            x[mode, k] *= pole
            P[mode, _at(k, k)] = P[mode, _at(k, k)] * pole * pole + noise[1 + k]
            for i in range(k + 1, _STATES):
                P[mode, _at(i, k)] *= pole * poles[i] if i < COMPONENTS else pole
    x[GROWING, _SIZE] += x[GROWING, _SLOPE]
    P[GROWING, _at(_SIZE, _SIZE)] += P[GROWING, _at(_SLOPE, _SIZE)]
    for k in range(_STATES - 1, -1, -1):  # the size's own variance takes the new cross term
        P[GROWING, _at(_SIZE, k)] += P[GROWING, _at(_SLOPE, k)]


@merged
def _correct(
    x: Array,
    P: Array,
    chance: Array,
    onset: Array,
    seen: Lanes,
    y: Lanes,
    a: Lanes,
    white: Lanes,
    calm: Lanes,
    settings: FilterSettings,
    scratch: Array,
) -> Lanes:
    """Update each mode, and make their chances sum to 1. Returns the mean surprise."""
    total = surprise = in_all(0.0)
    for mode in range(MODES):
        before = x[mode, _SIZE]
        square, expected = _update(x, P, mode, seen, y, a, white, scratch)
        if not settings.weighs_changes:
            chance[mode] *= where(seen, _student(square, expected, calm, settings.tails), 1.0)
        moved = x[mode, _SIZE] - before
        jumped = moved * moved > before * before + P[mode, _at(_SIZE, _SIZE)]
        onset[mode] = where(jumped, onset[MODES], onset[mode])
        total += chance[mode]
        surprise += chance[mode] * smaller(square / expected, settings.largest_surprise)
    for mode in range(MODES):
        chance[mode] /= total
    return surprise / total


@merged
def _update(
    x: Array, P: Array, mode: int, seen: Lanes, y: Lanes, a: Lanes, white: Lanes, PH: Array
) -> tuple[Lanes, Lanes]:
    """The Kalman update for H = [1 … 1, a, 0]. Returns the innovation's square and variance."""
    for i in range(_STATES):
        total = a * P[mode, _at(i, _SIZE)]
        for k in range(COMPONENTS):
            total += P[mode, _at(i, k)]
        PH[i] = total
    innovation, expected = y - a * x[mode, _SIZE], a * PH[_SIZE]
    for k in range(COMPONENTS):
        innovation -= x[mode, k]
        expected += PH[k]
    expected = larger(expected, 0.0) + white
    weight = where(seen, 1.0 / expected, 0.0)
    for i in range(_STATES):
        gain = PH[i] * weight
        x[mode, i] += gain * innovation
        for k in range(i + 1):
            P[mode, _at(i, k)] -= gain * PH[k]
    return innovation * innovation, expected


@merged
def _power(base: Lanes, exponent: int) -> Lanes:
    result = in_all(1.0)
    while exponent:
        result, base, exponent = (
            result * base if exponent % 2 else result,
            base * base,
            exponent // 2,
        )
    return result


@merged
def _has_run_off(
    x: Array, y: Lanes, a: Lanes, variance: Array, size_variance: Lanes, factor: float
) -> Lanes:
    """Under noise far beyond the model's, parts of a state can grow while their sum stays right."""
    most = y * y + variance[COMPONENTS] + variance[0] + (1.0 + a * a) * size_variance
    within = is_number(y)
    for mode in range(MODES):
        square = a * a * x[mode, _SIZE] * x[mode, _SIZE]
        for i in range(COMPONENTS):
            square += x[mode, i] * x[mode, i]
        within = within & (square <= factor**2 * most)
    return opposite(within)


@merged
def _forget(
    x: Array, P: Array, mode: int, chosen: Lanes, variance: Array, size_variance: Lanes
) -> None:
    for i in range(_STATES):
        x[mode, i] = where(chosen, 0.0, x[mode, i])
        for k in range(i):
            P[mode, _at(i, k)] = where(chosen, 0.0, P[mode, _at(i, k)])
        own = variance[1 + i] if i < COMPONENTS else size_variance * (i == _SIZE)
        P[mode, _at(i, i)] = where(chosen, own, P[mode, _at(i, i)])


@merged
def _reinitialise(
    x: Array,
    P: Array,
    chance: Array,
    onset: Array,
    seen: Lanes,
    y: Lanes,
    a: Lanes,
    variance: Array,
    size_variance: Lanes,
    rates: tuple[float, float],
    settings: FilterSettings,
    scratch: Array,
) -> None:
    """The past may have misled: heavy tails can swallow a step, and a manoeuvre can pass for one.

    So a filter without a past joins the mode that this row's level favours, the more strongly
    the less that mode is believed. The `rates` are those for health and for a steady fault.
    """
    healthy = variance[0]
    for i in range(COMPONENTS):
        healthy += variance[1 + i]
    faulty = healthy + a * a * size_variance
    freedom = settings.level_tails
    tails = (1.0 + y * y / (healthy * freedom)) / (1.0 + y * y / (faulty * freedom))
    favour = smaller(
        log(_power(tails, freedom + 1) * healthy / faulty + 1e-300) * 0.5, _MOST_FAVOUR
    )
    steady = favour > 0.0
    doubted = where(steady, chance[HEALTH], 1.0 - chance[HEALTH])
    joining = where(steady, rates[STEADY], rates[HEALTH]) * (exp(absolute(favour) * doubted) - 1.0)
    joining = smaller(joining, settings.most_reinitialised)
    share = joining / (joining + where(steady, chance[STEADY], chance[HEALTH]) + 1e-300)
    for mode in range(GROWING):
        chosen = seen & (share > _LEAST_SHARE) & (steady if mode == STEADY else opposite(steady))
        if any_of(chosen):
            _forget(x, P, MODES, is_number(in_all(0.0)), variance, size_variance * (mode == STEADY))
            _join(x, P, mode, chosen, where(chosen, share, 0.0), a, variance[0], scratch)
            chance[mode] += where(chosen, joining, 0.0)
            onset[mode] = where(chosen & (share > 0.5), onset[MODES], onset[mode])


@merged
def _join(
    x: Array, P: Array, mode: int, chosen: Lanes, share: Lanes, a: Lanes, white: Lanes, apart: Array
) -> None:
    """The new filter starts from the mode's own level: a row's noise must not steer the size."""
    level, unsure = a * x[mode, _SIZE], a * a * P[mode, _at(_SIZE, _SIZE)]
    for i in range(COMPONENTS):
        level += x[mode, i]
        unsure += 2.0 * a * P[mode, _at(i, _SIZE)]
        for k in range(COMPONENTS):
            unsure += P[mode, _at(i, k)]
    _update(x, P, MODES, chosen, level, a, larger(unsure, _SUREST_LEVEL * white), apart)
    for i in range(_SLOPE):
        apart[i] = x[MODES, i] - x[mode, i]
        x[mode, i] += share * apart[i]
        for k in range(i + 1):
            spread = P[mode, _at(i, k)] + share * apart[i] * apart[k]
            P[mode, _at(i, k)] = (1.0 - share) * spread + share * P[MODES, _at(i, k)]


@merged
def _report(x: Array, P: Array, chance: Array, onset: Array, said: Array) -> None:
    faulty, size = chance[STEADY] + chance[GROWING], _at(_SIZE, _SIZE)
    growth, apart = chance[GROWING] / faulty, x[GROWING, _SIZE] - x[STEADY, _SIZE]
    variance = (1.0 - growth) * (P[STEADY, size] + growth * apart * apart)
    said[ODDS] = log(faulty / chance[HEALTH])
    said[SIZE] = x[STEADY, _SIZE] + growth * apart
    said[DEVIATION] = sqrt(larger(variance + growth * P[GROWING, size], 1e-18))
    said[STEADY_SIZE], said[GROWING_SIZE] = x[STEADY, _SIZE], x[GROWING, _SIZE]
    said[GROWTH], said[SLOPE] = growth, x[GROWING, _SLOPE]
    said[SLOPE_DEVIATION] = sqrt(larger(P[GROWING, _at(_SLOPE, _SLOPE)], 1e-24))
    said[ONSET] = where(growth > 0.5, onset[GROWING], onset[STEADY])
