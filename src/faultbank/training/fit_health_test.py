"""Fitting the test for `unknown` to the healthy residuals, and setting its limit out of fold."""

from dataclasses import replace

import numpy as np

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fading_mean
from faultbank.diagnosis.rates import ladder_with
from faultbank.estimators.alarm import AlarmDelays, fresh_steadier, steady
from faultbank.evidence.drift import block_means, drift_covariance
from faultbank.evidence.health_test import LAGS, HealthTest, lagged_covariance, with_lags
from faultbank.evidence.view import View
from faultbank.logs.log import Log
from faultbank.studies.study import AlarmSettings
from faultbank.training.false_alarms import HealthLimits, calibrated_limit, counted, strictness
from faultbank.training.material import Material

_SHARE = 0.5  # of the false alarms, at most
_ROWS = 200_000
_FORGOTTEN_ROWS, _FORGOTTEN = 10, 0.5  # a tested input's correlation is below this at this lag
_MOST_HELD = 0.2  # of its rows; what holds its value for longer is a setting
_WANDER = 2.0  # tomorrow's slow variance, over that between the quarters of the logs
_DRIFTS = 1.5  # a lasting offset's deviation, in tolerated drifts: all may be off at once
_SLOWEST_CHANGE = 0.04  # of that in a row; a ramp is the estimators' to find
_QUIETEST = 1e-4  # deviations of a signal: the least noise, which keeps the covariance regular
# A Shewhart limit is _FAR times the level that health passes at the share _RARE of the rate.
_RARE, _FAR = 0.1, 2.0
# On a real plant each signal's noise varies from day to day, and their mean the less the more they
# are. This is added to the limit for one signal, and lets its noise grow about by half.
_OTHER_DAYS = 0.6


def fit_health_test(
    material: Material, view: View, alarms: AlarmSettings
) -> tuple[HealthTest | None, HealthLimits]:
    """There is none for a grid, or for a bank without a free run."""
    subject, channels = material.dataset.subject, material.identified.banks[-1].channels
    free = {own.signal: index for index, own in enumerate(channels) if own.kind == "free_run"}
    if subject.layout.positions or not free:
        return None, HealthLimits(np.zeros((0, 0)), 1.0)
    references = material.references(_ROWS)
    logs = [log[lead_in:] for _, log, lead_in in references]
    inputs = _regulated_inputs(logs, len(subject.layout.inputs))
    columns = [*inputs, *free]
    shifts = [fault for fault in view.faults if fault.is_shift and fault.signal in free]
    test = HealthTest(
        inputs,
        subject.centre[inputs],
        subject.scale[inputs],
        np.array([*free.values()]),
        np.array([columns.index(fault.signal) for fault in shifts], int),
        np.array([f.signal if f.regressor == "level" else -1 for f in shifts], int),
        np.eye(LAGS * len(columns)),
        np.ones(len(free)),
    )
    records = [
        (
            test.rows(own.values[:, 0], material.residuals(fold, log)[lead_in:, 0]),
            subject.sampling.adjacent(own.time),
        )
        for own, (fold, log, lead_in) in zip(logs, references, strict=True)
    ]
    of_inputs = np.diag(subject.tolerated_drift / subject.scale)[:, inputs]
    drifts = _DRIFTS * np.hstack([of_inputs, material.drift_responses[:, test.channels]])

    def without(fold: int | None) -> HealthTest:
        kept = [r for r, own in zip(records, references, strict=True) if own.fold != fold]
        return replace(test, covariance=_covariance(kept or records, drifts, material))

    tests = {fold: without(fold) for fold in {own.fold for own in references}}
    misfits = [
        tests[own.fold].misfits(*record, test.start().last)[:, -1:]
        for own, record in zip(references, records, strict=True)
    ]
    usual, delays = float(np.nanmean(np.vstack(misfits))), AlarmDelays()
    faded = [fading_mean(own - usual, test.memory).clip(min=0) for own in misfits]
    scores = [steady(own, fresh_steadier(1, delays), delays.hysteresis) for own in faded]
    rates = ladder_with(alarms.rate)
    margin = material.is_real * _OTHER_DAYS * strictness(rates) / np.sqrt(len(columns))
    limit = calibrated_limit(scores, alarms, _SHARE * rates)[0] + margin
    pooled = np.sort(np.hstack([counted(own, alarms) for own in scores]))
    raised = (1 - np.searchsorted(pooled, limit) / len(pooled)) / rates
    final, own = without(None), slice(len(inputs), len(columns))
    far = _far([rows[:, own] for rows, _ in records], np.diag(final.covariance)[own], rates)
    asked = np.searchsorted(rates, alarms.rate)
    return (
        replace(final, far=far[asked], usual=usual, limit=float(limit[asked])),
        HealthLimits(np.column_stack([limit, far]), 1 - np.minimum(raised, _SHARE)),
    )


def _far(residuals: list[Array], variance: Array, rates: Array) -> Array:
    """Well beyond what health keeps up for two rows, and the `variance` that tomorrow may bring."""
    kept_up = np.vstack([np.minimum(np.abs(own[1:]), np.abs(own[:-1])) for own in residuals])
    rare = np.quantile(np.sort(np.nan_to_num(kept_up), axis=0), 1 - _RARE * rates, axis=0)
    return np.asarray(_FAR * np.sqrt(rare**2 + variance))


def _regulated_inputs(logs: list[Log], inputs: int) -> Array:
    """Those that keep returning to one level, so that health has shown all that they do."""
    u = np.vstack([log.values[:, 0, :inputs] for log in logs])
    held = (np.diff(u, axis=0) == 0).mean(axis=0)
    u = np.nan_to_num(u - np.nanmean(u, axis=0))
    remembered = (u[_FORGOTTEN_ROWS:] * u[:-_FORGOTTEN_ROWS]).sum(axis=0)
    return np.flatnonzero((remembered < _FORGOTTEN * (u**2).sum(axis=0)) & (held < _MOST_HELD))


def _covariance(records: list[tuple[Array, Array]], drifts: Array, material: Material) -> Array:
    """From rows with their marks of adjacency, and what each sensor's drift does to them."""
    records = [(rows[:, : drifts.shape[1]], adjacent) for rows, adjacent in records]
    v = np.vstack([with_lags(x, own, np.full((LAGS, x.shape[1]), np.nan)) for x, own in records])
    v = v[~np.isnan(v).any(axis=(1, 2))].reshape(-1, LAGS * drifts.shape[1])
    whole, lasting = np.vstack([x for x, _ in records]), drifts.T @ drifts
    white = np.diag(_SLOWEST_CHANGE**2 * np.diag(lasting) + _QUIETEST**2)
    if material.is_real:  # so few blocks do not show every direction, so half is each one's own
        between = (blocks := block_means(whole)).T @ blocks / len(blocks)
        lasting += _WANDER * (between + np.diag(np.diag(between))) / 2
        if not material.dataset.subject.layout.inputs:
            lasting += drift_covariance(whole[:, None])[0]
    return v.T @ v / max(len(v), 1) + lagged_covariance(white, lasting)
