"""Finite-memory observers of a 2-D system, and banks of them that isolate faults.

On a window of cells [0:I] x [0:J],  y = Gx x0 + Gu u,  where x0 holds the states of the window's
first row and column. Weighted least squares gives x0, and what it leaves of y is the residual.
"""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from faultbank.core.errors import InputError
from faultbank.core.numerics import Array
from faultbank.systems.fornasini_marchesini import FornasiniMarchesini, as_covariance, square_root
from faultbank.systems.state_space import as_matrix

_RANK_TOLERANCE = 1e-10


class Observed(NamedTuple):
    """Entry (i, j) belongs to the window whose first cell is (i, j)."""

    residual: Array  # (…, I + 1, J + 1, outputs): y less its reconstruction; 0 for unused sensors
    states: Array  # (…, I + 1, J + 1, states)


@dataclass(frozen=True)
class FiniteMemoryObserver:
    """Both maps take the window's [u, y] of each cell, flattened. Cell (0, 0) has no state."""

    window: tuple[int, ...]  # I and J
    sensors: tuple[int, ...]
    blind_to: tuple[int, ...]  # inputs that are treated as unknown
    to_residual: Array  # (I + 1, J + 1, outputs, data)
    to_states: Array  # (I + 1, J + 1, states, data)
    recoverable: Array  # (I + 1, J + 1, states): whether the data determine that state
    rank: int  # of Gx, with the columns of unknown inputs
    unknowns: int

    @classmethod
    def design(
        cls,
        system: FornasiniMarchesini,
        window: tuple[int, int] = (2, 2),
        sensors: Sequence[int] | None = None,
        blind_to: Sequence[int] = (),
        weights: Array | None = None,
    ) -> "FiniteMemoryObserver":
        """`weights` is W: one weight for each output, or a matrix over the window's outputs.

        An SVD takes the place of the normal equations, so Gx need not have full rank.
        """
        outputs, inputs = len(system.C), system.B0.shape[1]
        used = tuple(range(outputs) if sensors is None else sensors)
        if (
            min(window) < 1
            or not {*used} <= {*range(outputs)}
            or not {*blind_to} <= {*range(inputs)}
        ):
            raise InputError(
                f"The window {window} must span two cells each way, and the sensors {used} and "
                f"inputs {tuple(blind_to)} must be among {outputs} and {inputs}, counted from 0."
            )
        grid = window[0] + 1, window[1] + 1
        Fx, Fu = window_matrices(system, window)
        unknown = np.isin(np.arange(Fu.shape[-1]) % max(inputs, 1), blind_to)
        F, Fu = np.concatenate([Fx, Fu[..., unknown]], axis=-1), Fu * ~unknown
        read = np.broadcast_to(np.isin(np.arange(outputs), used), (*grid, outputs)).copy()
        read[0, 0] = False
        G, Gu = (system.C @ F)[read], (system.C @ Fu)[read]
        root = _weight_root(weights, read)

        U, values, Vt = np.linalg.svd(root @ G)
        rank = int((values > _RANK_TOLERANCE * values.max(initial=0)).sum())
        if rank >= len(G):
            raise InputError(
                f"A window of {window} with sensors {used} leaves no redundancy: its {len(G)} "
                f"readings are all needed for the unknowns. Widen it, or add a sensor."
            )
        data = np.eye(grid[0] * grid[1] * (inputs + outputs)).reshape(*grid, inputs + outputs, -1)
        u, y = data[:, :, :inputs].reshape(-1, data.shape[-1]), data[:, :, inputs:][read]
        solved = Vt[:rank].T / values[:rank] @ U[:, :rank].T @ root @ (y - Gu @ u)
        residual = np.zeros((*grid, outputs, data.shape[-1]))
        residual[read] = y - Gu @ u - G @ solved
        recoverable = np.linalg.norm(F @ Vt[rank:].T, axis=-1) < 1e-8
        recoverable[0, 0] = False
        facts = recoverable, rank, F.shape[-1]
        return cls(window, used, tuple(blind_to), residual, F @ solved + Fu @ u, *facts)

    def run(self, inputs: Array, outputs: Array) -> Observed:
        data = self.windows(inputs, outputs)
        return Observed(
            *(np.tensordot(data, to, (2, 3)) for to in (self.to_residual, self.to_states))
        )

    def windows(self, inputs: Array, outputs: Array) -> Array:
        """(windows in time, windows in position, data)"""
        grid, both = self.to_residual.shape[:2], np.dstack([inputs, outputs])
        too_small = len(both) < grid[0] or both.shape[1] < grid[1]
        if too_small or both.shape[2] * grid[0] * grid[1] != self.to_residual.shape[3]:
            raise InputError(
                f"Data of shape {both.shape} do not fit the observer's window {self.window}."
            )
        cells = np.moveaxis(sliding_window_view(both, grid, axis=(0, 1)), 2, -1)
        return cells.reshape(*cells.shape[:2], -1)

    @property
    def sensitive(self) -> Array:
        """For each input and then each output, whether a fault on it can show in the residual."""
        grid = self.to_residual.shape[:2]
        by_cell = np.abs(self.to_residual).max(axis=(0, 1, 2)).reshape(*grid, -1)
        return by_cell.max(axis=(0, 1)) > 1e-9


