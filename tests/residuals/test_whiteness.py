import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.stats.diagnostic import acorr_ljungbox

from faultbank.residuals import whiteness

RUNS = 20_000
SPOILERS = {
    whiteness.mean_test: lambda e: e + 0.3,
    whiteness.variance_test: lambda e: e * 1.25,
    whiteness.cusum_test: lambda e: e + 0.6 * (np.arange(e.shape[1]) > 200),
    whiteness.whiteness_test: lambda e: lfilter([1], [1, -0.35], e),
}


@pytest.fixture(scope="module")
def white():
    return np.random.default_rng(0).standard_normal((RUNS, 500))


@pytest.mark.parametrize("level", [0.05, 0.01])
@pytest.mark.parametrize("check", SPOILERS)
def test_white_noise_is_rejected_at_the_nominal_rate(white, check, level):
    rate = (check(white).p_value < level).mean()
    assert rate == pytest.approx(level, abs=3 * np.sqrt(level * (1 - level) / RUNS))


@pytest.mark.parametrize(("check", "spoil"), SPOILERS.items())
def test_each_sees_its_own_departure(white, check, spoil):
    assert (check(spoil(white[:500])).p_value < 0.01).mean() > 0.98


def test_ljung_box_equals_statsmodels(white):
    expected = acorr_ljungbox(white[0], [10]).iloc[0].tolist()
    assert list(whiteness.whiteness_test(white[0])) == pytest.approx(expected)
