"""The tutorial's cooling loop, as a historian would export it."""

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade

_DAY = 1440  # rows
_UNITS = {"speed": "rpm", "valve": "%", "flow": "m3/h", "pressure": "bar", "temperature": "degC"}
_NOISE = np.array([0, 0, 0.15, 0.015, 0.05])
_BAD_SHARE = 0.001  # of the sensors' readings, which have the quality Bad
_LOOPS = 8


def example_exports() -> dict[str, pd.DataFrame]:
    """By file name: health; a leak that is mended and a sensor that drifts; a new leak; a fleet."""
    row = np.arange(2 * _DAY)
    leak, drift = (row > 0.3 * _DAY) & (row < 0.9 * _DAY), np.maximum(row / _DAY - 1.2, 0)
    return {
        "healthy.csv": _export("2025-03-03", np.zeros(3 * _DAY), 0.0, seed=0),
        "later.csv": _export("2025-03-10", leak, 3.5 * drift, seed=1),
        "live.csv": _export("2025-03-17", np.arange(_DAY // 4) > _DAY // 8, 0.0, seed=2),
        "fleet-healthy.csv": _fleet("2025-03-03", 2 * _DAY, later=False),
        "fleet-later.csv": _fleet("2025-03-10", _DAY // 2, later=True),
    }


def _fleet(start: str, rows: int, later: bool) -> pd.DataFrame:
    """Eight loops in one weather. The fifth was always weak; later, the third's sensor drifts."""
    gains = np.random.default_rng(3).normal(1, 0.015, (_LOOPS, 3))  # on each loop's outputs
    gains[4, 0] = 0.85
    rng, row, logs = np.random.default_rng(4 + later), np.arange(rows), []
    weather = 2 * np.sin(row / 170) + 4 * later * (row / rows) + _lagged(rng.normal(0, 4, rows), 60)
    for number, gain in enumerate(gains, 1):
        drift = later * (number == 3) * 8 * np.maximum(row / rows - 0.4, 0)
        values = _loop(0 * row, weather + drift, rng) * np.r_[1, 1, gain]
        log = pd.DataFrame(values.round(3), columns=pd.Index([*_UNITS]))
        log.insert(0, "time", pd.date_range(start, periods=rows, freq="min"))
        log.insert(1, "loop", f"loop-{number}")
        logs.append(log)
    return pd.concat(logs).sort_values("time", kind="stable")


def _loop(leak: Array, drift: Array | float, rng: np.random.Generator) -> Array:
    rows = len(leak)
    settings = rng.uniform((1100, 40), (1500, 90), (rows // 30 + 1, 2)).round()
    speed, valve = np.repeat(settings, 30, axis=0)[:rows].T
    flow = _lagged(0.03 * speed * np.sqrt(valve / 100) * (1 - 0.15 * leak), 2)
    pressure = _lagged((speed / 700) ** 2 * (1.2 - valve / 200) * (1 - 0.2 * leak), 3)
    temperature = _lagged(20 + 600 / flow, 12) + drift
    values = np.column_stack([speed, valve, flow, pressure, temperature])
    return values + _NOISE * rng.standard_normal(values.shape)


def _export(start: str, leak: Array, drift: Array | float, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), len(leak)
    values = _loop(leak, drift, rng)
    # Each tag is read some seconds before the full minute.
    times = pd.date_range(start, periods=rows, freq="min").repeat(len(_UNITS))
    times -= pd.to_timedelta(np.tile([20, 15, 10, 5, 0], rows), "s")
    bad = (rng.random(values.shape) < _BAD_SHARE * (_NOISE > 0)).ravel()
    columns = {
        "Timestamp": times,
        "Tag": np.tile([*_UNITS], rows),
        "Value": np.where(bad, 0.0, values.ravel().round(3)),
        "Unit": np.tile([*_UNITS.values()], rows),
        "Quality": np.where(bad, "Bad", "Good"),
    }
    return pd.DataFrame(columns)


def _lagged(values: Array, rows: float) -> Array:
    return fade(values[:, None], rows, np.full(1, np.nan))[:, 0]
