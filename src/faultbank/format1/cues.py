"""What the residuals say about each fault over each window: the input of every estimator."""

from dataclasses import dataclass, fields

import numpy as np

from faultbank.core.kernels import kernel
from faultbank.core.numerics import Array

# Four matched statistics, each standard normal on a healthy plant.
STEADY = 0  # the fault has been there for longer than the window
FRESH = 1  # it began with the window
CARRIED = 2  # it follows its carrier from row to row
APART = 3  # what it adds to its strongest rival or, on a grid, to the faults around it
MATCHES = 4
SIZES = 4  # the size that each of the four implies, in units of the fault's typical size
LEAD = 8  # of |STEADY| over its strongest rival
UNEXPLAINED = 9  # root mean square of the white residuals once this fault is taken out
LIKELIHOOD = 10  # against health, for a fault that is known by its spread
LIKELIHOOD_LEAD = 11
CUES = 12  # on a grid, STEADY at each neighbour follows

SHORTLIST = 8


@dataclass(frozen=True)
class Clues:
    """The first axis of each array runs over cells: time, and within it position."""

    candidates: Array  # (cells, shortlist) the faults that come into question
    cues: Array  # (cells, shortlist, windows, cues)
    energy: Array  # (cells, windows) root mean square of the white window means
    ripple: Array  # (cells, windows) excess variance of the most restless residual
    levels: Array  # (cells, channels) means over the middle window, in their own spread
    carrier: Array  # (cells, faults) mean over the middle window
    rough_size: Array  # (cells, faults) for the faults that are not shortlisted
    trace: Array  # (cells, faults) each fault's evidence in this row alone
    activity: Array  # (cells, channels) recent mean square, in healthy variances

    def __len__(self) -> int:
        return len(self.candidates)

    def __getitem__(self, cells: Array | slice) -> "Clues":
        return Clues(*(getattr(self, field.name)[cells] for field in fields(self)))

    def compact(self) -> "Clues":
        """In single precision, for keeping many."""
        arrays = (getattr(self, field.name) for field in fields(self)[1:])
        return Clues(self.candidates, *(array.astype(np.float32) for array in arrays))

    def scatter(self, values: Array, default: Array | float) -> Array:
        """(cells, shortlist) -> (cells, faults)"""
        if values.shape == self.trace.shape:
            return values
        full = np.broadcast_to(default, self.trace.shape).astype(values.dtype)
        np.put_along_axis(full, self.candidates, values, axis=1)
        return full


def shortlist(cues: Array) -> tuple[Array, Array]:
    """Where faults are many, keep those that some cue ranks high. Cost then stays bounded."""
    cells, faults = cues.shape[:2]
    if faults <= SHORTLIST:
        return np.broadcast_to(np.arange(faults), (cells, faults)), cues
    candidates = _choose(cues, SHORTLIST)
    return candidates, cues[np.arange(cells)[:, None], candidates]


@kernel
def _choose(cues: Array, count: int) -> Array:
    cells, faults, windows, _ = cues.shape
    chosen, merit = np.empty((cells, count), dtype=np.int64), np.empty((3, faults))
    for n in range(cells):
        merit[:] = 0.0
        for f in range(faults):
            for k in range(windows):
                cue = cues[n, f, k]
                merit[0, f] = max(merit[0, f], abs(cue[STEADY]), abs(cue[CARRIED]))
                merit[1, f] = max(merit[1, f], abs(cue[APART]))
                merit[2, f] += cue[LIKELIHOOD] * (k + 1)
            if merit[2, f] == 0.0:
                merit[2, f] = -np.inf
        for slot in range(count):  # the rankings take turns
            ranking = (0, 2, 1, 2)[slot % 4]
            best = np.argmax(merit[ranking])
            if merit[ranking, best] == -np.inf:
                best = np.argmax(merit[0])
            chosen[n, slot] = best
            for ranking in range(3):
                merit[ranking, best] = -np.inf
    return chosen


@kernel
def fill_cues(
    cues: Array,
    window: int,
    white: Array,
    matched: Array,
    presence: Array,
    shared: Array,
    strength: Array,
    overlap: Array,
    trace_spread: Array,
    relative: Array,
    energy: Array,
) -> None:
    """Write one window's cues (cells, faults, windows, cues) and its energy (cells, windows).

    All inputs are window means. `matched` holds the projections on the steady, fresh and, on a
    grid, apart probes, and `strength` their values for a fault of typical size. `presence` is
    the carrier a times the share i of the fault's signature that could be seen. `shared` holds
    a·trace, a²·i and the likelihoods. `relative` is each fault's typical size x bend.
    """
    faults, positions = presence.shape[1], len(strength)
    for n in range(len(white)):
        p, z = n % positions, matched[n]
        power = 0.0
        for value in white[n]:
            power += value * value
        energy[n, window] = np.sqrt(power / white.shape[1])
        best, second, likeliest, runner_up = _leaders(
            z, overlap[p], shared[n, 2 * faults :], faults
        )
        for f in range(faults):
            cue = cues[n, f, window]
            rival = second if f == best else best
            c, other = (overlap[p, f, rival], z[rival]) if rival != f else (0.0, 0.0)
            free = np.sqrt(max(1 - c * c, 1e-3))
            apart, apart_strength = (z[f] - c * other) / free, strength[p, f] * free
            if positions > 1:
                apart, apart_strength = z[2 * faults + f], strength[p, 2 * faults + f]
            carried, power_of_carrier = shared[n, f], max(shared[n, faults + f], 1e-9)
            cue[STEADY], cue[FRESH], cue[APART] = z[f], z[faults + f], apart
            cue[CARRIED] = carried / (np.sqrt(power_of_carrier) * trace_spread[p, f])
            # 1 / presence, tamed where the carrier averages to zero
            a = presence[n, f]
            per_carrier = a / max(a * a, 0.05 * power_of_carrier**2, 1e-4)
            cue[SIZES + STEADY] = z[f] / strength[p, f] * per_carrier
            cue[SIZES + FRESH] = z[faults + f] / strength[p, faults + f] * per_carrier
            cue[SIZES + CARRIED] = carried / max(power_of_carrier, 1e-3)
            cue[SIZES + APART] = apart / apart_strength * per_carrier
            if relative[f]:
                for i in range(SIZES, SIZES + MATCHES):
                    cue[i] /= max(1 - cue[i] * relative[f], 0.05)
            cue[LEAD] = abs(z[f]) - abs(other)
            explained = max(z[f] ** 2, z[faults + f] ** 2)
            cue[UNEXPLAINED] = np.sqrt(max(power - explained, 0.0) / white.shape[1])
            likelihood = shared[n, 2 * faults + f]
            cue[LIKELIHOOD] = likelihood
            cue[LIKELIHOOD_LEAD] = likelihood - (
                runner_up if likelihood >= likeliest else likeliest
            )


@kernel
def _leaders(
    z: Array, overlap: Array, standing: Array, faults: int
) -> tuple[int, int, float, float]:
    """The fault that explains most, the one that adds most to it, and the top two likelihoods."""
    best, likeliest, runner_up = 0, 0.0, 0.0
    for f in range(faults):
        if abs(z[f]) > abs(z[best]):
            best = f
        runner_up = max(runner_up, min(likeliest, standing[f]))
        likeliest = max(likeliest, standing[f])
    second, most = best, -1.0
    for f in range(faults):
        c = overlap[f, best]
        added = (z[f] - c * z[best]) ** 2 / max(1 - c * c, 1e-3)
        if f != best and added > most:
            second, most = f, added
    return best, second, likeliest, runner_up
