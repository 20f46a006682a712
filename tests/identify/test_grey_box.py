import numpy as np
import pytest

from faultbank import InputError
from faultbank.identify.grey_box import Record, fit_grey_box
from faultbank.studies.equations import EquationSettings
from faultbank.systems.formulas import Formulas
from tests.physical_plants import REACTOR, TANKS


def fitted(plant, log, **changes):
    study = plant.study() | changes
    formulas = EquationSettings(**study).stated().formulas
    columns = (log[list(names)].to_numpy() for names in (formulas.signals, formulas.outputs))
    return fit_grey_box(
        formulas, list(study["parameters"]), [Record(log["time"].diff().to_numpy(), *columns)]
    )


def static(text, guesses, u, y):
    record = Record(np.ones(len(u)), u[:, None], y[:, None])
    return fit_grey_box(Formulas({"y": text}, quantities=guesses), list(guesses), [record])


@pytest.mark.parametrize("plant", [TANKS, REACTOR], ids=["tanks", "reactor"])
def test_planted_parameters_and_noise_levels_are_found(plant):
    box, truth = fitted(plant, plant.log(3000, 0)), np.array([*plant.truth.values()])
    noise = np.array([deviation for _, deviation in plant.outputs.values()])
    np.testing.assert_allclose(box.values, truth, rtol=0.03)
    assert (np.abs(box.values - truth) < 4 * box.deviations).all()
    assert box.determined.all()
    assert not box.by_free_run
    np.testing.assert_allclose(box.kalman.sensor_variance**0.5, noise, rtol=0.15)
    process = (box.kalman.process_variance * plant.step) ** 0.5
    np.testing.assert_allclose(process, plant.process_noise * noise, rtol=0.4)


def test_the_time_between_uneven_rows_counts():
    log = TANKS.log(3000, 1)
    steady = log["pump"].diff().abs() == 0
    thinned = log[~(steady & (np.random.default_rng(0).random(3000) < 0.6))]
    np.testing.assert_allclose(fitted(TANKS, thinned).values, [*TANKS.truth.values()], rtol=0.03)


def test_a_deviation_is_that_of_least_squares_and_grows_with_slow_errors():
    rng = np.random.default_rng(0)
    u, white = rng.uniform(-1, 1, 4000), rng.normal(0, 0.1, 4000)
    guesses = {"a": 1.0, "b": 8.0}
    plain = static("a * u + b", guesses, u, 2 * u + 10 + white)
    np.testing.assert_allclose(plain.deviations, np.array([3**0.5, 1]) * 0.1 / 4000**0.5, rtol=0.35)
    slow = static("a * u + b", guesses, u, 2 * u + 10 + np.repeat(white[:40], 100))
    assert slow.deviations[1] == pytest.approx(0.1 / 40**0.5, rel=0.5)


def test_parameters_that_show_only_together_are_undetermined():
    rng = np.random.default_rng(0)
    u = rng.uniform(1, 2, 1000)
    box = static(
        "a * b * u + c", {"a": 1.0, "b": 2.0, "c": 0.0}, u, 3 * u + rng.normal(0, 0.01, 1000)
    )
    assert box.determined.tolist() == [False, False, True]
    assert box.values[0] * box.values[1] == pytest.approx(3, rel=0.01)


def test_noise_in_proportion_to_the_reading_is_found():
    rng = np.random.default_rng(0)
    u = rng.uniform(0.1, 10, 3000)
    box = static("a * u", {"a": 500.0}, u, 2 * u * (1 + rng.normal(0, 0.05, 3000)))
    assert (box.values[0], box.kalman.proportional[0] ** 0.5) == pytest.approx((2, 0.05), rel=0.06)


def test_an_equation_without_a_number_is_named():
    with pytest.raises(InputError, match=r"outputs\.y gives no number in 200 of 200"):
        static("sqrt(a - u)", {"a": 0.5}, np.linspace(1, 2, 200), np.linspace(1, 2, 200))
