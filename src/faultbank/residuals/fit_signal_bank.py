"""Identifying a SignalBank from healthy records, once for each fold left out and once from all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from faultbank.errors import InputError, listing, warn
from faultbank.identify import ridge
from faultbank.identify.arx import LagMoments, choose_order
from faultbank.identify.frisch import fit_frisch
from faultbank.identify.regressors import LAGS, Lifting, fresh_taps, tap
from faultbank.numerics import Array
from faultbank.residuals.bank_settings import BankSettings
from faultbank.residuals.kalman import KalmanBank, ObserverBank
from faultbank.residuals.observer import CANDIDATE_POLES, place_poles, pole_cost
from faultbank.residuals.scaling import Scaling
from faultbank.residuals.signal_bank import OUTPUT_TIME_CONSTANTS, SignalBank
from faultbank.residuals.spread import SpreadModel, fit_spread
from faultbank.residuals.tracker import ParameterTracker
from faultbank.systems.arx import Arx

Folds = Sequence[Sequence[Array]]  # for each fold its records (time, signals), none with a gap

_TIME_CONSTANTS = np.array([4.0, 12.0, 36.0, 108.0])
_NONLINEAR_WIN = 0.9


@dataclass(frozen=True)
class SignalBanks:
    banks: list[SignalBank]  # each fold left out in turn, then none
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
) -> SignalBanks:
    """`faulty` records are needed only to choose observer poles.

    Where sensor faults are `proportional` and outputs span a wide range, a model of the signals'
    logarithms is tried too, and the one with the lower relative error out of fold is kept.
    """
    everything = np.vstack([record for fold in folds for record in fold])
    scalings = [Scaling.linear(everything)]
    if proportional and settings.nonlinear and Scaling.spans_widely(everything[:, inputs:]):
        scalings.append(Scaling.logarithmic(everything))
    tried = [_fit(folds, scaling, names, inputs, settings, faulty) for scaling in scalings]
    best = min(tried, key=lambda fitted: _relative_error(fitted, folds)) if tried[1:] else tried[0]
    if best.unstable:
        warn(f"The model of {listing(best.unstable)} is unstable; its free run is stabilised.")
    return best


def _relative_error(fitted: SignalBanks, folds: Folds) -> float:
    errors = [
        _by_kind(bank, record)
        * (bank.scaling.unit(record) / (np.abs(record) + 1e-300))[:, None, bank.inputs :]
        for bank, fold in zip(fitted.banks, folds, strict=False)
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
    standard = [[scaling(record) for record in fold] for fold in folds]
    lifting = _lifting(
        np.vstack([r[:, :inputs] for fold in standard for r in fold]), names, settings
    )
    length = typical_length(folds)
    time_constants = _TIME_CONSTANTS[length / 8 >= _TIME_CONSTANTS]

    models, nonlinear = _fit_arx(standard, lifting, settings, length)
    free_run, weights, widths = _fit_regressions(standard, lifting, time_constants, length)
    # Terms that nothing uses would only slow every later row.
    width = max(*widths, *(int(used) for used in nonlinear), inputs)
    weights = _narrowed(weights, len(time_constants) + LAGS, lifting.widths[-1], width)
    lifting = lifting.narrowed(width)

    kinds = [
        k for k in dict.fromkeys(settings.residuals) if k != "cross" or len(names) > inputs + 1
    ]
    banks, cost = [], None
    for left_out, (fitted, regression) in enumerate(zip(models, weights, strict=True)):
        kept = [r for index, fold in enumerate(standard) if index != left_out for r in fold]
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
            np.zeros(len(kinds) or 1, dtype=np.int64),
        )
        if "observer" in kinds:
            abnormal = [scaling(record) for record in faulty]
            observers, cost = _observers(driven, lifting, kept, abnormal, settings)
            bank = replace(bank, observers=observers)
        if "parameters" in kinds:
            drive, y = _drive(lifting, np.vstack(kept)[None])
            tracker = ParameterTracker.of(driven, drive[0], y[0], settings.tracker_memory)
            bank = replace(bank, tracker=tracker)
        banks.append(bank)

    simulated = _simulation_error(banks, standard, _settled(length)) < free_run
    banks = [replace(bank, simulated=simulated) for bank in banks]
    warm_up = _warm_up(banks[-1], [record for fold in folds for record in fold], length)
    banks = _with_spread([replace(bank, warm_up=warm_up) for bank in banks], folds)
    if banks[-1].spread is not None:  # fit again, with the quiet rows counting for more
        spreads = [
            [banks[-1].advance(banks[-1].start(), r[:, None])[:, 0, -1] for r in f] for f in folds
        ]
        _, weights, _ = _fit_regressions(standard, lifting, time_constants, length, spreads)
        refitted = [replace(b, weights=w, spread=None) for b, w in zip(banks, weights, strict=True)]
        banks = _with_spread(refitted, folds)
    return SignalBanks(
        banks,
        [model.order for model in models[-1]],
        [max(pair) > inputs for pair in zip(nonlinear, widths, strict=True)],
        [n for n, model in zip(names[inputs:], models[-1], strict=True) if not model.is_stable],
        cost,
    )


def typical_length(folds: Folds) -> int:
    """The length of the record that the median row lies in."""
    lengths = np.array([len(record) for fold in folds for record in fold])
    return max(int(np.median(np.repeat(lengths, lengths))), 4)


def _settled(length: int) -> int:
    """Rows at the start of a record that say more about the start than about the plant."""
    return max(length // 10, LAGS - 1)


def _lifting(inputs: Array, names: Sequence[str], settings: BankSettings) -> Lifting:
    if settings.operating_points == 1:
        return Lifting.polynomial(inputs, 3 if settings.nonlinear else 1)
    known = list(names[: inputs.shape[1]])
    if settings.schedule not in known:
        raise InputError(
            f"bank.schedule must name the input that sets the operating point: {listing(known)}."
        )
    return Lifting.scheduled(inputs, known.index(settings.schedule), settings.operating_points)


def _fit_arx(
    folds: Folds, lifting: Lifting, settings: BankSettings, length: int
) -> tuple[list[list[Arx]], list[int]]:
    """Models for each fold left out and for none, and how many lifted inputs each output uses."""
    inputs, width = len(lifting.low), lifting.widths[-1]
    rows = sum(len(record) for fold in folds for record in fold)
    lags = settings.order or max(
        1, min(settings.max_order, length // 8, rows // (12 * (inputs + 1)))
    )
    lifted = [[np.hstack([lifting(r[:, :inputs]), r[:, inputs:]]) for r in fold] for fold in folds]
    parts = [LagMoments.of(fold, width, lags) for fold in lifted]
    total = LagMoments(np.sum([part.gram for part in parts], axis=0), width, lags)
    without = [total - part for part in parts]
    fewest = min(rest.rows for rest in without)
    by_output, used_by_output = [], []
    for output in range(folds[0][0].shape[1] - inputs):
        best_error, best, best_used = np.inf, [], inputs
        for used in lifting.widths:
            if used > inputs and 2 * (used + 1) * (lags + 1) > fewest:
                continue
            order = settings.order or choose_order(total, output, used, settings.criterion)
            models = [moments.solve(output, order, used) for moments in (*without, total)]
            error = sum(map(LagMoments.squared_error, parts, [output] * len(parts), models))
            if error < _NONLINEAR_WIN * best_error:
                best_error, best, best_used = error, models, used
        by_output.append(best)
        used_by_output.append(best_used)
    return [list(models) for models in zip(*by_output, strict=True)], used_by_output


def _fit_regressions(
    folds: Folds, lifting: Lifting, time_constants: Array, length: int, spreads: Folds | None = None
) -> tuple[Array, Array, list[int]]:
    """The free-run error, the weights of both kinds of residual, and the lifted inputs in use."""
    spreads = spreads or [[np.ones(len(record)) for record in fold] for fold in folds]
    grams = np.array(
        [
            sum(_gram(*pair, lifting, time_constants, length) for pair in zip(*fold, strict=True))
            for fold in zip(folds, spreads, strict=True)
        ]
    )
    taps, width = LAGS + len(time_constants), lifting.widths[-1]
    input_columns = np.arange(taps * width).reshape(taps, width)
    output_columns = np.arange(input_columns.size, grams.shape[1] - 1)
    own = output_columns.reshape(LAGS + len(OUTPUT_TIME_CONSTANTS), -1).T
    shapes = [(depth, used) for depth in (1, *range(LAGS, taps + 1)) for used in lifting.widths]
    free, cross = [], []
    for depth, used in sorted(shapes, key=lambda shape: (shape[0] * shape[1], shape[0])):
        shared, others = input_columns[:depth, :used].ravel(), own[:, :depth]
        free.append((shared.size, ridge.regress(shared, own[:, 0])))
        if used or depth <= own.shape[1]:
            cross.append((shared.size + others.size, ridge.regress_on_others(shared, others)))
    free_run = ridge.cross_fit(grams, free)
    weights = np.concatenate([free_run.weights, ridge.cross_fit(grams, cross).weights], axis=2)
    active = (weights[-1, : input_columns.size] != 0).reshape(taps, width, 2, len(own))
    counts = active.any(axis=(0, 2)).sum(axis=0)
    widths = [min(used for used in lifting.widths if used >= count) for count in counts]
    return free_run.error, weights, widths


def _gram(
    record: Array, spread: Array, lifting: Lifting, time_constants: Array, length: int
) -> Array:
    u, y = lifting(record[:, : len(lifting.low)]), record[:, len(lifting.low) :].copy()
    blocks = [
        tap(series, constants, fresh_taps(series.shape[1], constants))
        for series, constants in ((u, time_constants), (y, OUTPUT_TIME_CONSTANTS))
    ]
    design = np.hstack([*(b.reshape(len(y), b[0].size) for b in blocks), np.ones((len(y), 1))])
    after_gap = np.convolve(np.isnan(record).any(axis=1), np.ones(2 * LAGS))[: len(record)] > 0
    design = (design / spread[:, None])[~after_gap & (np.arange(len(record)) >= _settled(length))]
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


def _simulation_error(banks: list[SignalBank], folds: Folds, skipped: int) -> Array:
    errors = [
        bank.simulation.run(*_drive(bank.lifting, record[None]))[0, skipped:]
        for bank, fold in zip(banks, folds, strict=False)
        for record in fold
    ]
    return np.nanmean(np.vstack(errors) ** 2, axis=0)


def _by_kind(bank: SignalBank, record: Array) -> Array:
    residuals = bank.advance(bank.start(), record[:, None])[:, 0, :-1]
    return residuals.reshape(len(record), len(bank.kinds), -1)


def _with_spread(banks: list[SignalBank], folds: Folds) -> list[SignalBank]:
    bank = banks[-1]
    if bank.inputs == 0:
        return banks

    def taps(record: Array) -> Array:
        lifted = bank.lifting(bank.scaling(record)[:, : bank.inputs])
        constants = bank.time_constants[:3]
        return tap(lifted, constants, fresh_taps(lifted.shape[1], constants))

    tapped = [np.concatenate([taps(record) for record in fold]) for fold in folds]
    models = [
        SpreadModel.untrained(np.vstack([t for i, t in enumerate(tapped) if i != left_out]))
        for left_out in range(len(banks))
    ]
    features = [model.features(t, bank.lifting) for model, t in zip(models, tapped, strict=False)]
    residuals = [
        np.concatenate([_by_kind(own, record).reshape(len(record), -1) for record in fold])
        for own, fold in zip(banks, folds, strict=False)
    ]
    fitted = fit_spread(models, features, residuals)
    if fitted is None:
        return banks
    return [replace(own, spread=model) for own, model in zip(banks, fitted, strict=True)]


def _warm_up(bank: SignalBank, records: list[Array], length: int) -> Array:
    """For each kind, the rows after which a start in mid-record is lost in the healthy spread."""
    horizon, kinds = length // 3, len(bank.kinds)
    long = [record for record in records if len(record) >= length]
    differences, spread = [], []
    for record in long[:: max(1, len(long) // 6)]:
        warm = _by_kind(bank, record)
        spread.append(warm[_settled(length) + len(bank.simulation.a) :])
        for start in np.linspace(horizon, len(record) - horizon, 6).astype(int):
            cold = _by_kind(bank, record[start : start + horizon])
            differences.append(cold - warm[start : start + horizon])
    rows = []
    for kind in range(kinds):
        healthy = np.nan_to_num(np.vstack(spread)[:, kind])
        covariance = healthy.T @ healthy / max(len(healthy), 1)
        covariance += np.diag(0.01 * np.diag(covariance) + 1e-6)
        difference = np.nan_to_num(differences)[:, :, kind]
        excess = (difference @ np.linalg.inv(covariance) * difference).sum(axis=2).mean(axis=0)
        # What is left of the start must be small in any one row, and summed over a window too.
        left = np.cumsum(excess[::-1])[::-1]
        rows.append(int((left > healthy.shape[1] * max(1.0, horizon / 20)).sum()))
    return np.maximum(rows, max(len(bank.simulation.a), LAGS))
