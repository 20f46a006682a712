"""Made-up plants with the traits that make real ones hard. The shared network learns from them.

A plant runs for a `today`, which is logged as healthy, and on into a tomorrow that is unlike it:
the inputs and the unmeasured drivers have parts that are slower than the log, and the gains creep.
A case that the network gets wrong is answered by a trait here.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array
from faultbank.plants import random_signals as signals
from faultbank.plants.random_signals import lagged, log_uniform, wandering

_TODAY = 450, 16_000  # rows
_DAYS = 3  # today, and a tomorrow twice as long
# The share of plants with up to so many sensors, and the most rows of their today.
_WIDTHS = (0.86, 1, 7, 16_000), (0.12, 7, 30, 6000), (0.02, 30, 201, 3000)
_MOST_INPUTS = 7
# The share of plants with each trait.
_NO_INPUTS, _CLOSED_LOOP, _SWITCHING, _DEAD_TIME = 0.1, 0.2, 0.25, 0.4
_ROUNDING, _GAPS, _SPIKES, _BURSTS, _ASYMMETRY = 0.3, 0.25, 0.15, 0.5, 0.4
# In the deviations of what the inputs explain of an output.
_UNMEASURED, _NOISE = (0.02, 0.6), (0.003, 0.25)
_NONLINEARITY, _CREEP = (0.02, 0.6), (0.002, 0.04)
_BRIEF = 0.25  # the share of plants whose unmeasured drivers are all quick
_WEATHER, _WEATHERS_SIZE = 0.15, (0.5, 4.0)  # where one slow driver, not logged, rules some outputs
_LEVEL = 3.0, 40.0  # of a reading, on which a gain fault acts
_VALVE_RANGE = 6.0  # the controller's output stays within this, in deviations of its load


@dataclass(frozen=True)
class Loop:
    """A PI controller moves the first input to hold the first sensor's reading at a set point.

    The plant between them is a lag with dead time, and the tuning is Skogestad's.
    """

    set_point: Array
    time_constant: float
    dead_time: int
    closed_time_constant: float

    def run(self, load: Array, noise: Array, gain: Array, offset: Array) -> tuple[Array, Array]:
        """The controller's output and the true signal, if it reads gain (y + noise) + offset."""
        slowness = self.closed_time_constant + self.dead_time + 1
        tuning = self.time_constant / slowness, min(self.time_constant, 4 * slowness)
        plant = np.exp(-1 / self.time_constant), self.dead_time
        return _controlled(self.set_point, load, gain, gain * noise + offset, *plant, *tuning)


@kernel
def _controlled(
    set_point: Array,
    load: Array,
    gain: Array,
    error: Array,
    pole: float,
    dead_time: int,
    proportional: float,
    reset_time: float,
) -> tuple[Array, Array]:
    u, y = np.zeros(len(load)), np.zeros(len(load))
    state = integral = set_point[0] - load[0]
    for t in range(len(load)):
        state += (1 - pole) * (u[t - 1 - dead_time] - state) if t > dead_time else 0.0
        y[t] = state + load[t]
        push = proportional * (set_point[t] - gain[t] * y[t] - error[t])
        u[t] = min(max(integral + push, -_VALVE_RANGE), _VALVE_RANGE)
        integral += (u[t] - integral) / reset_time  # as an external reset, which cannot wind up
    return u, y


