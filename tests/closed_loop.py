"""A supercharged air path whose controller acts on a pressure sensor that may be wrong."""

import numpy as np
import pandas as pd

ROLES = {
    "inputs": ["speed", "throttle", "boost"],
    "outputs": ["pressure", "manifold", "flow", "temperature"],
}
ONSET = 300


def closed_loop(rows, seed, gain=0.0, leak=0.0):
    """From row ONSET the pressure reads (1 + gain) times the truth, and air escapes by `leak`."""
    rng = np.random.default_rng(seed)

    def steps(low, high):
        return np.repeat(rng.uniform(low, high, rows + 100), rng.integers(25, 70, rows + 100))

    speeds, throttles, demands = steps(0.8, 1.2), steps(0.5, 1.0), steps(1.4, 1.6)
    pressure, manifold, temperature, boost, speed, throttle = 1.5, 1.0, 330.0, 0.6, 1.0, 0.75
    log = []
    for t in range(-100, rows):
        error, escape = (gain, leak) if t >= ONSET else (0.0, 0.0)
        speed += (speeds[t + 100] - speed) / 5
        throttle += (throttles[t + 100] - throttle) / 3
        flow = speed * manifold * 330 / temperature * (1 + 2 * escape)
        noise = 1 + np.array([0.004, 0.006, 0.01, 0.002]) * rng.standard_normal(4)
        readings = noise * [pressure * (1 + error), manifold, flow, temperature]
        log.append([speed, throttle, boost, *readings])
        pressure += (1 + 1.2 * boost - 0.2 * boost**2 - 0.15 * flow - pressure) / 6
        manifold += (pressure * throttle / (throttle + 0.3 * speed + escape) - manifold) / 2
        temperature += (295 * pressure**0.28 - temperature) / 12
        boost += 0.08 * (demands[t + 100] - readings[0])
    return pd.DataFrame(log[100:], columns=[*ROLES["inputs"], *ROLES["outputs"]])
