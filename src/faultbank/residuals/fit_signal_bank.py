"""Identifying a SignalBank from healthy records, once for each set of folds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.core.errors import InputError, listing, warn
from faultbank.core.numerics import Array
from faultbank.identify import ridge
from faultbank.identify.arx import LagMoments, choose_order
from faultbank.identify.dead_time import DeadTimes, find_dead_times
from faultbank.identify.frisch import fit_frisch
from faultbank.identify.regressors import LAGS, Lifting, fresh_taps, tap
from faultbank.residuals.bank_settings import BankSettings
from faultbank.residuals.folds import Folds, as_logged, training_sets, typical_length, usable_rows
from faultbank.residuals.kalman import KalmanBank, ObserverBank
from faultbank.residuals.noise_scale import NoiseScale
from faultbank.residuals.observer import CANDIDATE_POLES, place_poles, pole_cost
from faultbank.residuals.refine import residuals_of, with_ensembles, with_noise_scale, with_skill
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.signal_bank import OUTPUT_TIME_CONSTANTS, SignalBank
from faultbank.residuals.tracker import ParameterTracker
from faultbank.systems.arx import Arx

_TIME_CONSTANTS = np.array([4.0, 12.0, 36.0, 108.0])  # of the input filters, in rows
_NONLINEAR_WIN = 0.9  # more nonlinear terms must cut the held-out squared error to this share


@dataclass(frozen=True)
class SignalBanks:
    banks: list[SignalBank]  # in the order of `training_sets`
    orders: list[int]
    nonlinear: list[bool]
    unstable: list[str]
    pole_cost: Array | None  # V(p) (candidates, outputs), where it chose the observers' poles


def fit_signal_banks(
    folds: Folds,
    names: Sequence[str],
    inputs: int,
    settings: BankSettings,
    faulty: Sequence[Array] = (),
    proportional: bool = False,
    starts_often: bool = False,
) -> SignalBanks:
    """`faulty` records are needed only to choose observer poles.

    Where sensor faults are `proportional` and outputs span a wide range, a model of the signals'
    logarithms is tried too, and the one with the lower relative error out of fold is kept.
    """
    everything = np.vstack([record for fold in folds[:-1] for record in fold])
    scalings = [Scaling.linear(everything)]
    if proportional and settings.nonlinear and Scaling.spans_widely(everything[:, inputs:]):
        scalings.append(Scaling.logarithmic(everything))
    tried = [_fit(folds, scaling, names, inputs, settings, faulty) for scaling in scalings]
    best = tried[0] if len(tried) == 1 else min(tried, key=lambda own: _relative_error(own, folds))
    if best.unstable:
        warn(f"The model of {listing(best.unstable)} is unstable; its free run is stabilised.")
    return replace(best, banks=with_noise_scale(best.banks, folds, starts_often))


def _relative_error(fitted: SignalBanks, folds: Folds) -> float:
    errors = [
        residuals_of(bank, record)
        * (bank.scaling.unit(record) / (np.abs(record) + 1e-300))[:, None, bank.inputs :]
        for bank, fold in zip(fitted.banks, folds[:-1], strict=False)
        for record in fold
    ]
    return float(np.log(np.nanquantile(np.abs(np.concatenate(errors)), 0.9, axis=0)).sum())


def _fit(
    folds: Folds,
    scaling: Scaling,
    names: Sequence[str],
    inputs: int,
    settings: BankSettings,
    faulty: Sequence[Array],
) -> SignalBanks:
    length = typical_length(folds[:-1])
    time_constants = _TIME_CONSTANTS[length / 8 >= _TIME_CONSTANTS]
    standard = [[scaling(record) for record in fold] for fold in folds]
    dead_times = DeadTimes()
    if inputs and settings.method != "frisch":
        dead_times = find_dead_times(standard[:-1], inputs, time_constants, length)
    standard = [[dead_times.among(record, inputs) for record in fold] for fold in standard]
    drives = inputs + len(dead_times.inputs)
    rows = np.vstack([record[:, :drives] for fold in standard[:-1] for record in fold])
    lifting = _lifting(rows, names[:inputs], settings)

    models, arx_widths = _fit_arx(standard, lifting, settings, length)
    free_run, weights, widths = _fit_regressions(standard, lifting, time_constants, length)
    # Terms that nothing uses would only slow every later row.
    width = max(*widths, *arx_widths, drives)
    weights = _narrowed(weights, len(time_constants) + LAGS, lifting.widths[-1], width)
    lifting = lifting.narrowed(width)

    kinds = [
        k for k in dict.fromkeys(settings.residuals) if k != "cross" or len(names) > inputs + 1
    ]
    banks, cost = [], None
    for seen, fitted, regression in zip(training_sets(folds), models, weights, strict=True):
        kept = [record for fold in seen for record in standard[fold]]
        driven = [_with_constant(model, width) for model in fitted]
        bank = SignalBank(
            scaling,
            lifting,
            _frisch_bank(kept, inputs, fitted, width)
            if settings.method == "frisch"
            else KalmanBank.from_arx(driven),
            ObserverBank.from_arx([model.stabilised(1 - 2 / length) for model in driven]),
            np.ones(len(driven), dtype=bool),
            time_constants,
            regression,
            tuple(kinds or ["free_run"]),
            NoiseScale.untrained(np.zeros((1, LAGS, inputs))),
            dead_times=dead_times,
        )
        if "observer" in kinds:
            abnormal = [dead_times.among(scaling(record), inputs) for record in faulty]
            observers, cost = _observers(driven, lifting, kept, abnormal, settings)
            bank = replace(bank, observers=observers)
        if "parameters" in kinds:
            drive, y = _drive(lifting, np.vstack(kept)[None])
            tracker = ParameterTracker.of(driven, drive[0], y[0], settings.tracker_memory)
            bank = replace(bank, tracker=tracker)
        banks.append(bank)

    simulated = _simulation_error(banks, standard[:-1], length) < free_run
    banks = with_ensembles([replace(bank, simulated=simulated) for bank in banks], folds)
    return SignalBanks(
        with_skill(banks, folds),
        [model.order for model in models[-1]],
        [max(pair) > drives for pair in zip(arx_widths, widths, strict=True)],
        [n for n, model in zip(names[inputs:], models[-1], strict=True) if not model.is_stable],
        cost,
    )


def _lifting(inputs: Array, names: Sequence[str], settings: BankSettings) -> Lifting:
    if settings.operating_points == 1:
        return Lifting.polynomial(inputs, 3 if settings.nonlinear else 1)
    known = list(names)
    if settings.schedule not in known:
        raise InputError(
            f"bank.schedule must name the input that sets the operating point: {listing(known)}."
        )
    return Lifting.scheduled(inputs, known.index(settings.schedule), settings.operating_points)


def _fit_arx(
    folds: Folds, lifting: Lifting, settings: BankSettings, length: int
) -> tuple[list[list[Arx]], list[int]]:
    """Models for each set of folds, and how many lifted inputs each output uses."""
    inputs, width = len(lifting.low), lifting.widths[-1]
    rows = sum(usable_rows(record, length).sum() for fold in folds[:-1] for record in fold)
    supported = min(length // 8, rows // (12 * (inputs + 1)))  # a dozen rows for each parameter
    lags = settings.order or max(1, min(settings.max_order, supported))
    lifted = [[np.hstack([lifting(r[:, :inputs]), r[:, inputs:]]) for r in fold] for fold in folds]
    parts = [LagMoments.of(fold, width, lags) for fold in lifted[:-1]]
    total = LagMoments(np.sum([part.gram for part in parts], axis=0), width, lags)
    without = [total - part for part in parts]
    spare = LagMoments.of(lifted[-1], width, lags).gram if lifted[-1] else 0.0
    whole = LagMoments(total.gram + spare, width, lags)
    fewest = min(rest.rows for rest in without)
    by_output, used_by_output = [], []
    for output in range(folds[0][0].shape[1] - inputs):
        best_error, best, best_used = np.inf, [], inputs
        for used in lifting.widths:
            if used > inputs and 2 * (used + 1) * (lags + 1) > fewest:
                continue
            order = settings.order or choose_order(total, output, used, settings.criterion)
            models = [moments.solve(output, order, used) for moments in (*without, total, whole)]
            held_out = zip(parts, models, strict=False)
            error = sum(part.squared_error(output, model) for part, model in held_out)
            if error < _NONLINEAR_WIN * best_error:
                best_error, best, best_used = error, models, used
        by_output.append(best)
        used_by_output.append(best_used)
    return [list(models) for models in zip(*by_output, strict=True)], used_by_output


def _fit_regressions(
    folds: Folds, lifting: Lifting, time_constants: Array, length: int
) -> tuple[Array, Array, list[int]]:
    """The free-run error, the weights of both kinds of residual, and the lifted inputs in use."""
    grams = ridge.fold_grams(folds, lambda record: _gram(record, lifting, time_constants, length))
    taps, width = LAGS + len(time_constants), lifting.widths[-1]
    input_columns = np.arange(taps * width).reshape(taps, width)
    output_columns = np.arange(input_columns.size, grams.shape[1] - 1)
    own = output_columns.reshape(LAGS + len(OUTPUT_TIME_CONSTANTS), -1).T
    shapes = [(depth, used) for depth in (1, *range(LAGS, taps + 1)) for used in lifting.widths]
    mean = 0, ridge.regress(own[:0, 0], own[:, 0])
    free, cross = [mean], [mean]
    for depth, used in sorted(shapes, key=lambda shape: (shape[0] * shape[1], shape[0])):
        shared, others = input_columns[:depth, :used].ravel(), own[:, :depth]
        free.append((shared.size, ridge.regress(shared, own[:, 0])))
        if used or depth <= own.shape[1]:
            cross.append((shared.size + others.size, ridge.regress_on_others(shared, others)))
    free_run = ridge.cross_fit(grams, free)
    weights = np.concatenate([free_run.weights, ridge.cross_fit(grams, cross).weights], axis=2)
    active = (weights[-2, : input_columns.size] != 0).reshape(taps, width, 2, len(own))
    counts = active.any(axis=(0, 2)).sum(axis=0)
    widths = [min(used for used in lifting.widths if used >= count) for count in counts]
    return free_run.error, weights, widths


def _gram(record: Array, lifting: Lifting, time_constants: Array, length: int) -> Array:
    u, y = lifting(record[:, : len(lifting.low)]), record[:, len(lifting.low) :].copy()
    blocks = [
        tap(series, constants, fresh_taps(series.shape[1], constants))
        for series, constants in ((u, time_constants), (y, np.array(OUTPUT_TIME_CONSTANTS)))
    ]
    design = np.hstack([*(b.reshape(len(y), b[0].size) for b in blocks), np.ones((len(y), 1))])
    design = design[usable_rows(record, length)]
    return design.T @ design


def _narrowed(weights: Array, taps: int, width: int, kept: int) -> Array:
    dropped = np.arange(taps * width).reshape(taps, width)[:, kept:]
    return np.delete(weights, dropped.ravel(), axis=1)


def _with_constant(model: Arx, width: int) -> Arx:
    """On the first `width` lifted inputs and a constant one, which takes over the offset."""
    b = np.zeros((model.order + 1, width + 1))
    b[:, : min(width, model.b.shape[1])] = model.b[:, :width]
    b[0, -1] = model.offset
    return Arx(model.a, b, 0.0, model.variance)


def _drive(lifting: Lifting, runs: Array) -> tuple[Array, Array]:
    """(runs, time, signals) as the lifted inputs with their constant, and the outputs."""
    inputs = len(lifting.low)
    lifted = np.nan_to_num([lifting(run[:, :inputs]) for run in runs])
    return np.dstack([lifted, np.ones(runs.shape[:2])]), runs[:, :, inputs:]


def _frisch_bank(records: list[Array], inputs: int, like: list[Arx], width: int) -> KalmanBank:
    u, y = [r[:, :inputs] for r in records], [r[:, inputs:] for r in records]
    fit = fit_frisch(u, y, [model.order for model in like])
    input_variance = np.r_[fit.input_variance, np.zeros(width + 1 - inputs)]
    driven = [_with_constant(model, width) for model in fit.models]
    return KalmanBank.from_sensor_noise(driven, input_variance, fit.output_variance + 1e-12)


def _observers(
    models: list[Arx],
    lifting: Lifting,
    healthy: list[Array],
    faulty: list[Array],
    settings: BankSettings,
) -> tuple[ObserverBank, Array | None]:
    if settings.observer_poles:
        return place_poles(models, [settings.observer_poles] * len(models)), None

    def stacked(records: list[Array]) -> tuple[Array, Array]:
        length = typical_length([records])
        return _drive(lifting, np.array([r[:length] for r in records if len(r) >= length]))

    cost = pole_cost(models, stacked(healthy), stacked(faulty))
    return place_poles(models, [[pole] for pole in CANDIDATE_POLES[cost.argmin(axis=0)]]), cost


def _simulation_error(banks: list[SignalBank], folds: Folds, length: int) -> Array:
    """Each fold's bank runs free over the whole log, where slow errors have time to build up."""
    errors = []
    for record, fold in as_logged(folds):
        drive, y = _drive(banks[0].lifting, record[None])
        usable = usable_rows(record, length)
        errors += [banks[k].simulation.run(drive, y)[0, usable & (fold == k)] for k in set(fold)]
    return np.nanmean(np.vstack(errors) ** 2, axis=0)
