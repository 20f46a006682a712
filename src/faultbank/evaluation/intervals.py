"""90% intervals over runs that hold however few the runs are."""

import numpy as np
import scipy.special

from faultbank.core.numerics import Array

TAIL = 0.05
DRAWS = 1000
_MOST_WEIGHTS = 2000  # of more runs, some are pooled; that only widens the interval


def rate_interval(hits: Array, cells: Array) -> tuple[float, float]:
    """Gaffke's bounds for Σ hits / Σ cells: a Bayesian bootstrap with one more run, which fails
    wholly for the lower bound and succeeds wholly for the upper one.

    Where every run is all or nothing, they are Clopper and Pearson's.
    """
    hits, cells = hits[cells > 0], cells[cells > 0]
    if not len(cells):
        return np.nan, np.nan
    unseen, pool = cells.mean(), np.arange(len(cells)) % _MOST_WEIGHTS
    hits, cells = np.bincount(pool, hits), np.bincount(pool, cells)
    weights = np.random.default_rng(0).standard_exponential((DRAWS, len(cells) + 1))
    seen, more = weights[:, 1:] @ hits, weights[:, 0] * unseen
    total = weights[:, 1:] @ cells + more
    low, high = np.quantile(seen / total, TAIL), np.quantile((seen + more) / total, 1 - TAIL)
    return float(low), float(high)


def median_interval(values: Array) -> tuple[float, float]:
    """Two order statistics, by the binomial law. Fewer than five values have none."""
    known = np.sort(values[~np.isnan(values)])
    outside = np.count_nonzero(scipy.special.bdtr(np.arange(len(known)), len(known), 0.5) <= TAIL)
    return (float(known[outside - 1]), float(known[-outside])) if outside else (np.nan, np.nan)
