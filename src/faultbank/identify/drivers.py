"""Which signals look like inputs: by their names, their steps, or because they lead the others."""

from collections.abc import Sequence

import numpy as np

from faultbank.core.numerics import Array
from faultbank.logs.names import mentions, vocabulary

_DRIVES = vocabulary(
    "sp setpoint setting demand command cmd reference ref load throttle valve damper mode ambient "
    "amb outdoor outside weather irradiation irradiance radiation wind altitude"
)
_LAGS = 2
_MOST_ROWS, _MOST_SIGNALS = 20_000, 60
_FEWEST_STEPS, _MOVING = 10, 0.2  # of a setting; the most rows in which it moves
_LEADS = 0.1  # nats by which its past must cut another signal's error,
_LED = 0.25  # and the share of that by which all others' past may cut its own


def likely_inputs(names: Sequence[str], values: Array) -> dict[str, str]:
    """Each with the reason. `values` is (time, signals); one signal is always left to watch."""
    found = {name: "by its name" for name in names if mentions(name, _DRIVES)}
    found |= {
        name: "it is set in steps"
        for name, own in zip(names, values.T, strict=True)
        if _is_set(own)
    }
    if len(names) <= _MOST_SIGNALS:
        found |= {names[k]: f"it leads {names[led]}" for k, led in _leaders(values[:_MOST_ROWS])}
    return {name: found[name] for name in names if name in found} if len(found) < len(names) else {}


def _is_set(series: Array) -> bool:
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
    gram, owner = (
        rows.T @ rows / len(rows) + 1e-9 * np.eye(rows.shape[1]),
        np.arange(count * _LAGS) % count,
    )

    def errors(used: Array) -> Array:
        past = count + np.flatnonzero(used)
        weights = np.linalg.solve(gram[np.ix_(past, past)], gram[past, :count])
        return np.asarray(
            np.log(np.abs(np.diag(gram)[:count] - (weights * gram[past, :count]).sum(axis=0)))
        )

    whole = errors(owner >= 0)
    leads = np.array([errors(owner != k) - whole for k in range(count)]) * (1 - np.eye(count))
    led = np.array([errors(owner == k)[k] for k in range(count)]) - whole
    return [
        (k, int(own.argmax()))
        for k, own in enumerate(leads)
        if own.max() > max(_LEADS, led[k] / _LED)
    ]