@dataclass(frozen=True)
class RandomPlant:
    today: int  # rows
    inputs: int
    drivers: Array  # (time, ·) the inputs, or what would be the inputs if they were logged
    load: Array  # (time, outputs) each true output, without what the controller adds
    noise: Array
    loop: Loop | None
    coupling: Array  # (outputs,) to the controller's output
    resolution: Array  # (outputs,) to which readings are rounded
    missing: Array  # (time, inputs + outputs)

    @classmethod
    def draw(cls, rng: np.random.Generator, outputs: int | None = None) -> "RandomPlant":
        _, fewest, most, longest = _WIDTHS[rng.choice(len(_WIDTHS), p=[w[0] for w in _WIDTHS])]
        outputs = outputs or int(log_uniform(fewest, most, rng))
        today = int(log_uniform(max(_TODAY[0], 12 * outputs), max(longest, 15 * outputs), rng))
        world = _World(today, log_uniform(24, today / 3, rng), rng)
        drivers = world.drivers(int(rng.integers(1, _MOST_INPUTS + 1)))
        inputs = drivers.shape[1] * (outputs < 3 or rng.random() > _NO_INPUTS)

        explained = world.responses(drivers, outputs)
        level = np.array([log_uniform(*_LEVEL, rng) for _ in range(outputs)])
        load = level + explained + world.unmeasured(outputs) + world.weather(outputs)
        sizes = np.array([log_uniform(*_NOISE, rng) for _ in range(outputs)])
        noise = (
            sizes * world.activity()[:, None] * rng.standard_t(log_uniform(3, 30, rng), load.shape)
        )
        if rng.random() < _SPIKES:
            noise += (rng.random(load.shape) < 1e-3) * rng.normal(0, 3, load.shape)

        loop = None
        if inputs and rng.random() < _CLOSED_LOOP:
            lag = log_uniform(2, 2 + today / 100, rng)
            set_point = level[0] + signals.steps(world.rows, log_uniform(5, 30, rng) * lag, rng)
            loop = Loop(set_point, lag, int(lag * rng.random() / 2), lag * rng.uniform(0.3, 1.5))
            inputs += 1
        rounded = rng.random() < _ROUNDING
        resolution = sizes * rng.uniform(0.5, 5, outputs) if rounded else sizes * 1e-3
        coupling, missing = rng.normal(0, 0.5, outputs), world.gaps(inputs + outputs)
        return cls(today, inputs, drivers, load, noise, loop, coupling, resolution, missing)

    def readings(
        self, sensor: int = 0, gain: Array | float = 1.0, offset: Array | float = 0.0
    ) -> Array:
        """(time, inputs + outputs) of all days, where one output reads gain y + offset."""
        gain, offset = (own + np.zeros(len(self.load)) for own in (gain, offset))
        inputs, outputs = self._sound if sensor else self._signals(gain, offset)
        outputs = outputs + self.noise
        outputs[:, sensor] = gain * outputs[:, sensor] + offset
        outputs = np.round(outputs / self.resolution) * self.resolution
        return np.where(self.missing, np.nan, np.hstack([inputs, outputs]))

    @cached_property
    def _sound(self) -> tuple[Array, Array]:
        return self._signals(np.ones(len(self.load)), np.zeros(len(self.load)))

    def _signals(self, gain: Array, offset: Array) -> tuple[Array, Array]:
        """The inputs and the true outputs, where the first sensor has this error."""
        if self.loop is None:
            return self.drivers[:, : self.inputs], self.load
        u, held = self.loop.run(self.load[:, 0].copy(), self.noise[:, 0], gain, offset)
        outputs = self.load + np.outer(lagged(u, self.loop.time_constant), self.coupling)
        outputs[:, 0] = held
        return np.column_stack([u, self.drivers]), outputs


