import numba
import numpy as np

from faultbank.core.simd import LANES, absolute, any_of, as_lanes, exp, larger, log, sqrt, where


@numba.njit
def by_lanes(first, second, out):
    above = 0
    for block in range(len(first)):
        a, b = as_lanes(first)[block], as_lanes(second)[block]
        as_lanes(out)[block] = where(
            a > b, sqrt(absolute(a)) / b, log(1.0 + exp(larger(b, 0))) - 2 * a
        )
        above += any_of(a > 1.0)
    return above


def test_each_lane_computes_what_numpy_does():
    a, b, out = np.random.default_rng(0).normal(size=(3, 50, LANES))
    assert by_lanes(a, b, out) == (a > 1).any(axis=1).sum()
    expected = np.where(a > b, np.sqrt(abs(a)) / b, np.log1p(np.exp(np.maximum(b, 0))) - 2 * a)
    np.testing.assert_allclose(out, expected, rtol=1e-12)
