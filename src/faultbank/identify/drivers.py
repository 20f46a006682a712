"""Which signals look like inputs: by their names, their steps, or because they lead the others."""

from collections.abc import Sequence

import numpy as np

from faultbank.core.numerics import Array
from faultbank.logs.names import mentions, vocabulary

_DRIVES = vocabulary(
    "sp setpoint setting demand command cmd reference ref load throttle valve damper mode ambient "
    "amb outdoor outside weather irradiation irradiance radiation wind altitude"
)
_LAGS = 2  # of the vector autoregression
_MOST_ROWS, _MOST_SIGNALS = 20_000, 60  # for it, so that `inspect` stays quick
_FEWEST_STEPS = 10  # of a set point
_MOVING = 0.2  # the largest share of rows in which a set point moves
_LEADS = 0.1  # a leader's past lowers the log of another signal's error variance by this much,
_LED = 0.25  # and all others' past lowers its own by at most this share of that


def likely_inputs(names: Sequence[str], values: Array) -> dict[str, str]:
    """Each with the reason. `values` is (time, signals); one signal is always left to watch."""
    found = {name: "by its name" for name in names if mentions(name, _DRIVES)}
    found |= {
        name: "it is set in steps"
        for name, own in zip(names, values.T, strict=True)
        if _moves_in_steps(own)
    }
    if len(names) <= _MOST_SIGNALS:
        found |= {names[k]: f"it leads {names[led]}" for k, led in _leaders(values[:_MOST_ROWS])}
    return {name: found[name] for name in names if name in found} if len(found) < len(names) else {}


def _moves_in_steps(series: Array) -> bool:
    """It holds still, and then moves by far more than a coarse sensor's last digit."""
    moves = np.abs(np.diff(series[~np.isnan(series)]))
    steps = moves[moves > 0]
    return bool(
        _FEWEST_STEPS <= len(steps) < _MOVING * len(moves) and np.median(steps) > 3 * steps.min()
    )


def _leaders(values: Array) -> list[tuple[int, int]]:
    """Granger's test on a vector autoregression: each leader, and the one that it leads most."""
    count = values.shape[1]
    rows = np.hstack([values[_LAGS - lag : len(values) - lag] for lag in range(_LAGS + 1)])
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(rows) < 10 * rows.shape[1]:
        return []
    rows = (rows - rows.mean(axis=0)) / (rows.std(axis=0) + 1e-300)
    gram = rows.T @ rows / len(rows) + 1e-9 * np.eye(rows.shape[1])
    owner = np.arange(count * _LAGS) % count  # the signal behind each lagged column

    def errors(used: Array) -> Array:
        """The log of each signal's error variance, when it is regressed on the `used` lags."""
        past = count + np.flatnonzero(used)
        weights = np.linalg.solve(gram[np.ix_(past, past)], gram[past, :count])
        explained = (weights * gram[past, :count]).sum(axis=0)
        return np.asarray(np.log(np.abs(np.diag(gram)[:count] - explained)))

    whole = errors(owner >= 0)
    leads = np.array([errors(owner != k) - whole for k in range(count)]) * (1 - np.eye(count))
    led = np.array([errors(owner == k)[k] for k in range(count)]) - whole
    return [
        (k, int(own.argmax()))
        for k, own in enumerate(leads)
        if own.max() > max(_LEADS, led[k] / _LED)
    ]
