"""Reading each fault's size off the residuals, whichever of them are missing.

A fault of size f adds d f to the residuals r. A projection p has pᵀd = 1, so the directional
residual pᵀr is f plus an error. Generalised least squares, p ∝ Σ⁻¹d, makes that error least where
r has the covariance Σ. The healthy Σ depends on the time scale, so each fault has three.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from faultbank.core.numerics import Array, group_rows
from faultbank.evidence.whitening import by_position, floored, whitener

SLOW = 0  # for a fault that lasts: Σ is that of the longest means
QUICK = 1  # for one that jumps: Σ is that of the changes from row to row
APART = 2  # as SLOW, but nearly blind to all other faults and, on a grid, to those next door
PROJECTIONS = 3

_REMEMBERED_PATTERNS = 64  # of missing channels, so that memory stays bounded


class Projector(NamedTuple):
    """The matrices for one position, or with a first axis for each."""

    projections: Array  # (width, faults x PROJECTIONS)
    noise: Array  # (faults x PROJECTIONS,) the healthy deviation of each, on its own time scale
    whiteners: Array  # (memories + 1, width, width)
    directions: Array  # (memories, width, faults) unit vectors among the white means
    overlaps: Array  # (memories, faults, faults) their cosines


@dataclass(frozen=True)
class Projections:
    covariances: Array  # (positions, memories + 1, width, width): of each mean, then the changes
    signatures: Array  # (positions, offsets, faults, width): d for a typical fault at each offset
    transients: Array  # (positions, faults, ·, width) what it adds while its size changes
    looseness: float = 0.0  # the share of each slow variance that SLOW adds, as shared with nothing
    # Only where there are equations:
    departures: Array | None = None  # (faults, memories + 1, width, width) from the signatures
    direct: Array | None = None  # (faults, width) reads a fault off its own filter's estimate, or 0
    # Penalties, in the variance of the best directional residual:
    overshoot_cost: float = 4.0  # on a transient as large as the step
    jolt_cost: float = 16.0  # on the transient that any fault's onset gives a SLOW one
    faintest: float = 0.01  # of a fault; a directional residual that holds less of it is missing

    @cached_property
    def complete(self) -> Projector:
        everything = np.ones(self.signatures.shape[-1], dtype=bool)
        projectors = [
            self._design(position, everything) for position in range(len(self.signatures))
        ]
        return Projector(*map(np.array, zip(*projectors, strict=True)))

    def hiding(self, fault: int) -> "Projections":
        kept = np.arange(self.signatures.shape[2])[:, None] != fault
        return replace(
            self, signatures=self.signatures * kept, transients=self.transients * kept[:, None]
        )

    def gaps(self, seen: Array) -> Iterator[tuple[Array, int, Projector]]:
        """The rows and the position of each group of cells that lack the same channels."""
        missing = np.isnan(seen)
        for position in np.flatnonzero(missing.any(axis=(0, 2))).tolist() if missing.any() else ():
            rows = np.flatnonzero(missing[:, position].any(axis=1))
            patterns, which = group_rows(missing[rows, position])
            for index, pattern in enumerate(patterns):
                key = position, pattern.tobytes()
                projector = self._projectors.get(key) or self._design(position, ~pattern)
                if len(self._projectors) < _REMEMBERED_PATTERNS * len(self.signatures):
                    self._projectors[key] = projector
                yield rows[which == index], position, projector

    def directional(self, seen: Array) -> tuple[Array, Array]:
        """Each (time, positions, faults x PROJECTIONS): the values, and how much of a fault shows.

        Where channels are missing, both are turned down until the value is as noisy as ever.
        """
        directional = by_position(seen, self.complete.projections)
        share = np.ones(directional.shape)
        for rows, position, projector in self.gaps(seen):
            visible = np.minimum(self.complete.noise[position] / projector.noise, 1)
            share[rows, position] = visible
            read = np.nan_to_num(seen[rows, position]) @ projector.projections
            directional[rows, position] = np.where(visible > self.faintest, read * visible, np.nan)
        return directional, share

    def _design(self, position: int, present: Array) -> Projector:
        covariances = self.covariances[position] * np.outer(present, present) + np.diag(~present)
        around = self.signatures[position] * present
        transients = self.transients[position] * present
        own, others = around[len(around) // 2], around.reshape(-1, len(present))
        loose, wary = floored(covariances[-2], self.looseness), covariances[-2] + others.T @ others
        if self.departures is None:
            white = whitener(covariances) * present[:, None]
            jolts = transients.reshape(-1, len(present))
            best = 1 / (((own @ white[-2]) ** 2).sum(axis=1).max() + 1e-12)
            noises = loose + self.jolt_cost * best * jolts.T @ jolts, covariances[-1], wary
        else:  # a fault's departures hold its transients too
            departures, transients = self.departures * np.outer(present, present), 0 * transients
            white = whitener(covariances + departures.mean(axis=0)) * present[:, None]
            slow, quick = departures[:, -2], departures[:, -1]
            noises = loose + slow, covariances[-1] + quick, wary + slow.sum(axis=0)
        # An estimate is smooth and looks quiet, but holds on to every error: it serves one fault.
        usable = present if self.direct is None else present & ~self.direct.any(axis=0)
        apart = np.outer(usable, usable), np.diag(~usable)
        whiteners = (whitener(noise * apart[0] + apart[1]) * usable[:, None] for noise in noises)
        projections = np.stack(
            [_least_variance(W, own, transients, self.overshoot_cost) for W in whiteners], axis=1
        )
        if self.direct is not None:
            estimated = (self.direct * present).any(axis=1)
            projections[estimated, SLOW] = projections[estimated, QUICK] = self.direct[estimated]
        variance = np.einsum(
            "fqi,qij,fqj->fq", projections, covariances[[-2, -1, -2]], projections, optimize=True
        )
        directions = own @ white[:-1]
        directions /= np.linalg.norm(directions, axis=2, keepdims=True) + 1e-300
        return Projector(
            np.ascontiguousarray(projections.reshape(-1, len(present)).T),
            np.where(variance > 0, np.sqrt(np.abs(variance)), 1e30).ravel(),
            white,
            np.ascontiguousarray(directions.transpose(0, 2, 1)),
            directions @ directions.transpose(0, 2, 1),
        )

    @cached_property
    def _projectors(self) -> dict[tuple[int, bytes], Projector]:
        return {}


def _least_variance(W: Array, signatures: Array, transients: Array, cost: float) -> Array:
    """(faults, width): least |p|² + κ |C p|² with pᵀd = 1, among the residuals that W whitens.

    The second term keeps a step from overshooting in pᵀr; Woodbury's identity solves it.
    W is one matrix, or one for each fault.
    """
    d, C = (signatures[:, None] @ W)[:, 0], transients @ W
    power = np.einsum("fi,fi->f", d, d) + 1e-12
    inner = C @ C.transpose(0, 2, 1) + power[:, None, None] / cost * np.eye(C.shape[1])
    p = d - (C.transpose(0, 2, 1) @ np.linalg.solve(inner, C @ d[:, :, None]))[:, :, 0]
    p /= np.einsum("fi,fi->f", p, d)[:, None] + 1e-12
    return (W @ p[:, :, None])[:, :, 0]