def window_matrices(system: FornasiniMarchesini, window: tuple[int, int]) -> tuple[Array, Array]:
    """Fx and Fu, each (I + 1, J + 1, states, ·), found by running the model on unit vectors."""
    grid, states, inputs = (window[0] + 1, window[1] + 1), len(system.A1), system.B0.shape[1]
    edge = np.zeros((*grid, states), dtype=bool)
    edge[0, 1:] = edge[1:, 0] = True
    starts = np.eye(edge.size)[edge.ravel()].reshape(-1, *edge.shape)
    Fx = [system.simulate(np.zeros((*grid, inputs)), boundary=start).states for start in starts]
    Fu = [
        system.simulate(u.reshape(*grid, inputs)).states for u in np.eye(grid[0] * grid[1] * inputs)
    ]
    return np.stack(Fx, axis=-1), np.moveaxis(np.reshape(Fu, (len(Fu), *edge.shape)), 0, -1)


def observer_bank(
    system: FornasiniMarchesini, window: tuple[int, int] = (2, 2), weights: Array | None = None
) -> list[FiniteMemoryObserver]:
    """One observer on all sensors, one without each sensor, and one blind to each actuator.

    Those that the window leaves no redundancy for are left out, save the first.
    """
    every = range(len(system.C))
    bank = [FiniteMemoryObserver.design(system, window, weights=weights)]
    variants: list[tuple[Sequence[int], Sequence[int]]] = [
        *(([s for s in every if s != left_out], []) for left_out in reversed(every)),
        *((every, [actuator]) for actuator in range(system.B0.shape[1])),
    ]
    for sensors, blind_to in variants:
        with contextlib.suppress(InputError):
            bank.append(FiniteMemoryObserver.design(system, window, sensors, blind_to, weights))
    return bank


def theoretical_signatures(bank: Sequence[FiniteMemoryObserver]) -> Array:
    """(observers, inputs + outputs): which actuator and sensor faults each residual responds to."""
    return np.array([observer.sensitive for observer in bank])


def observed_signatures(
    bank: Sequence[FiniteMemoryObserver], inputs: Array, outputs: Array, threshold: float | Array
) -> Array:
    """(windows in time, windows in position, observers): which residuals exceed their threshold."""
    largest = [np.abs(o.run(inputs, outputs).residual).max(axis=(2, 3, 4)) for o in bank]
    return np.stack(largest, axis=-1) > threshold


def _weight_root(weights: Array | None, read: Array) -> Array:
    """A matrix whose square is W, over the readings in use."""
    if weights is None or np.ndim(weights) == 1:
        each = 1.0 if weights is None else as_matrix("weights", weights, read.shape[2:])
        weights = np.diag(np.broadcast_to(each, read.shape).ravel())
    W = as_covariance("weights", weights, read.size)
    return square_root(W[np.ix_(read.ravel(), read.ravel())]).T
