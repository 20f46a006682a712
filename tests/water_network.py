"""Three tanks, fed by six pumps that their levels switch, against a daily demand."""

import numpy as np
import pandas as pd

ROWS_PER_DAY = 96
PUMPS = [f"pump{n}" for n in range(1, 7)]
LEVELS = [f"level{n}" for n in range(1, 4)]
FLOWS = [f"flow{n}" for n in range(1, 7)]
ROLES = {"inputs": PUMPS, "outputs": [*LEVELS, *FLOWS, "pressure1", "pressure2", "pressure3"]}

_TANK = np.array([0, 0, 1, 1, 2, 2])  # that each pump fills; the last four draw from the first
_ON, _OFF = np.array([[4.0, 3.5, 2.0, 1.7, 3.0, 2.8], [5.5, 4.5, 4.0, 3.0, 5.0, 3.8]])
_CAPACITY = np.array([95.0, 70, 28, 20, 34, 24])
_AREA, _DEMAND = np.array([900.0, 220, 260]), np.array([45.0, 24, 30])


def water_network(days, seed, leak=0.0, stuck=None):
    """After a third of the days, tank 2 may `leak` a share of its demand, or a level be `stuck`."""
    rng, rows = np.random.default_rng(seed), days * ROWS_PER_DAY
    level, read, on = np.array([4.5, 3.0, 4.0]), np.array([4.5, 3.0, 4.0]), np.zeros(6, bool)
    mood, table = np.zeros(3), []
    for row in range(rows):
        faulty, phase = row >= rows // 3, 2 * np.pi * row / ROWS_PER_DAY
        on = (read[_TANK] < _ON) | (on & (read[_TANK] < _OFF))
        lift = level[_TANK] - (_TANK > 0) * level[0]
        flow = on * _CAPACITY * (1 - 0.02 * lift) * (1 - 0.12 * on[np.arange(6) ^ 1])
        mood = 0.97 * mood + 0.02 * rng.standard_normal(3)
        demand = _DEMAND * (1 - 0.4 * np.cos(phase) - 0.2 * np.cos(2 * phase) + mood)
        demand[1] += faulty * leak * _DEMAND[1]
        filled = np.bincount(_TANK, flow) - [flow[2:].sum(), 0, 0]
        level = np.clip(level + (filled - demand) / _AREA, 0, 6.5)
        fresh = level + 0.01 * rng.standard_normal(3)
        read = np.where([faulty and name == stuck for name in LEVELS], read, fresh)
        pressure = 30 + level - 2 * (demand / _DEMAND) ** 2 + 0.05 * rng.standard_normal(3)
        table.append([*on, *read, *flow * (1 + 0.01 * rng.standard_normal(6)), *pressure])
    return pd.DataFrame(table, columns=[*ROLES["inputs"], *ROLES["outputs"]], dtype=float).round(2)