@dataclass(frozen=True)
class _World:
    """Draws courses over all days. Their time scales are in proportion to today's length."""

    today: int
    day: float  # rows
    rng: np.random.Generator

    @property
    def rows(self) -> int:
        return _DAYS * self.today

    def slow(self, least: float, most: float) -> Array:
        return wandering(self.rows, self.today * log_uniform(least, most, self.rng), self.rng)

    def driver(self) -> Array:
        rows, rng, hold = self.rows, self.rng, log_uniform(2, self.today / 12, self.rng)
        match rng.choice(["steps", "switching", "daily", "wandering"], p=[0.25, 0.15, 0.2, 0.4]):
            case "switching":
                return 2 * signals.switching(rows, hold, rng) + rng.normal(0, 0.01, rows)
            case "steps":
                course = lagged(signals.steps(rows, hold, rng), log_uniform(0.1, 1 + hold / 5, rng))
            case "daily":
                course = signals.daily(rows, self.day, rng)
            case _:
                course = wandering(rows, hold, rng)
        return course + log_uniform(0.02, 0.7, rng) * self.slow(0.1, 2)

    def drivers(self, count: int) -> Array:
        """They move together in part, as a plant's inputs do."""
        courses = np.column_stack([self.driver() for _ in range(count)])
        courses[:, 1:] += np.outer(courses[:, 0], self.rng.normal(0, self.rng.random(), count - 1))
        return courses

    def responses(self, drivers: Array, outputs: int) -> Array:
        """Outputs that mix a few nonlinear states, and whose gains creep and may switch."""
        rng, slowest = self.rng, log_uniform(1, self.today / 25, self.rng)
        bend, delayed = log_uniform(*_NONLINEARITY, rng), rng.random() < _DEAD_TIME
        count = int(rng.integers(1, min(outputs, 8) + 2))
        states = np.column_stack(
            [self._state(drivers, slowest, bend, delayed) for _ in range(count)]
        )
        mode = signals.switching(self.rows, self.today * log_uniform(0.01, 0.2, rng), rng)
        switch, creep = (rng.random() < _SWITCHING) * bend / 2, log_uniform(*_CREEP, rng)
        columns, asymmetric = [], rng.random() < _ASYMMETRY
        for _ in range(outputs):
            y = self._standard(states @ rng.standard_normal(count))
            y += switch * mode * (rng.standard_normal() * y + rng.standard_normal())
            lag = slowest * log_uniform(0.01, 1, rng)
            rise = lag * log_uniform(0.2, 1, rng) if asymmetric else lag  # it may fall more slowly
            y = self._standard(np.maximum(lagged(y, lag), lagged(y, rise)))
            columns.append(y * (1 + creep * self.slow(1, 3)))
        return np.column_stack(columns)

    def unmeasured(self, outputs: int) -> Array:
        """Some of it all outputs share, such as the weather."""
        rng, size = self.rng, log_uniform(*_UNMEASURED, self.rng)
        span = self.today
        if rng.random() < _BRIEF:  # as in an engine, whose model errs widely and never for long
            size, span = np.sqrt(size), int(self.today * log_uniform(0.005, 0.1, rng)) + 50
        common = np.column_stack([self._disturbance(span) for _ in range(rng.integers(1, 4))])
        shared = common @ rng.standard_normal((common.shape[1], outputs)) / common.shape[1] ** 0.5
        own = [log_uniform(0.03, 1.2, rng) * self._disturbance(span) for _ in range(outputs)]
        errors = size * rng.uniform(0.4, 1.4, outputs) * (shared + np.transpose(own))
        memory = log_uniform(2, 2 + self.today / 100, rng)
        quick = errors - np.column_stack([lagged(own, memory) for own in errors.T])
        return errors + quick * (self.activity()[:, None] - 1)

    def weather(self, outputs: int) -> Array:
        """With seasons that may outlast today. The inputs then explain little of an output."""
        rng = self.rng
        if rng.random() > _WEATHER:
            return np.zeros((self.rows, outputs))
        course = self.slow(0.05, 1) + rng.random() * self.slow(0.002, 0.05)
        reach = (rng.random(outputs) < 0.6) * rng.choice([-1, 1], outputs)
        return log_uniform(*_WEATHERS_SIZE, rng) * np.outer(
            course, reach * rng.uniform(0.3, 1, outputs)
        )

    def activity(self) -> Array:
        """A factor on quick errors: calm and busy times, and on some plants bursts."""
        rng, length = self.rng, log_uniform(2, 2 + self.today / 50, self.rng)
        bursts = np.abs(signals.upsets(self.rows, _DAYS * log_uniform(1, 20, rng), length, rng))
        loudness = log_uniform(1, 8, rng) * (rng.random() < _BURSTS)
        return np.exp(0.6 * rng.random() * self.slow(0.02, 1)) * (1 + loudness * bursts)

    def gaps(self, count: int) -> Array:
        """Single values, and an outage of each signal now and then."""
        rng = self.rng
        if rng.random() > _GAPS:
            return np.zeros((self.rows, count), dtype=bool)
        missing = rng.random((self.rows, count)) < log_uniform(1e-3, 0.03, rng) / count
        for start in rng.integers(self.rows, size=rng.integers(12)):
            missing[
                start : start + int(log_uniform(3, self.today / 30, rng)), rng.integers(count)
            ] = 1
        return missing

    def _state(self, drivers: Array, slowest: float, bend: float, delayed: bool) -> Array:
        rng, x = self.rng, np.zeros(self.rows)
        for driver in rng.permutation(drivers.T)[: rng.integers(drivers.shape[1]) + 1]:
            lag = slowest * log_uniform(0.03, 1, rng)
            x += rng.standard_normal() * lagged(driver, lag, int(delayed * lag * rng.random()))
        x, other = self._standard(x), drivers[:, rng.integers(drivers.shape[1])]
        curves = np.abs(x), np.tanh(2 * x), x * x / 2, x * other / 2
        return x + bend * rng.standard_normal() * curves[rng.integers(len(curves))]

    def _disturbance(self, span: int) -> Array:
        """Its time scales are in proportion to `span` rows."""
        rng, rows = self.rng, self.rows
        match rng.choice(["upsets", "driver", "wandering", "drift"], p=[0.3, 0.2, 0.42, 0.08]):
            case "upsets":
                count = rows / span * log_uniform(1, 60, rng)
                return signals.upsets(rows, count, log_uniform(1, span / 50, rng), rng)
            case "driver" if span == self.today:
                return 0.7 * self.driver()
            case "drift":
                return wandering(rows, span * log_uniform(0.05, 1, rng), rng)
        return wandering(rows, log_uniform(2, span / 5, rng), rng)

    def _standard(self, course: Array) -> Array:
        return (course - course[: self.today].mean()) / (course[: self.today].std() + 1e-9)
