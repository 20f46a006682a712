from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from faultbank.plants.random_plant import Loop, RandomPlant
from faultbank.plants.random_signals import lagged, wandering


@pytest.fixture(scope="module")
def plants():
    return [RandomPlant.draw(np.random.default_rng(seed), 3) for seed in range(40)]


def test_the_hard_traits_all_occur(plants):
    for trait in (
        lambda plant: plant.loop is not None,
        lambda plant: plant.inputs == 0,
        lambda plant: plant.missing.any(),
        lambda plant: len(np.unique(plant.readings()[: plant.today, -1])) < plant.today / 10,
    ):
        assert 0 < sum(map(trait, plants)) < 30
    assert RandomPlant.draw(np.random.default_rng(0), 200).readings().shape[1] >= 200


def test_tomorrow_is_unlike_today(plants):
    """Two logs are further apart than the odd and even fiftieths of them."""
    days, mixed = [], []
    for plant in plants:
        log = pd.DataFrame(plant.readings())
        log /= log.std()
        days.append(log.groupby(log.index // plant.today).mean().diff().iloc[-1].abs())
        mixed.append(log.groupby(50 * log.index // plant.today % 2).mean().diff().iloc[-1].abs())
    assert pd.concat(days).median() > 3 * pd.concat(mixed).median()


def test_in_open_loop_a_fault_moves_only_its_reading(plants):
    plant = next(own for own in plants if own.loop is None and not own.missing.any())
    moved = plant.readings(1, offset=2.0) - plant.readings()
    np.testing.assert_allclose(moved[:, -2], 2.0, atol=plant.resolution[1])
    assert not np.delete(moved, -2, axis=1).any()


def test_a_controller_hides_its_sensors_bias_and_moves_the_plant(plants):
    plant = next(own for own in plants if own.loop is not None)
    rows = len(plant.load)
    loop = Loop(np.full(rows, 10.0), 8.0, 3, 8.0)
    plant = replace(plant, loop=loop, load=0 * plant.load + 9, resolution=np.full(3, 1e-9))
    moved = np.nanmean((plant.readings(0, offset=0.5) - plant.readings())[300:], axis=0)
    expected = np.r_[-0.5, np.zeros(plant.inputs), -0.5 * plant.coupling[1:]]
    np.testing.assert_allclose(moved, expected, atol=1e-3)


def test_a_lag_with_dead_time_and_wandering_have_their_closed_forms():
    response = lagged(np.r_[0.0, np.ones(30)], 5.0, 4)
    np.testing.assert_allclose(response, 1 - np.exp(-np.maximum(np.arange(31) - 4, 0) / 5))
    ends = [wandering(50, 20.0, np.random.default_rng(seed))[[0, -1]] for seed in range(2000)]
    np.testing.assert_allclose(np.std(ends, axis=0), 1, atol=0.08)
