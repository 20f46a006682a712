import numpy as np
import pandas as pd

from faultbank.estimators.smoothing import MovingMean
from faultbank.estimators.whitening import Whitener, find_gaps


def test_a_gap_leaves_the_statistic_of_the_other_channels():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(4, 4))
    covariance, residuals = root @ root.T + np.eye(4), rng.normal(size=(5, 1, 4))
    residuals[..., 1] = np.nan
    white = Whitener.of(covariance[None], floor=0)(np.nan_to_num(residuals), find_gaps(residuals))
    kept = [0, 2, 3]
    rest, inverse = residuals[:, 0, kept], np.linalg.inv(covariance[np.ix_(kept, kept)])
    np.testing.assert_allclose(
        (white[:, 0] ** 2).sum(axis=1), (rest @ inverse * rest).sum(axis=1), rtol=1e-6
    )


def test_the_moving_mean_equals_pandas_in_any_pieces():
    values, mean = np.random.default_rng(1).normal(size=(200, 3)), MovingMean.start(7, 3)
    found = np.concatenate([mean.advance(piece) for piece in np.array_split(values, 23)])
    np.testing.assert_allclose(found, pd.DataFrame(values).rolling(7, 1).sum() / 7, atol=1e-12)
