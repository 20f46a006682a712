"""Features as the network's inputs: numbers that mean the same for every plant and fault."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from faultbank.core.kernels import inlined, kernel
from faultbank.core.numerics import Array
from faultbank.evidence import class_gaussians, filters
from faultbank.evidence import features as told
from faultbank.evidence.features import MEMORIES, MIDDLE, Features
from faultbank.evidence.projections import APART, PROJECTIONS, SLOW

SIZES, SLOPES = 2 * PROJECTIONS + MEMORIES, PROJECTIONS  # the estimates that the network blends

# The columns, in order, each with a gain that brings it to a spread near 1. The first are repeated
# for each projection, and the next for each memory. A grid's neighbours and the class fits follow.
COLUMNS: dict[str, dict[str, float]] = {
    "projection": {
        "odds": 0.5,
        "size": 2,
        "size over deviation": 1,
        "size over the slow size": 2,
        "chance of growth": 2,
        "slope over deviation": 1,
        "normalised innovation squared": 1,
        "deviation": 4,
        "rival": 1,
        "lead over rival": 8,
        "deviations above the least size": 1,
        "belief": 1,
    },
    "memory": {
        "match": 1,
        "lead": 1,
        "relative lead": 8,
        "left": 1,
        "relative left": 4,
        "level over the slow size": 2,
        "likelihood": 1,
        "likelihood lead": 1,
        "difference power": 1,
        "peak difference power": 1,
        "match beside rival": 1,
        "relative match beside rival": 1,
    },
    "history": {
        "sign": 1,
        "usual level": 2,
        "relative mean level": 2,
        "relative variation": 2,
        "relative level": 1,
        "relative wander": 4,
        "wander": 8,
        "variation": 8,
    },
}


class InputSettings(NamedTuple):
    sure: float = 8.0  # log odds beyond which a real plant allows no more certainty
    logit_per_deviation: float = 1.7  # the logistic curve that comes nearest to the normal one
    projection_gains: tuple[float, ...] = tuple(COLUMNS["projection"].values())
    memory_gains: tuple[float, ...] = tuple(COLUMNS["memory"].values())
    history_gains: tuple[float, ...] = tuple(COLUMNS["history"].values())
    class_fit_gains: tuple[float, ...] = (1, 1, 2, 2, 2, 1, 1)


class Inputs(NamedTuple):
    inputs: Array  # (cells, candidates, ·)
    estimates: Array  # (cells, candidates, SIZES + SLOPES); a slope is per `growth_time` rows
    belief: Array  # (cells, candidates) the log odds by the filters alone, and
    size: Array  # their size


def network_inputs(
    features: Features, least: Array, recorded: int, growth_time: float, settings: InputSettings
) -> Inputs:
    """`least` (faults,) is the smallest size that is worth an alarm. The `recorded` come first."""
    gains = settings.projection_gains * PROJECTIONS + settings.memory_gains * MEMORIES
    gains += settings.history_gains + (1,) * features.around.shape[2]
    arrays = (
        features.readings,
        features.rivals,
        features.means,
        features.history,
        features.around,
        features.signs,
    )
    doubles = (np.ascontiguousarray(a, float) for a in (*arrays, least[features.candidates], gains))
    inputs, estimates, belief, size = _inputs(
        growth_time, settings.sure, settings.logit_per_deviation, *doubles
    )
    if recorded:
        sizes, own = features.class_fits[..., class_gaussians.SIZE], features.candidates < recorded
        estimates[own, :SIZES] = sizes[own][:, np.arange(SIZES) % 3 // 2]
        size[own] = sizes[own][:, 0]
        class_fits = features.class_fits * settings.class_fit_gains
        inputs = np.dstack([inputs, class_fits.reshape(*size.shape, -1)])
    return Inputs(inputs, estimates, belief, size)


def input_names(features: Features) -> list[str]:
    class_fits = "standing", "lead", "misfit", "row misfit", "health misfit", "size", "untaught"
    groups: list[tuple[str, Iterable[object]]] = [
        *((group, COLUMNS["projection"]) for group in ("slow", "quick", "apart")),
        *((group, COLUMNS["memory"]) for group in ("short", "middle", "long")),
        ("history", COLUMNS["history"]),
        ("neighbours", range(1, 1 + features.around.shape[2])),
        *((f"class{1 + k}", class_fits) for k in range(features.class_fits.shape[2])),
    ]
    return [f"{group}.{name}".replace(" ", "_") for group, names in groups for name in names]


@kernel
def _inputs(
    growth_time: float,
    cap: float,
    logit_per_deviation: float,
    readings: Array,
    rivals: Array,
    means: Array,
    history: Array,
    around: Array,
    signs: Array,
    least: Array,
    gains: Array,
) -> tuple[Array, Array, Array, Array]:
    """Features are turned so that the fault is positive, which halves what there is to learn."""
    cells, count = readings.shape[:2]
    inputs = np.empty((cells, count, len(gains)))
    estimates = np.empty((cells, count, SIZES + SLOPES))
    beliefs, sizes = np.zeros((cells, count)), np.zeros((cells, count))
    for n, c in np.ndindex(cells, count):
        row, guess, past, slow = (
            inputs[n, c],
            estimates[n, c],
            history[n, c],
            readings[n, c, SLOW],
        )
        turn = -1.0 if slow[filters.SIZE] < 0 else 1.0
        per_unit, trust, at = turn / (abs(slow[filters.SIZE]) + slow[filters.DEVIATION]), 0.0, 0
        for q in range(PROJECTIONS):
            said, rival = readings[n, c, q], rivals[n, c, q]
            size, precision = said[filters.SIZE], 1 / said[filters.DEVIATION]
            sure = abs(size) * precision
            worth = sure - least[n, c] * precision
            belief = _belief(said[filters.ODDS], logit_per_deviation * worth, rival - sure, cap)
            of_projection = (
                said[filters.ODDS],
                turn * size,
                turn * size * precision,
                size * per_unit,
                said[filters.GROWTH],
                turn * said[filters.SLOPE] / said[filters.SLOPE_DEVIATION],
                said[filters.NIS],
                said[filters.DEVIATION],
                rival,
                (sure - rival) / (sure + rival + 1),
                worth,
                belief,
            )
            at = _put(row, at, of_projection)
            if q != APART:
                trust += precision**2
                beliefs[n, c] += precision**2 * belief
                sizes[n, c] += precision**2 * size
            guess[2 * q], guess[2 * q + 1] = said[filters.STEADY_SIZE], said[filters.GROWING_SIZE]
            guess[SIZES + q] = said[filters.SLOPE] * growth_time
        beliefs[n, c] /= trust
        sizes[n, c] /= trust
        for k in range(MEMORIES):
            mean, steadiness = means[n, c, k], 1 + 2 * k
            of_memory = (
                turn * mean[told.MATCH],
                mean[told.LEAD],
                mean[told.LEAD] / (abs(mean[told.MATCH]) + 1),
                mean[told.LEFT],
                mean[told.LEFT] / (signs[n, k, told.ENERGY] + 1),
                mean[told.LEVEL] * per_unit,
                mean[told.LIKELIHOOD],
                mean[told.LIKELIHOOD_LEAD],
                signs[n, k, told.DIFFERENCE_POWER] * steadiness,
                signs[n, k, told.PEAK_DIFFERENCE_POWER] * steadiness,
                abs(mean[told.BESIDE]),
                abs(mean[told.BESIDE]) / (mean[told.LEFT_BESIDE] + 1),
            )
            at = _put(row, at, of_memory)
            guess[2 * PROJECTIONS + k] = mean[told.LEVEL]
        usual = past[told.MAGNITUDE] + least[n, c] / 2
        of_history = (
            turn,
            usual,
            turn * past[told.SIGNED] / usual,
            past[told.VARIATION] / usual,
            abs(means[n, c, MIDDLE, told.LEVEL]) / usual,
            past[told.WANDER] / usual,
            past[told.WANDER],
            past[told.VARIATION],
        )
        at = _put(row, at, of_history)
        for i in range(around.shape[2]):
            row[at + i] = turn * around[n, c, i]
        for i in range(len(gains)):  # linear near zero, a square root far from it
            row[i] *= gains[i] / np.sqrt(1 + abs(row[i] * gains[i]))
    return inputs, estimates, beliefs, sizes


@inlined
def _put(row: Array, at: int, values: tuple[float, ...]) -> int:
    for i in range(len(values)):
        row[at + i] = values[i]
    return at + len(values)


@inlined
def _belief(odds: float, worth: float, behind: float, cap: float) -> float:
    """The log odds that a fault is there, is worth an alarm, and is not another's smearing."""
    both = -np.logaddexp(-odds, -worth)
    return min(max(both, -cap), cap) - min(max(behind, 0.0), cap)
