import numpy as np
import pandas as pd
import pytest

from faultbank.core.smoothing import fade
from faultbank.evidence.projections import PROJECTIONS, SLOW, Projections


@pytest.mark.parametrize("kept", [[0, 1, 2, 3], [0, 2, 3]])
def test_a_projection_is_generalised_least_squares_on_the_channels_that_are_there(kept):
    rng = np.random.default_rng(0)
    root, signatures = rng.normal(size=(4, 4)), rng.normal(size=(2, 4))
    covariance, residuals = root @ root.T + np.eye(4), rng.normal(size=(5, 4))
    projections = Projections(
        np.tile(covariance, (1, 4, 1, 1)), signatures[None, None], np.zeros((1, 2, 2, 4))
    )
    seen = np.where(np.isin(range(4), kept), residuals, np.nan)[:, None]
    directional, share = (array[:, 0, SLOW::PROJECTIONS] for array in projections.directional(seen))

    weights = np.linalg.solve(covariance[np.ix_(kept, kept)], signatures[:, kept].T)
    sizes = residuals[:, kept] @ weights / np.diag(signatures[:, kept] @ weights)
    np.testing.assert_allclose(directional / share, sizes, rtol=1e-6)
    assert (share < 1).all() == (len(kept) < 4)


def test_the_fading_mean_equals_pandas_in_any_pieces():
    values, mean = np.random.default_rng(1).normal(size=(200, 3)), np.zeros(3)
    values[0], values[50:60, 1] = 0, np.nan
    found = np.concatenate([fade(piece, 7, mean) for piece in np.array_split(values, 23)])
    peer = pd.DataFrame(values).ewm(alpha=1 / 7, adjust=False, ignore_na=True).mean()
    np.testing.assert_allclose(found, peer, atol=1e-12)
