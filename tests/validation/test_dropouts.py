import numpy as np
import pytest

from faultbank.validation import health
from faultbank.validation.dropouts import Dropout, find_dropouts
from tests.support import tank_log


@pytest.fixture
def values():
    return tank_log(2000, 0).to_numpy()[:, None, 1:].copy()


def test_a_clean_log_has_none(values):
    assert find_dropouts([values], 2) == []


@pytest.mark.parametrize("rows", [slice(0, 12), slice(705, 735), slice(1950, 2000)])
@pytest.mark.parametrize("reading", [0.0, 850.0])
def test_a_false_reading_is_found_anywhere(values, rows, reading):
    values[rows, 0, 3] = reading
    assert find_dropouts([values], 2) == [Dropout(0, rows, 0, 3)]


def test_a_noisy_sensor_that_stands_still_is_found(values):
    values[500:600, 0, 2] = values[500, 0, 2]
    assert find_dropouts([values], 2) == [Dropout(0, slice(501, 600), 0, 2)]


def test_a_logger_that_writes_zeros_loses_its_inputs_too(values):
    values[:, :, :2] += 40
    values[905:925] = 0
    assert [found.signal for found in find_dropouts([values], 2)] == [0, 1, 2, 3, 4]


def test_a_stop_that_an_input_explains_is_the_plants_own(values):
    values[905:945, 0, 0], values[906:946, 0, 3] = -30, 0
    assert find_dropouts([values], 2) == []


def test_saturation_is_told_from_being_off_and_from_coarse_steps(values):
    flow = values[:, 0, 3]
    top = np.quantile(flow, 0.8)
    assert health.saturation(flow.clip(max=top)) == pytest.approx((top, 0.2), abs=1e-3)
    for sound in (flow, (flow - 10).clip(min=0), flow.round(), flow.round(1)):
        assert health.saturation(sound) is None
