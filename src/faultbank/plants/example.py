"""The tutorial's cooling loop, as a historian would export it."""

import numpy as np
import pandas as pd

from faultbank.core.numerics import Array
from faultbank.core.smoothing import fade

_DAY = 1440  # rows
_UNITS = {"speed": "rpm", "valve": "%", "flow": "m3/h", "pressure": "bar", "temperature": "degC"}
_NOISE = np.array([0, 0, 0.15, 0.015, 0.05])
_BAD_SHARE = 0.001


def example_exports() -> dict[str, pd.DataFrame]:
    """By file name: health; a leak that is mended and a sensor that drifts; and a new leak."""
    row = np.arange(2 * _DAY)
    leak, drift = (row > 0.3 * _DAY) & (row < 0.9 * _DAY), np.maximum(row / _DAY - 1.2, 0)
    return {
        "healthy.csv": _export("2025-03-03", np.zeros(3 * _DAY), 0.0, seed=0),
        "later.csv": _export("2025-03-10", leak, 3.5 * drift, seed=1),
        "live.csv": _export("2025-03-17", np.arange(_DAY // 4) > _DAY // 8, 0.0, seed=2),
    }


def _export(start: str, leak: Array, drift: Array | float, seed: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(seed), len(leak)
    settings = rng.uniform((1100, 40), (1500, 90), (rows // 30 + 1, 2)).round()
    speed, valve = np.repeat(settings, 30, axis=0)[:rows].T
    flow = _lagged(0.03 * speed * np.sqrt(valve / 100) * (1 - 0.15 * leak), 2)
    pressure = _lagged((speed / 700) ** 2 * (1.2 - valve / 200) * (1 - 0.2 * leak), 3)
    temperature = _lagged(20 + 600 / flow, 12) + drift
    values = np.column_stack([speed, valve, flow, pressure, temperature])
    values += _NOISE * rng.standard_normal(values.shape)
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
