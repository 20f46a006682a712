"""Nonlinear plants with simulators of their own, and the studies that an engineer would write."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class PhysicalPlant:
    rate: Callable  # (x, u, quantities) -> dx/dt
    start: tuple
    inputs: dict  # each with its range
    outputs: dict  # each with its state and the deviation of its noise
    process_noise: float  # per row, relative to the sensors'
    step: float
    hold: int
    truth: dict  # parameters
    constants: dict
    equations: dict
    faults: list

    def study(self):
        """[equations] with guesses that are 25% off."""
        guesses = {k: v * (1.25, 0.75)[i % 2] for i, (k, v) in enumerate(self.truth.items())}
        return self.equations | {"parameters": guesses, "constants": self.constants}

    def log(self, rows, seed, quantity=None, size=0.0, onset=0):
        """By Runge-Kutta. From `onset`, a quantity is off by `size` as a parameter fault is."""
        rng, lead_in, h = np.random.default_rng(seed), 300, self.step / 2
        levels = rng.uniform(*np.transpose([*self.inputs.values()]), (rows, len(self.inputs)))
        u = np.repeat(levels, self.hold, axis=0)[rng.integers(self.hold) :][: lead_in + rows]
        states, noise = map(np.array, zip(*self.outputs.values(), strict=True))
        sound, x, y = self.truth | self.constants, np.array(self.start, float), []
        worn = dict(sound)
        if quantity:
            worn[quantity] += size * (sound[quantity] or 1)
        for t, drive in enumerate(u):
            y.append(x[states])
            known = worn if t >= lead_in + onset else sound
            for _ in range(2):
                k1 = self.rate(x, drive, **known)
                k2 = self.rate(x + h / 2 * k1, drive, **known)
                k3 = self.rate(x + h / 2 * k2, drive, **known)
                x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(x + h * k3, drive, **known))
            x[states] += self.process_noise * noise * rng.standard_normal(len(noise))
        y = y + noise * rng.standard_normal(np.shape(y))
        frame = pd.DataFrame(np.hstack([u, y])[lead_in:], columns=[*self.inputs, *self.outputs])
        return frame.assign(time=np.arange(rows) * self.step)


def parameter_fault(name, parameter, low, high, **more):
    return {"kind": "parameter", "name": name, "parameter": parameter, "size": (low, high)} | more


def _tanks(x, u, gain, valve, outflow, leak):
    flow = valve * np.sign(x[0] - x[1]) * abs(x[0] - x[1]) ** 0.5
    return np.array([gain * u[0] - flow, flow - (outflow + leak) * max(x[1], 0) ** 0.5])


TANKS = PhysicalPlant(
    _tanks,
    (1.7, 1.0),
    {"pump": (0.5, 1.5)},
    {"upper": (0, 0.01), "lower": (1, 0.01)},
    process_noise=0.1,
    step=2.0,
    hold=30,
    truth={"gain": 0.05, "valve": 0.06, "outflow": 0.05},
    constants={"leak": 0.0},
    equations={
        "states": {"h1": 1.5, "h2": 1.0},
        "terms": {"flow": "valve * sign(h1 - h2) * sqrt(abs(h1 - h2))"},
        "derivatives": {
            "h1": "gain * pump - flow",
            "h2": "flow - (outflow + leak) * sqrt(max(h2, 0))",
        },
        "outputs": {"upper": "h1", "lower": "h2"},
    },
    faults=[
        parameter_fault("leaking", "leak", 0.004, 0.02),
        parameter_fault("clogged", "valve", 0.1, 0.4, sign="negative"),
    ],
)


def _reactor(x, u, activity, cooling, heat):
    reaction = activity * np.exp(6000 * (1 / 340 - 1 / x[1])) * x[0]
    return np.array(
        [
            u[0] * (1 - x[0]) - reaction,
            u[0] * (330 - x[1]) + heat * reaction - cooling * (x[1] - u[1]),
        ]
    )


REACTOR = PhysicalPlant(
    _reactor,
    (0.5, 340.0),
    {"flow": (0.7, 1.3), "jacket": (325, 340)},
    {"concentration": (0, 0.004), "temperature": (1, 0.15)},
    process_noise=0.2,
    step=0.1,
    hold=25,
    truth={"activity": 1.0, "cooling": 2.0, "heat": 50.0},
    constants={},
    equations={
        "states": {"c": 0.5, "T": 340.0},
        "terms": {"reaction": "activity * exp(6000 * (1 / 340 - 1 / T)) * c"},
        "derivatives": {
            "c": "flow * (1 - c) - reaction",
            "T": "flow * (330 - T) + heat * reaction - cooling * (T - jacket)",
        },
        "outputs": {"concentration": "c", "temperature": "T"},
    },
    faults=[
        parameter_fault("poisoned", "activity", 0.15, 0.5, sign="negative"),
        parameter_fault("fouled", "cooling", 0.15, 0.5, sign="negative"),
    ],
)


def _motor(x, u, resistance, flux, drag):
    current, speed, heat = x
    return np.array(
        [
            (u[0] - resistance * (1 + 0.004 * heat) * current - flux * speed) / 0.05,
            (flux * current - drag * speed * abs(speed) - u[1]) / 0.01,
            (resistance * current**2 - heat) / 2,
        ]
    )


MOTOR = PhysicalPlant(
    _motor,
    (4.0, 60.0, 20.0),
    {"voltage": (12, 24), "load": (0.1, 0.5)},
    {"current": (0, 0.03), "speed": (1, 0.3)},
    process_noise=0.2,
    step=0.02,
    hold=40,
    truth={"resistance": 1.2, "flux": 0.2, "drag": 1e-4},
    constants={},
    equations={
        "states": {"i": 4.0, "w": 60.0, "rise": 20.0},
        "derivatives": {
            "i": "(voltage - resistance * (1 + 0.004 * rise) * i - flux * w) / 0.05",
            "w": "(flux * i - drag * w * abs(w) - load) / 0.01",
            "rise": "(resistance * i^2 - rise) / 2",
        },
        "outputs": {"current": "i", "speed": "w"},
    },
    faults=[
        parameter_fault("brushes", "resistance", 0.25, 0.8, sign="positive"),
        parameter_fault("bearing", "drag", 0.25, 0.8, sign="positive"),
    ],
)
