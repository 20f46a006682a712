"""Which assets were unlike their peers already in the healthy logs."""

import numpy as np
import pandas as pd
import scipy.special

from faultbank.core.numerics import Array
from faultbank.diagnosis.assets import GAIN, OFFSET
from faultbank.diagnosis.fleet import Fleet
from faultbank.logs.log import Layout

_BY_CHANCE = 0.2  # assets that are called unlike, in a fleet of like ones
_DEVIATIONS_PER_MAD = 1.4826


def asset_table(fleet: Fleet, layout: Layout) -> pd.DataFrame:
    """A row for each asset, the most unlike first. An offset is in its signal's units."""
    assets, scale = fleet.assets, fleet.predictor.scaling.scale[fleet.predictor.inputs :]
    mean, unsure = assets.mean[:-1], np.diagonal(assets.covariance[:-1], axis1=2, axis2=3)
    apart = mean - np.median(mean, axis=0)
    spread = _DEVIATIONS_PER_MAD * np.median(np.abs(apart), axis=0)
    # The prior has drawn the assets together, so their spread alone would be too narrow.
    distance = np.abs(apart) / np.sqrt(spread**2 + unsure)
    count, asset = len(mean), np.arange(len(mean))
    limit = -scipy.special.stdtrit(max(count - 1, 1), _BY_CHANCE / 2 / mean.size)
    output = distance.max(axis=2).argmax(axis=1)
    columns = {
        "asset": _as_given(assets.names),
        "unlike": (distance.max(axis=(1, 2)) > limit).astype(int),
        "distance": distance.max(axis=(1, 2)),
        "signal": np.array(layout.outputs)[output],
        "offset": (apart[..., OFFSET] * scale)[asset, output],
        "gain": 1 + apart[asset, output, GAIN],
        "noise": assets.noise[asset, output],
        "rows": assets.rows[:-1],
    }
    return pd.DataFrame(columns).sort_values(
        "distance", ascending=False, kind="stable", ignore_index=True
    )


def _as_given(names: tuple[str, ...]) -> Array:
    numbered = all(name.isascii() and name.isdigit() and len(name) < 16 for name in names)
    return np.array(names).astype(np.int64 if numbered else object)
